"""From a correlation function's options to what will be measured."""

import difflib
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
from Corrfunc.mocks import DDsmu_mocks
from numpy.typing import NDArray

from ..grids.filters import Brush
from .memory import Cost, correlation_cost
from .options import Method, number
from .resolution import Resolution, choose
from .sky import SkyCatalog, survey_lattice


@dataclass(frozen=True)
class Plan:
    """Everything but the catalogues that decides the pair sums."""

    method: Method
    edges: NDArray
    wedges: int
    ells: tuple[int, ...]  # the multipoles of the data
    window_ells: tuple[int, ...]  # the same, followed by those that edge correction needs
    resolution: Resolution
    brush: Brush
    cross: bool

    def settings(self) -> dict[str, Any]:
        """What must be equal for sums over the randoms to be reused."""
        method, cell = self.method, self.resolution.cell
        return {
            "edges": self.edges.tolist(), "Nmu": self.wedges, "window poles": list(self.window_ells), "los": method.los,
            "order": method.order, "series": method.series, "tolerance": method.tolerance, "cellsize": cell,
            "counted bins": self.resolution.counted, "resampler": self.brush.resampler, "two tracers": self.cross,
        }  # fmt: skip


def check_bins(attrs: dict[str, Any]) -> None:
    """Refuse options about bins and cells that make no sense."""
    mode, wedges, edges = attrs["mode"], attrs["Nmu"], np.asarray(attrs["edges"], dtype=float)
    if mode not in ("1d", "2d"):
        raise ValueError(f"mode={mode!r} is unknown; choose '1d', '2d', 'projected' or 'angular'")
    if edges.ndim != 1 or len(edges) < 2 or not (np.isfinite(edges).all() and edges[0] > 0 and np.all(np.diff(edges) > 0)):
        raise ValueError(f"edges={edges} must be two or more finite separations, above 0 and increasing")
    if (mode == "2d") != (wedges is not None) or (mode == "2d" and number("Nmu", wedges) != int(wedges)):
        raise ValueError(f"Nmu={wedges} does not fit mode={mode!r}: '2d' needs a whole number of wedges, and '1d' none")
    if attrs["pimax"] is not None:
        raise ValueError("pimax is only for mode='projected'; omit it")
    for name in attrs.get("config", ()):
        if name not in inspect.signature(DDsmu_mocks).parameters:  # the parent hands these to Corrfunc
            near = difflib.get_close_matches(name, attrs, 1)
            raise ValueError(f"{name}= is not an option" + (f"; did you mean {near[0]}=?" if near else ""))
    if attrs["resampler"] not in ("tsc", "pcs", "cic", "nnb"):
        raise ValueError(f"resampler={attrs['resampler']!r} is unknown; choose 'tsc', 'pcs', 'cic' or 'nnb'")
    for name in ("cellsize", "count_below"):
        if attrs[name] is not None and not (name == "count_below" and attrs[name] == np.inf):
            number(name, attrs[name], zero=name == "count_below")


def make_plan(
    attrs: dict[str, Any], method: Method, data: list[SkyCatalog], randoms: list[SkyCatalog], ranks: int
) -> tuple[Plan, Cost]:
    """Choose the multipoles to solve for and the mesh. This reads each catalogue once."""
    poles, brush, cross = attrs["poles"], Brush(attrs["resampler"]), len({*data}) + len({*randoms}) > 2
    edges = np.asarray(attrs["edges"], dtype=float)
    step = 1 if any(ell % 2 for ell in poles) and (cross or method.los == "endpoint") else 2
    ells = window_ells = tuple(sorted({0, *poles}))
    if data != randoms:
        top = max(4, *poles)
        ells = tuple(sorted({*range(0, top + 1, step), *poles}))
        window_ells = ells + tuple(ell for ell in range(0, 2 * top + 1, step) if ell not in ells)
    resolution = choose([r.summary for r in randoms], edges, attrs["cellsize"], attrs["count_below"], brush)
    lattice = survey_lattice([catalog.summary for catalog in data + randoms], resolution.cell, brush)
    on_mesh = resolution.counted < len(edges) - 1
    cost = correlation_cost(lattice, edges[-1] * on_mesh, max(ells) * on_mesh, ranks, cross)
    return Plan(method, edges, int(attrs["Nmu"] or 1), ells, window_ells, resolution, brush, cross), cost
