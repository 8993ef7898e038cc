"""What a measurement will cost, known before it starts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..estimators.doubled import couplings
from ..grids.field import Lattice
from ..grids.filters import Brush
from ..grids.lags import lag_bytes
from ..grids.machine import slab_bytes
from ..grids.paint import PRIVATE_CELLS, support
from ..grids.painter import margin
from ..maths.couplings import stages
from .columns import CHUNK
from .options import Method, checked_poles, number

_OVERHEAD = 4e7  # the libraries' work space


@dataclass(frozen=True)
class Cost:
    """The size of one measurement. For order='exact' and the 2PCF it assumes a usual number of radial functions."""

    transforms: int
    memory: float  # peak bytes per rank, beyond Python and the catalogues


def _painting(lattice: Lattice, ranks: int, brush: Brush) -> float:
    ghosts = 2 * (support(brush.resampler) // 2 + 1) + np.ones(3)
    share = 1 if np.prod(lattice.shape, dtype=float) <= PRIVATE_CELLS else ranks
    canvas = slab_bytes(np.add(lattice.shape, ghosts * [share, 1, 1]), share)
    return canvas * (2 + brush.interlaced) + slab_bytes(lattice.shape, ranks) * (1 + 2 * brush.interlaced) + 100 * CHUNK


def power_cost(
    lattice: Lattice, kmax: float, method: Method, poles: tuple[int, ...], ranks: int, *, doubled: bool, dtype: Any,
    cross: bool, brush: Brush, functions: int | None = None,
) -> Cost:  # fmt: skip
    """The cost of ``PairwiseFFTPower``."""
    higher, fields = tuple(ell for ell in poles if ell), 1 + cross
    if method.exact:
        lattice = replace(lattice, shape=tuple(n + 2 * margin(brush) + 1 for n in lattice.shape))
    slab = slab_bytes(lattice.shape, ranks)
    if method.exact:
        size = functions or max(higher) + (5 if method.los == "bisector" else 7) if higher else 0
        products = 1 + (size**2 if cross else size * (size + 1) // 2)
        transforms = fields * (size + 1) + products
        peak = (3 * fields + 2) * slab + lag_bytes(lattice, np.inf, ranks, fields * (size + 1), products)
    else:
        kept = np.minimum(kmax * np.array(lattice.cell) / np.pi, 1)  # of the modes along each axis
        ball = min(np.pi / 6 * np.prod(kmax * np.array(lattice.cell) / np.pi), kept.prod())
        modes, width = ball * np.prod(lattice.shape, dtype=float) / 2 / ranks, np.dtype(dtype).itemsize
        counts, lag_space = [0], 0.0
        if doubled:
            tables = [couplings(alpha, higher).values() for alpha in range(method.last + 1)]
            counts += [len(lags) + 1 + fields for table in tables for lags in table]
            lag_space = 8 * slab * (8 + 2 * cross)
        elif higher:
            counts += [len(stage.transforms) for stage in stages(method.los, method.last, higher, cross)]
        transforms = fields + sum(counts)
        buffers = (1 + (ranks > 1)) * slab * kept[1] * kept[2] * width / 8
        peak = fields * slab * (1 + (width < 8)) + lag_space + buffers + modes * (2 * width * max(2, *counts) + 100)
    return Cost(transforms, _OVERHEAD + float(max(peak, (2 * fields - 1) * slab + _painting(lattice, ranks, brush))))


def correlation_cost(lattice: Lattice, reach: float, top: int, ranks: int, cross: bool) -> Cost:
    """The cost of the mesh part of ``PairwiseFFT2PCF``, for multipoles up to ``top``."""
    fields, size, window = 1 + cross, 5 + top if top else 0, 4 + 4 * top if top else 0
    inputs = [2 * fields * (size + 1), fields * (window + 1)]
    products = [3 * (1 + (size**2 if cross else size * (size + 1) // 2)), 1 + (window**2 if cross else window**2 // 2)]
    peak = max(lag_bytes(lattice, reach, ranks, *pair) for pair in zip(inputs, products, strict=True))
    return Cost(sum(inputs + products), _OVERHEAD + float(peak) + (5 * fields + 1) * slab_bytes(lattice.shape, ranks))


def predict_memory(
    Nmesh: ArrayLike, BoxSize: ArrayLike, ranks: int = 1, *, kmax: float | None = None, rmax: float | None = None,
    poles: Any = (0, 2, 4), los: str = "bisector", order: int | str = 2, doubled_box: bool = False, dtype: str = "f8",
    resampler: str = "tsc", interlaced: bool = False, cross: bool = False, radial_functions: int | None = None,
) -> float:  # fmt: skip
    """The peak bytes per rank of ``PairwiseFFTPower``, beyond Python and the catalogues themselves.

    With ``rmax``, those of ``PairwiseFFT2PCF`` on a survey that fills ``BoxSize`` with
    ``Nmesh`` cells. ``cross`` means two fields. Nothing is allocated, so any size can be tried.
    For an exact power spectrum, ``radial_functions`` is that of a coarser result's ``attrs``;
    the default suits a BOSS-like survey, and a wider or nearer one needs more.
    """
    shape = np.broadcast_to(Nmesh, 3).astype(int)
    cell = [number("BoxSize", side) / number("Nmesh", n) for side, n in zip(np.broadcast_to(BoxSize, 3), shape, strict=True)]
    lattice, ranks = Lattice(tuple(shape.tolist()), tuple(cell), (0, 0, 0), (0, 0, 0)), int(number("ranks", ranks))
    method, poles = Method(los, order, "hermite", 1e-4), checked_poles(poles)
    if rmax is not None:
        return correlation_cost(lattice, number("rmax", rmax), max(4, *poles), ranks, cross).memory
    kmax = np.pi / max(cell) if kmax is None else number("kmax", kmax)
    return power_cost(lattice, kmax, method, poles, ranks, doubled=doubled_box and los == "midpoint",
                      dtype=np.finfo(dtype).dtype, cross=cross, brush=Brush(resampler, interlaced),
                      functions=radial_functions).memory  # fmt: skip
