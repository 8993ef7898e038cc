"""What a measurement will cost, known before it starts."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..estimators.doubled import couplings
from ..grids.collective import Comm, together
from ..grids.field import Lattice
from ..grids.filters import Brush
from ..grids.lags import batches, padding
from ..grids.paint import PRIVATE_CELLS, support
from ..grids.painter import margin
from ..maths.couplings import stages
from .columns import CHUNK
from .options import Method, checked_poles, number

_OVERHEAD = 1.1e8  # compiled loops and the libraries' work space


@dataclass(frozen=True)
class Cost:
    """The size of one measurement. For order='exact' and the 2PCF it assumes a usual number of radial functions."""

    transforms: int
    memory: float  # peak bytes per rank, beyond Python and the catalogues


def _slab(shape: ArrayLike, ranks: int) -> float:
    nx, ny, nz = np.asarray(shape, dtype=float)
    return float(8 * np.ceil(nx / ranks) * ny * nz)


def _painting(lattice: Lattice, ranks: int, brush: Brush) -> float:
    ghosts = 2 * (support(brush.resampler) // 2 + 1) + np.ones(3)
    share = 1 if np.prod(lattice.shape, dtype=float) <= PRIVATE_CELLS else ranks
    canvas = _slab(np.add(lattice.shape, ghosts * [share, 1, 1]), share)
    return canvas * (2 + brush.interlaced) + _slab(lattice.shape, ranks) * (1 + 2 * brush.interlaced) + 100 * CHUNK


def lag_cost(lattice: Lattice, reach: float, ranks: int, inputs: int, products: int) -> float:
    """The bytes that ``Shells.correlate`` takes on a rank."""
    lags, (nx, ny, nz) = padding(lattice, reach)
    transform = 16.0 * lattice.shape[0] * min(ny, 2 * np.ceil((ny // 2 + 1) / ranks)) * (nz // 2 + 1)
    count, group = batches(lattice, lags, (nx, ny, nz), ranks, inputs)
    partial = 8.0 * products / np.ceil(products / group) * lags[0] * np.ceil((ny // 2 + 1) / ranks) * lags[2]
    return partial + ((inputs + (ranks > 1)) * transform + 16.0 * inputs * nx * nz) / count + 4 * _slab(lags, ranks)


def power_cost(
    lattice: Lattice, kmax: float, method: Method, poles: tuple[int, ...], ranks: int, *, doubled: bool, dtype: Any,
    cross: bool, brush: Brush,
) -> Cost:  # fmt: skip
    """The cost of ``PairwiseFFTPower``."""
    higher, fields = tuple(ell for ell in poles if ell), 1 + cross
    if method.exact:
        lattice = replace(lattice, shape=tuple(n + 2 * margin(brush) + 1 for n in lattice.shape))
    slab = _slab(lattice.shape, ranks)
    if method.exact:
        size = max(higher) + (5 if method.los == "bisector" else 8) if higher else 0
        products = 1 + (size**2 if cross else size * (size + 1) // 2)
        transforms = fields * (size + 1) + products
        peak = (3 * fields + 2) * slab + lag_cost(lattice, np.inf, ranks, fields * (size + 1), products)
    else:
        kept = np.minimum(kmax * np.array(lattice.cell) / np.pi, 1)  # of the modes along each axis
        ball = min(np.pi / 6 * np.prod(kmax * np.array(lattice.cell) / np.pi), kept.prod())
        modes, width = ball * np.prod(lattice.shape, dtype=float) / 2 / ranks, np.dtype(dtype).itemsize
        counts, lag_space = [0], 0.0
        if doubled:
            tables = [couplings(alpha, higher).values() for alpha in range(method.last + 1)]
            counts += [len(lags) + 1 + fields for table in tables for lags in table]
            lag_space = 8 * slab * (5.5 + 2 * cross)
        elif higher:
            counts += [len(stage.transforms) for stage in stages(method.los, method.last, higher, cross)]
        transforms = fields + sum(counts)
        buffers = (1 + (ranks > 1)) * slab * kept[1] * kept[2] * width / 8
        peak = fields * slab * (1 + (width < 8)) + lag_space + buffers + modes * (2 * width * max(2, *counts) + 100)
    return Cost(transforms, _OVERHEAD + max(peak, (2 * fields - 1) * slab + _painting(lattice, ranks, brush)))


def correlation_cost(lattice: Lattice, reach: float, top: int, ranks: int, cross: bool) -> Cost:
    """The cost of the mesh part of ``PairwiseFFT2PCF``, for multipoles up to ``top``."""
    fields, size, window = 1 + cross, 5 + top if top else 0, 4 + 4 * top if top else 0
    inputs = [2 * fields * (size + 1), fields * (window + 1)]
    products = [3 * (1 + (size**2 if cross else size * (size + 1) // 2)), 1 + (window**2 if cross else window**2 // 2)]
    peak = max(lag_cost(lattice, reach, ranks, *pair) for pair in zip(inputs, products, strict=True))
    return Cost(sum(inputs + products), _OVERHEAD + peak + (5 * fields + 1) * _slab(lattice.shape, ranks))


def predict_memory(
    Nmesh: ArrayLike, BoxSize: ArrayLike, ranks: int = 1, *, kmax: float | None = None, rmax: float | None = None,
    poles: Any = (0, 2, 4), los: str = "bisector", order: int | str = 2, doubled_box: bool = False, dtype: str = "f8",
    resampler: str = "tsc", interlaced: bool = False, cross: bool = False,
) -> float:  # fmt: skip
    """The peak bytes per rank of ``PairwiseFFTPower``, beyond Python and the catalogues themselves.

    With ``rmax``, those of ``PairwiseFFT2PCF`` on a survey that fills ``BoxSize`` with
    ``Nmesh`` cells. ``cross`` means two fields. Nothing is allocated, so any size can be tried.
    """
    shape = np.broadcast_to(Nmesh, 3).astype(int)
    cell = [number("BoxSize", side) / number("Nmesh", n) for side, n in zip(np.broadcast_to(BoxSize, 3), shape, strict=True)]
    lattice, ranks = Lattice(tuple(shape.tolist()), tuple(cell), (0, 0, 0), (0, 0, 0)), int(number("ranks", ranks))
    method, poles = Method(los, order, "hermite", 1e-4), checked_poles(poles)
    if rmax is not None:
        return correlation_cost(lattice, number("rmax", rmax), max(4, *poles), ranks, cross).memory
    kmax = np.pi / max(cell) if kmax is None else number("kmax", kmax)
    return power_cost(lattice, kmax, method, poles, ranks, doubled=doubled_box and los == "midpoint",
                      dtype=np.finfo(dtype).dtype, cross=cross, brush=Brush(resampler, interlaced)).memory  # fmt: skip


def machine_memory() -> float:
    """The bytes of this machine, or of the container or job if that is limited to fewer."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError, IndexError):
        group = Path(Path("/proc/self/cgroup").read_text().rsplit("::/", 1)[1].strip())
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", folder, "memory.max").read_text()))
    return float(min(limits))


def require_memory(comm: Comm, cost: Cost, remedy: str) -> None:
    """Refuse, on every rank, a job that the ranks of any one machine cannot hold."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = machine.size
    machine.Free()
    with together(comm):
        if ranks * cost.memory > machine_memory():
            raise MemoryError(
                f"this needs about {cost.memory / 1e9:.3g} GB on each of {ranks} rank(s) of a machine with "
                f"{machine_memory() / 1e9:.3g} GB. Spread the ranks over more machines, or {remedy}"
            )
