"""nbodykit's two conventions for a catalogue's columns, each of which fills a `Catalog`.

A power spectrum has Cartesian positions, and three weights. A correlation function has angles and
redshifts, and one weight.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from nbodykit.base.catalog import CatalogSourceBase
from numpy.typing import NDArray

from ..checks import LIGHT_SPEED, SINGLE_ROUNDING
from ..files.columns import LEAST_NBAR, Column, ColumnReader
from ..files.coordinates import (
    DEC_RANGE,
    RA_RANGE,
    Distance,
    redshift_column,
    redshift_range,
    to_position,
)
from ..maths.points import CHUNK, TRIAL_OBJECTS, unit_vectors
from ..messages import option, warn
from ..parallel.collective import Comm, shared_errors
from .catalog import Catalog

_SAME_DIRECTION = 1e-4  # radians, which angles that were rounded to 0.01 degrees may be off by
_LARGEST_DISPLACEMENT = 30.0  # Mpc/h: a reconstruction moves galaxies by 5 to 10


class FKPColumns(NamedTuple):
    """The names of the columns, as an ``FKPCatalogMesh`` holds them, and with its defaults."""

    position: str = "Position"
    comp_weight: str = "Weight"
    fkp_weight: str = "FKPWeight"
    value: str = "Value"
    nbar: str = "NZ"
    selection: str = "Selection"

    @classmethod
    def of_mesh(cls, mesh: Any) -> FKPColumns:
        """Those of an FKP ``mesh``."""
        return cls(mesh._uncentered_position, *(getattr(mesh, name) for name in cls._fields[1:]))


class SkyColumns(NamedTuple):
    """The names of the columns, with ``SurveyData2PCF``'s defaults."""

    ra: str = "RA"
    dec: str = "DEC"
    redshift: str = "Redshift"
    weight: str = "Weight"


def require_catalog(source: Any, label: str, comm: Comm) -> None:
    """Refuse a ``source``, of this ``label``, that is no catalogue on the ranks of ``comm``."""
    if not isinstance(source, CatalogSourceBase):
        raise TypeError(
            f"{label} must be an nbodykit catalogue, not {type(source).__name__}; see ArrayCatalog"
        )
    if source.comm != comm:
        raise ValueError(
            f"{label} and the rest of the measurement have different communicators; create them "
            "with the same comm="
        )


def fkp_catalog(
    source: Any,
    label: str,
    names: FKPColumns,
    other_fkp_weight: str | None = None,
    with_nbar: bool = False,
    with_redshift: bool = False,
    velocity: str | None = None,
) -> Catalog:
    """A catalogue of a power spectrum.

    Parameters
    ----------
    source, label
        As for `Catalog`.
    names : FKPColumns
        Its columns.
    other_fkp_weight : str, optional
        The column that weights the same objects in a second field, if they are in one.
    with_nbar, with_redshift : bool, default False
        Whether to read the mean density, and the redshifts if there are any.
    velocity : str, optional
        A column of radial velocities in km/s, which multiply the weights.
    """
    columns = {
        "position": Column(names.position, "position", shape=(3,)),
        "completeness": Column(names.comp_weight, "comp_weight"),
        "fkp": Column(names.fkp_weight, "fkp_weight"),
        "value": Column(names.value, "value"),
    }
    if velocity is not None:
        columns["velocity"] = Column(velocity, "velocity", -LIGHT_SPEED, LIGHT_SPEED)
    if with_nbar:
        columns["nbar"] = Column(names.nbar, "nbar", low=LEAST_NBAR)
    if other_fkp_weight and other_fkp_weight != names.fkp_weight:
        columns["other_fkp"] = Column(other_fkp_weight, "fkp_weight")
    if with_redshift:
        columns.update(zip(["redshift"], redshift_column(source, label)))
    return Catalog(source, label, columns, selection=names.selection)


def fitted_P0(source: Any, label: str, names: FKPColumns) -> float | None:
    """The P0 of some FKP weights, which nbodykit does not record, or None if there is none.

    ``source``, ``label`` and ``names`` are as for `fkp_catalog`.
    """
    columns = [Column(names.fkp_weight, "fkp_weight")]
    if names.nbar in source:
        columns.append(Column(names.nbar, "nbar"))
    weight, *nbar = ColumnReader(source, label, columns, names.selection).first_rows(TRIAL_OBJECTS)
    density = weight * (nbar[0] if nbar else 0)  # the rule reads 1 - w = P0 n w
    P0 = float((1 - weight) @ density / (density @ density)) if density.any() else 0.0
    follows_rule = np.allclose(weight + P0 * density, 1, rtol=10 * SINGLE_ROUNDING, atol=0)
    return P0 if follows_rule else None


def sky_catalog(
    source: Any,
    label: str,
    names: SkyColumns,
    distance: Distance | None,
    position: str | None = None,
) -> Catalog:
    """A catalogue of a correlation function. Its one weight counts as a completeness weight.

    Parameters
    ----------
    source, label
        As for `Catalog`.
    names : SkyColumns
        Its columns.
    distance : callable or None
        The comoving distance in Mpc/h at each redshift. With None, objects are on the unit sphere.
    position : str, optional
        A column of Cartesian positions, which takes the place of all but the weight.
    """
    columns = {"completeness": Column(names.weight, "weight")}
    if position is not None:
        columns["position"] = Column(position, "position", shape=(3,))
        columns.update(zip(["redshift"], redshift_column(source, label, names.redshift)))
    else:
        columns.update(
            ra=Column(names.ra, "ra", *RA_RANGE), dec=Column(names.dec, "dec", *DEC_RANGE)
        )
    if distance is not None:
        columns["redshift"] = Column(names.redshift, "redshift", *redshift_range(distance))

    def locate(values: dict[str, NDArray]) -> NDArray:
        if position is not None:
            return values["position"]
        r = np.ones(len(values["ra"])) if distance is None else distance(values["redshift"])
        return to_position(values["ra"], values["dec"], r)

    # The pair sums take several passes, and finding the positions again is slow.
    catalog = Catalog(source, label, columns, locate, most_held=2 * CHUNK)
    with shared_errors(source.comm):
        selection = source["Selection"]
        drops_some = not selection.is_default and not selection.all().compute()
    if source.comm.allreduce(drops_some, MPI.LOR):
        warn(
            "As in nbodykit, the correlation function ignores the column 'Selection' of "
            f"{label}, and uses every object. To apply it, pass cat[cat['Selection']]."
        )
    return catalog


def check_ignored_positions(catalog: Catalog, reconstructed: bool) -> None:
    """Warn if a column Position holds displaced objects, where a ``catalog`` uses the sky's.

    A simulation's Position may be elsewhere for other reasons, and lacks the displacement in
    redshift. So unless the survey is ``reconstructed``, only a small step across the line of
    sight counts.
    """
    if "position" in catalog.columns:
        return
    try:
        column = Column("Position", "position", shape=(3,))
        (other,) = ColumnReader(catalog.reader.catalog, "", [column]).first_rows(TRIAL_OBJECTS)
    except ValueError:  # there is none, or it holds something else
        return
    used = catalog.first_positions(TRIAL_OBJECTS)
    across = np.median(np.linalg.norm(np.cross(other, unit_vectors(used)), axis=1))
    rounding = _SAME_DIRECTION * np.median(np.linalg.norm(used, axis=1))
    if across > rounding and (reconstructed or across < _LARGEST_DISPLACEMENT):
        step = np.median(np.linalg.norm(other - used, axis=1))
        warn(
            f"Column 'Position' of {catalog.label} is about {step:.2g} Mpc/h from where the "
            "angles and redshifts put the objects, and as in nbodykit the correlation function "
            "ignores it. If it holds the positions after reconstruction, pass "
            f"{option('position', 'Position')}. If not, remove that column."
        )
