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
    "estimator": ["parallel."],
    "grids": ["mesh.", "parallel."],
    "options": [""],
}
# Each module, and the modules of other names whose contents it has taken in.
OLD_NAMES = {
    "checks": "arguments",
    "correlation.algorithm": "survey.correlation",
    "correlation.wedges": "survey.landy_szalay",
    "files.nbodykit_files": "survey.file_catalogs",
    "files.reading": "catalogs.files",
    "messages": "exceptions options.exceptions options.spelling survey.notices",
    "method": "convergence options.convergence",
    "parallel.saving": "saving",
    "power.algorithm": "survey.power",
    "power.catalog": "survey.box",
    "sizing": "survey.memory",
    "theory.cosmology": "window.cosmic_theory",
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
