"""The FKP field: data minus alpha times randoms (eq. 2.6)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Iterator

import numpy as np
from numpy.typing import NDArray

from ..checks import ROUNDING
from ..maths.points import Points
from ..mesh.assignment import MassAssignment
from ..mesh.field import Field
from ..mesh.lattice import Lattice
from ..mesh.paint import paint, with_distances
from ..messages import named, warn
from ..parallel.threads import thread_map
from ..survey.cache import CacheEntry, RandomsCache
from ..survey.cells import filled_volume
from ..survey.summary import CatalogSummary
from .box import Box, assignment_of
from .own_field import own_field
from .species import Species


@dataclass(frozen=True)
class Tracer:
    """A painted FKP mesh.

    Attributes
    ----------
    field : Field
        Data minus alpha times randoms, not compensated. Without randoms, the data alone.
    data, randoms : Species
        The catalogues, with their totals. ``randoms`` is None if there are none.
    shifted : Species or None
        The displaced randoms of a reconstructed survey, which are subtracted in their place.
    self_painted : bool
        Whether the field is the mesh's own, which may reach beyond its objects.
    """

    field: Field
    data: Species
    randoms: Species | None
    shifted: Species | None = None
    self_painted: bool = False

    @property
    def assignment(self) -> MassAssignment:
        """How the field was painted."""
        return assignment_of(self.data.mesh)

    @property
    def alpha(self) -> float:
        """The ratio of the data's completeness weights to the randoms'."""
        return np.inf if self.randoms is None else _alpha(self.data, self.randoms)

    @property
    def summary(self) -> CatalogSummary:
        """Of the objects in the field."""
        return _merged(self.data, self.subtracted)

    @property
    def subtracted(self) -> Species | None:
        """The shifted randoms, or else the randoms."""
        return self.shifted or self.randoms

    @property
    def subtracted_alpha(self) -> float:
        """The ratio of the data's completeness weights to those of `subtracted`."""
        return np.inf if self.subtracted is None else _alpha(self.data, self.subtracted)

    @property
    def footprint(self) -> CatalogSummary:
        """Of the randoms, or of the data if there are none."""
        return (self.randoms or self.data).summary

    @property
    def effective_volume(self) -> float:
        """(integral of n^2 w^2)^2 over that of n^4 w^4.

        Where there is no n(z), the volume that the objects fill stands in.
        """
        sums = self.data.sums
        if self.data.with_nbar and 0 < sums.norm_squared < np.inf:
            return sums.norm / sums.norm_squared * sums.norm
        return filled_volume(self.footprint.sample)

    def attrs(self) -> dict[str, float]:
        """The totals that nbodykit reports."""
        cells = int(np.prod(self.data.mesh.attrs["Nmesh"]))
        attrs = {"randoms.W": 0.0}
        catalogs = {"data": self.data, "randoms": self.randoms}
        for name, species in catalogs.items():
            if species is not None:
                attrs[f"{name}.N"] = species.summary.count
                attrs[f"{name}.W"] = species.sums.completeness
                attrs[f"{name}.W2"] = species.sums.weight_squared
                attrs[f"{name}.num_per_cell"] = species.sums.weight / cells
        return attrs


def paint_tracer(
    mesh: Any,
    lattice: Lattice,
    cache: RandomsCache | None,
    *,
    suffix: str = "",
    other_fkp_weight: str | None = None,
    self_painted: bool = False,
    shifted: Any = None,
    needs_nbar: bool = True,
) -> Tracer:
    """Paint one field, reading each catalogue once. Collective.

    Parameters
    ----------
    mesh : FKPCatalogMesh
        The objects and how to paint them.
    lattice : Lattice
        The nodes.
    cache : RandomsCache or None
        Where painted randoms are kept.
    suffix : str, optional
        What follows 'the data' and 'the randoms' in messages.
    other_fkp_weight : str, optional
        The column that weights the same objects in the other field, if they are in it.
    self_painted : bool, default False
        Whether to take the field from the mesh, and only the totals from the catalogues.
    shifted : CatalogSource, optional
        Displaced randoms, with the mesh's columns.
    needs_nbar : bool, default True
        If false, n(z) is read only if both catalogues have it.
    """
    assignment = assignment_of(mesh)
    other_fkp_weight = other_fkp_weight or mesh.fkp_weight
    catalogs = {name: mesh.source[name] for name in ("data", "randoms")}
    with_nbar = needs_nbar or all(mesh.nbar in catalog for catalog in catalogs.values())
    data = Species(mesh, catalogs["data"], f"the data{suffix}", other_fkp_weight, with_nbar)
    randoms = None
    if catalogs["randoms"].csize:
        label = f"the randoms{suffix}"
        randoms = Species(
            mesh, catalogs["randoms"], label, other_fkp_weight, with_nbar, with_redshift=True
        )
    if shifted is not None:
        label = f"the shifted randoms{suffix}"
        shifted = Species(mesh, shifted, label, other_fkp_weight, with_nbar=False)

    if self_painted:
        for species in filter(None, [data, randoms]):
            species.summarise()
        field = own_field(mesh, lattice, _merged(data, randoms))
    elif randoms is not None and cache is not None and shifted is None:
        field = data.paint(lattice, assignment)
        randoms.kept = _cache_entry(randoms, cache, lattice)
        painted = randoms.kept.get(lattice, partial(randoms.paint, lattice, assignment))
        field = field.plus(-_alpha(data, randoms), painted)
    else:
        if randoms is not None and shifted is not None:
            randoms.kept = _cache_entry(randoms, cache or RandomsCache())
        field = _painted_together(data, shifted or randoms, lattice)
    tracer = Tracer(field, data, randoms, shifted, self_painted)
    _check_box(Box.of_mesh(mesh), tracer.summary, suffix)
    return tracer


def _painted_together(data: Species, randoms: Species | None, lattice: Lattice) -> Field:
    """The data less alpha times any randoms, on one mesh and in one pass over the randoms.

    alpha is known only after that pass. So the data are painted over -alpha, and the sum is scaled.
    """
    assignment = assignment_of(data.mesh)
    if randoms is None:
        return data.paint(lattice, assignment)
    data.summarise()
    if not data.sums.completeness:
        randoms.summarise()
        return data.paint(lattice, assignment)

    def chunks() -> Iterator[Points]:
        yield from randoms.chunks()
        for position, weight in data.points():
            yield Points(position, weight / -_alpha(data, randoms))

    field = paint(data.reader.comm, chunks(), randoms.reader.csize, lattice, assignment)
    factor = -_alpha(data, randoms)
    thread_map(lambda plane: np.multiply(plane, factor, out=plane), list(field.values))
    objects = _merged(data, randoms)
    return with_distances(field, objects.r_min, objects.r_max, assignment)


def _alpha(data: Species, randoms: Species) -> float:
    if not randoms.sums.completeness:
        raise ValueError(
            f"the weights of {randoms.label} sum to 0, so they cannot be scaled to the data; "
            f"check column {randoms.mesh.comp_weight!r}"
        )
    return data.sums.completeness / randoms.sums.completeness


def _merged(data: Species, randoms: Species | None) -> CatalogSummary:
    return data.summary if randoms is None else data.summary.merged(randoms.summary)


def _cache_entry(
    randoms: Species, cache: RandomsCache, lattice: Lattice | None = None
) -> CacheEntry:
    """Where to keep what is made from some randoms. Their totals are set. Collective.

    Parameters
    ----------
    randoms : Species
        The randoms.
    cache : RandomsCache
        Which may have them already.
    lattice : Lattice, optional
        If they must be read, they are painted on this in the same pass.
    """
    mesh = randoms.mesh
    assignment = assignment_of(mesh)
    settings = {
        name: np.asarray(mesh.attrs[name]).tolist() for name in ("Nmesh", "BoxSize", "BoxCenter")
    }
    settings["resampler"] = assignment.resampler
    settings["interlaced"] = assignment.interlaced
    settings["dtype"] = np.dtype(mesh.dtype).name
    slot = f"power spectrum, {randoms.label}"
    tokens = randoms.reader.tokens()
    entry = cache.find(mesh.comm, slot, settings, tokens, randoms.summarise)
    if entry is None:
        kept: dict[Any, Any] = {}
        if lattice is None:
            randoms.summarise()
        else:
            kept[lattice] = randoms.paint(lattice, assignment)
        kept["totals"] = randoms.totals
        entry = CacheEntry(settings, tokens, randoms.summary.checksum, kept)
        cache.fill(mesh.comm, slot, entry)
    if randoms.totals is None:  # randoms that were read again may bring another n(z)
        randoms.totals = entry.kept["totals"]
    return entry


def _check_box(box: Box, objects: CatalogSummary, suffix: str) -> None:
    needed: NDArray = 2 * np.maximum(objects.high - box.centre, box.centre - objects.low)
    if np.any(needed > box.size * (1 + ROUNDING)):
        warn(
            f"The box{suffix} is smaller than the survey, so objects wrap around it: "
            f"{named('BoxSize')} is {np.round(box.size, 1)}, and about this {named('BoxCenter')} "
            f"the objects need {np.ceil(needed)}. Enlarge {named('BoxSize')} or "
            f"{named('BoxPad')}."
        )
