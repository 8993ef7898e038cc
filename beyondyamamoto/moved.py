"""The earlier names of modules that have moved, for old scripts and pickles."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

# Each folder that is gone, and those in which its modules now stand under the same names.
OLD_FOLDERS = {
    "catalogs": ["files.", "survey."],
    "either": [""],
    "estimator": [""],
    "grids": ["mesh.", "parallel."],
    "options": [""],
}
# Each module, and the modules of other names whose contents it has taken in.
OLD_NAMES = {
    "checks": "arguments",
    "cli.jobs": "cli.outputs",
    "cli.ledger": "cli.fingerprints",
    "cli.messages": "cli.progress",
    "cli.statistics": "cli.survey",
    "cli.window": "cli.linear_flags",
    "constraints.strata": "window.selection",
    "constraints.sums": "window.stratum_terms",
    "constraints.triangles": "window.triangles",
    "correlation.algorithm": "survey.correlation",
    "correlation.counts": "correlation.high_window correlation.window",
    "correlation.mesh_sums": "correlation.mesh",
    "correlation.options": "correlation.parent_modes",
    "correlation.plan": "correlation.cost correlation.resolution",
    "correlation.wedges": "survey.landy_szalay",
    "covariance.assemble": "covariance.algebra",
    "files.coordinates": "catalogs.redshifts",
    "files.file_options": "catalogs.units",
    "files.formats.fits": "catalogs.formats.fits_columns",
    "files.formats.text": "catalogs.formats.totals",
    "files.nbodykit_files": "survey.file_catalogs",
    "files.reading": "catalogs.files",
    "kernels.images": "covariance.images",
    "kernels.power": "power.expectation",
    "maths.harmonics": "window.directions",
    "maths.kernel_fit": "maths.kernel",
    "maths.kernel_search": "maths.kernel_mixing",
    "maths.points": "grids.sorting",
    "maths.quadrature": "covariance.tables window.quadrature",
    "maths.series": "maths.bipolar",
    "mesh.field": "grids.lattice grids.pmesh_fields",
    "mesh.lags": "maths.bin_edges",
    "mesh.paint": "grids.splines",
    "mesh.stream": "grids.passes",
    "mesh.three_sides": "grids.fitting",
    "messages": "exceptions options.exceptions options.spelling survey.notices",
    "method": "convergence options.convergence",
    "model": "estimator.covariance",
    "pairs.on_sky": "grids.sky_pairs",
    "pairs.samples": "catalogs.pair_samples",
    "pairs.search": "grids.close_pairs",
    "parallel.machine": "grids.threads",
    "parallel.memory": "grids.cost",
    "power.algorithm": "survey.power",
    "power.box": "power.bins",
    "power.catalog": "power.tracers survey.box",
    "power.field": "power.mesh power.own_field",
    "power.options": "power.plan",
    "power.series": "power.cost power.doubled_box",
    "results.bins": "results.binned",
    "results.curves": "results.text",
    "results.ensemble": "results.folders",
    "results.measurement": "results.observable",
    "sizing": "survey.memory",
    "survey.adapters": "catalogs.sky",
    "survey.regions": "window.constraint",
    "survey.summary": "catalogs.cells",
    "theory.cosmology": "window.cosmic_theory",
    "theory.fitted": "covariance.smooth_theory",
    "theory.linear": "maths.linear_theory window.linear_field",
}


def new_name(old: str) -> str | None:
    """Where the module ``old`` now is, or None if it has not moved. Both are within the package."""
    for new, names in OLD_NAMES.items():
        if old in names.split():
            return new
    folder, _, name = old.partition(".")
    for new in (prefix + name for prefix in OLD_FOLDERS.get(folder, []) if name):
        path = Path(__file__).parent.joinpath(*new.split("."))
        if path.is_dir() or path.with_suffix(".py").is_file():
            return new
    return None


class MovedModules(MetaPathFinder, Loader):
    """Lets Python import a module under its old name. Nothing is imported until then."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package == __package__ and (old in OLD_FOLDERS or new_name(old)):
            return ModuleSpec(name, self, is_package=old in OLD_FOLDERS)
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = new_name(module.__name__.partition(".")[2])
        if new is not None:  # an old folder stays an empty package
            sys.modules[module.__name__] = import_module(f"{__package__}.{new}")
