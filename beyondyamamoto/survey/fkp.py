"""From an FKP mesh to the field of data minus randoms, reading each catalogue once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import allsum
from ..grids.field import Field, Lattice
from ..grids.filters import Brush
from ..grids.painter import bounded, paint
from ..grids.tally import Summary, Tally
from .cache import Entry, RandomsCache
from .columns import Column, Reader
from .notices import warn


@dataclass(frozen=True)
class Totals:
    """Sums over one species, with c the completeness weight, f and g the FKP weights of the two fields, and n = n(z)."""

    summary: Summary
    W: float  # c
    weight: float  # c f
    W2: float  # (c f)^2
    norm: float  # n c f g
    shot: float  # c^2 f g
    fourth: float  # n^3 c f^2 g^2


class Species:
    """The data or the randoms of an FKP mesh. ``partner`` is the FKP weight of the other field."""

    def __init__(self, mesh: Any, name: str, label: str, partner: str) -> None:
        self.comm, self.label = mesh.comm, label
        columns = [
            Column(mesh._uncentered_position, "position", shape=(3,)),
            Column(mesh.comp_weight, "comp_weight"),
            Column(mesh.fkp_weight, "fkp_weight"),
            Column(mesh.value, "value"),
            Column(mesh.nbar, "nbar", low=0),
            *([Column(partner, "fkp_weight")] if partner != mesh.fkp_weight else []),
        ]
        self.reader = Reader(mesh.source[name], label, columns, mesh.selection)
        self.totals: Totals

    def _chunks(self) -> Iterator[tuple[NDArray, NDArray]]:
        tally, sums = Tally(), np.zeros(6)

        def weigh(position: NDArray, c: NDArray, f: NDArray, value: NDArray, n: NDArray, g: NDArray | None = None) -> tuple:
            with np.errstate(over="ignore", invalid="ignore"):
                weight, other = c * f, n * (f if g is None else g)
                shot = weight @ (weight if g is None else c * g)
                sums[:] += c.sum(), weight.sum(), weight @ weight, weight @ other, shot, (weight * n * f) @ (other * other)
                weight *= value
            tally.add(position, weight)
            return position, weight

        yield from self.reader.chunks(weigh)
        self.totals = Totals(tally.finish(self.comm), *allsum(self.comm, sums).tolist())
        if not self.totals.summary.count:
            raise ValueError(f"{self.label} has no objects: it is empty, or column {self.reader.selection!r} selects none")
        if not (self.totals.W > 0 and 0 < self.totals.summary.square < np.inf):
            names = " and ".join(repr(column.name) for column in self.reader.columns[1:3])
            raise ValueError(f"the weights of {self.label} are all 0, sum to 0 or less, or overflow; check columns {names}")

    def summarise(self) -> Summary:
        """Take the totals without painting."""
        for _ in self._chunks():
            pass
        return self.totals.summary

    def paint(self, lattice: Lattice, brush: Brush) -> Field:
        """Paint, and take the totals."""
        field = paint(self.comm, self._chunks(), self.reader.csize, lattice, brush)
        return bounded(field, self.totals.summary, brush)


@dataclass(frozen=True)
class Tracer:
    """A painted FKP mesh. Without randoms the field is the data alone."""

    field: Field
    brush: Brush
    alpha: float
    totals: dict[str, Totals]
    randoms: Field | None

    def total(self, name: str, species: str) -> float:
        """One of the ``Totals``, with the randoms scaled to the data."""
        if species not in self.totals:
            return 0.0
        return getattr(self.totals[species], name) * (self.alpha if species == "randoms" else 1.0)

    def shot_noise(self) -> float:
        """The shot noise times the normalisation."""
        return self.total("shot", "data") + (self.alpha * self.total("shot", "randoms") if "randoms" in self.totals else 0)

    def volume(self) -> float:
        """The effective volume, (integral of n^2 w^2)^2 over the integral of n^4 w^4, or infinity if that is unknown."""
        norm, fourth = self.total("norm", "data"), self.total("fourth", "data")
        return norm / fourth * norm if 0 < fourth < np.inf else np.inf

    def attrs(self, cells: int) -> dict[str, float]:
        """The totals that nbodykit reports."""
        attrs = {"randoms.W": 0.0}
        for name, totals in self.totals.items():
            values = {"N": totals.summary.count, "W": totals.W, "W2": totals.W2, "num_per_cell": totals.weight / cells}
            attrs.update({f"{name}.{key}": value for key, value in values.items()})
        return attrs

    def check_norms(self) -> None:
        """As nbodykit does, refuse data and randoms whose n(z) or weights disagree."""
        data, randoms = self.total("norm", "data"), self.total("norm", "randoms")
        if "randoms" in self.totals and not (randoms > 0 and abs(data - randoms) <= 0.05 * randoms):
            raise ValueError(
                f"the normalisations from the data ({data:.6g}) and from the randoms ({randoms:.6g}) must be above 0 and "
                "agree to 5%. Give both the data's n(z) in the nbar column and the same FKP weights, or pass norm="
            )

    def corners(self) -> tuple[NDArray, NDArray]:
        summaries = [totals.summary for totals in self.totals.values()]
        return np.min([s.low for s in summaries], axis=0), np.max([s.high for s in summaries], axis=0)


def brush_of(mesh: Any) -> Brush:
    return Brush(mesh.resampler, bool(mesh.interlaced), np.dtype(mesh.dtype).kind == "c")


def _paint_randoms(species: Species, mesh: Any, lattice: Lattice, brush: Brush, cache: RandomsCache) -> Field:
    settings = {name: np.asarray(mesh.attrs[name]).tolist() for name in ("Nmesh", "BoxSize", "BoxCenter")}
    settings.update(resampler=brush.resampler, interlaced=brush.interlaced, dtype=np.dtype(mesh.dtype).name)
    slot, tokens = f"power spectrum, {species.label}", species.reader.tokens()
    entry = cache.find(mesh.comm, slot, settings, tokens, species.summarise)
    if entry is None:
        field = species.paint(lattice, brush)
        kept = {lattice: field, "totals": species.totals}
        entry = cache.fill(mesh.comm, slot, Entry(settings, tokens, species.totals.summary.checksum, kept))
    if not hasattr(species, "totals"):  # randoms that were read again may bring another n(z)
        species.totals = entry.kept["totals"]
    return entry.get(lattice, lambda: species.paint(lattice, brush))


def paint_tracer(mesh: Any, suffix: str, partner: str, lattice: Lattice, cache: RandomsCache | None, keep: bool) -> Tracer:
    """Paint data minus alpha times randoms. With ``keep``, the randoms' own field is returned too."""
    brush = brush_of(mesh)
    data, randoms = (Species(mesh, name, f"the {name}{suffix}", partner) for name in ("data", "randoms"))
    field = data.paint(lattice, brush)
    tracer = Tracer(field, brush, np.inf, {"data": data.totals}, None)
    if randoms.reader.csize:
        painted = _paint_randoms(randoms, mesh, lattice, brush, cache or RandomsCache())
        alpha, totals = data.totals.W / randoms.totals.W, {"data": data.totals, "randoms": randoms.totals}
        tracer = Tracer(field.plus(-alpha, painted), brush, alpha, totals, painted if keep else None)
    (low, high), centre, size = tracer.corners(), mesh.attrs["BoxCenter"], mesh.attrs["BoxSize"]
    needed = 2 * np.maximum(high - centre, centre - low)
    if np.any(needed > size * (1 + 1e-9)):
        warn(f"The box{suffix} is smaller than the survey, so objects wrap around it: BoxSize is {np.round(size, 1)}, "
             f"and about this BoxCenter the objects need {np.round(needed, 1)}. Enlarge BoxSize or BoxPad.")  # fmt: skip
    return tracer
