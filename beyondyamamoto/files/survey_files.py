"""A survey's randoms and any number of its mocks, from files to nbodykit catalogues."""

from __future__ import annotations

import logging
import os
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Iterable, Sequence

import numpy as np
from nbodykit import CurrentMPIComm, cosmology
from numpy.typing import NDArray

from ..checks import non_negative
from ..messages import option
from ..parallel.collective import Comm, shared_errors
from ..results.record import describe_cosmology
from ..results.storage import PathLike
from .coordinates import (
    comoving_distance,
    redshift_at,
    to_angles,
    to_position,
    velocity_from_log_distance,
)
from .file_options import AXES, FileOptions
from .number_density import DensityTable, RedshiftDistribution
from .reading import FileColumns, as_catalog, read_columns

_logger = logging.getLogger("beyondyamamoto")


class SurveyFiles:
    """Reads one tracer's files, and gives their objects n(z) and FKP weights. Collective.

    Parameters
    ----------
    options : FileOptions
        The columns and the range of redshift.
    cosmo : Cosmology
        Turns redshifts into distances.
    comm : MPI.Comm
        The ranks.
    P0 : float, optional
        In (Mpc/h)^3. If given, the FKP weights are 1 / (1 + P0 n).
    nbar_table : Path, optional
        A file of n(z), in place of a column.

    Attributes
    ----------
    distribution : RedshiftDistribution or None
        The shape of n(z), once `use_area` has been called.
    reference_weight : float
        n(z) is then that of data whose weights have this sum. Set it before making catalogues:
        the FKP weights must be the same for every mock.
    """

    def __init__(
        self,
        options: FileOptions,
        cosmo: Any,
        comm: Comm,
        P0: float | None = None,
        nbar_table: Path | None = None,
    ) -> None:
        self.options = options
        self.cosmo = cosmo
        self.comm = comm
        self.P0 = None if P0 is None else non_negative("P0", P0)
        self.distance = comoving_distance(cosmo)
        self.table = None if nbar_table is None else DensityTable.read(nbar_table, comm)
        self.distribution: RedshiftDistribution | None = None
        self.reference_weight = 1.0

    def read(self, paths: Sequence[Path], randoms: bool = False) -> FileColumns:
        """The objects in the files at ``paths``, which are data unless ``randoms`` is set."""
        return read_columns(paths, self.options, self.comm, randoms, self.distance)

    def for_shifted(self) -> SurveyFiles:
        """The same reader for displaced randoms, which need n(z) only for FKP weights."""
        reader = copy(self)
        if self.P0 is None:
            reader.options = replace(self.options, with_nbar=False)
            reader.table = None
        return reader

    def use_area(self, randoms: FileColumns, area: float) -> None:
        """Take the shape of n(z) from the ``randoms``, which cover ``area`` square degrees."""
        self.distribution = RedshiftDistribution.from_randoms(
            randoms.values["Redshift"], randoms.values["Weight"], area, self.distance, self.comm
        )

    def total_weight(self, columns: FileColumns) -> float:
        """The sum of the completeness weights in ``columns``."""
        return self.comm.allreduce(columns.values["Weight"].sum())

    def describe(self, columns: FileColumns) -> str:
        """The number of objects in ``columns``, and their weight, in words."""
        count = self.comm.allreduce(len(columns.values["Weight"]))
        words = f"{count} objects, weight {columns.formulas.get('Weight', '1')}"
        if "NZ" in columns.formulas:
            words += f", n(z) {columns.formulas['NZ']}"
        if "FKPWeight" in columns.formulas:
            words += f", FKP weight {columns.formulas['FKPWeight']}"
        return words

    def _weights(self, columns: FileColumns) -> dict[str, NDArray]:
        """Weight, FKPWeight and, if it is known, NZ."""
        values = columns.values
        weights = {name: values[name] for name in values if name in ("Weight", "FKPWeight", "NZ")}
        if self.distribution is not None:
            weights["NZ"] = self.reference_weight * self.distribution(values["Redshift"])
        elif self.table is not None:
            with shared_errors(self.comm):
                weights["NZ"] = self.table(values["Redshift"])
        if self.P0 is not None:
            weights["FKPWeight"] = 1 / (1 + self.P0 * weights["NZ"])
        return {"FKPWeight": np.ones(len(values["Weight"])), **weights}

    def _position(self, columns: FileColumns) -> NDArray:
        values = columns.values
        if self.options.position is not None:
            return np.column_stack([values[axis.name] for axis in AXES])
        return to_position(values["RA"], values["DEC"], self.distance(values["Redshift"]))

    def _sky(self, columns: FileColumns) -> dict[str, NDArray]:
        if self.options.position is None:
            return {name: columns.values[name] for name in ("RA", "DEC", "Redshift")}
        position = self._position(columns)
        ra, dec = to_angles(*position.T)
        with shared_errors(self.comm):
            z = redshift_at(self.distance, np.linalg.norm(position, axis=1))
        return {"RA": ra, "DEC": dec, "Redshift": z}

    def _origins(self, columns: FileColumns) -> dict[str, dict[str, Any]]:
        """How each column of the catalogue was made, for a result's record."""
        cuts = {"cuts": [self.options.zmin, self.options.zmax]}
        fkp: dict[str, Any] = {"P0": self.P0 or 0.0}
        if "FKPWeight" in columns.formulas:
            fkp = {"fkp_weight": columns.formulas["FKPWeight"].upper()}
        converted = self.options.position is None
        return {
            "Position": {"cosmology": describe_cosmology(self.cosmo)} if converted else {},
            "Redshift": cuts,
            "Weight": {"weight": columns.formulas.get("Weight", "1").upper()},
            "FKPWeight": fkp,
        }

    def _catalog(self, values: dict[str, NDArray], columns: FileColumns, origins: Any) -> Any:
        read = columns.values
        named = {**self.options.kept_as_stored(True), **self.options.kept_as_stored(False)}
        values = {**{name: read[each] for each, name in named.items() if each in read}, **values}
        if "LogDistance" in read:
            velocity = velocity_from_log_distance(read["LogDistance"], read["Redshift"], self.cosmo)
            read = {"Velocity": velocity}
        if "Velocity" in read:
            values = {**values, "Velocity": read["Velocity"]}
        return as_catalog(values, self.comm, origins)

    def for_power(self, columns: FileColumns) -> Any:
        """The ``columns`` as a catalogue of Position, Redshift, the weights and perhaps NZ."""
        values = {"Position": self._position(columns), "Redshift": columns.values["Redshift"]}
        return self._catalog({**values, **self._weights(columns)}, columns, self._origins(columns))

    def for_correlation(self, columns: FileColumns) -> Any:
        """The ``columns`` as a catalogue of RA, DEC, Redshift and the total Weight."""
        weights = self._weights(columns)
        total = weights["Weight"] * weights["FKPWeight"]
        origins = self._origins(columns)
        origins["Weight"].update(origins["FKPWeight"])
        return self._catalog({**self._sky(columns), "Weight": total}, columns, origins)

    def for_either(self, columns: FileColumns) -> Any:
        """The ``columns`` as the catalogue that `read_catalog` describes."""
        values = {
            "Position": self._position(columns),
            **self._sky(columns),
            **self._weights(columns),
        }
        catalog = self._catalog(values, columns, self._origins(columns))
        catalog["TotalWeight"] = catalog["Weight"] * catalog["FKPWeight"]
        return catalog


@CurrentMPIComm.enable
def read_catalog(
    paths: PathLike | Iterable[PathLike],
    cosmo: Any = None,
    *,
    randoms: bool = False,
    P0: float | None = None,
    nbar_table: PathLike | None = None,
    comm: Any = None,
    **options: Any,
) -> Any:
    """Open a survey's files as the command does. Every rank takes part, and gets its own rows.

    Parameters
    ----------
    paths : path or list of paths
        The files of one catalogue: FITS, HDF5, BigFile, Parquet, .npy, .npz or text.
    cosmo : Cosmology, optional
        Turns redshifts into distances. By default, nbodykit's Planck15.
    randoms : bool, default False
        Whether ``randoms_weight`` and ``randoms_names`` apply.
    P0 : float, optional
        In (Mpc/h)³. If given, the FKP weights are 1 / (1 + P0 n).
    nbar_table : path, optional
        A text file of z and n(z) in (h/Mpc)³, in place of a column.
    comm : MPI.Comm, optional
        The ranks. By default, nbodykit's current ones.
    **options
        Those of `FileOptions`: the columns, and the range of redshift.

    Returns
    -------
    CatalogSource
        With RA, DEC, Redshift, Position, Weight, FKPWeight, NZ if it is known, and TotalWeight,
        the product of the two weights, to name as ``weight=`` in a correlation function.
    """
    files = [paths] if isinstance(paths, (str, os.PathLike)) else list(paths)
    if not files:
        raise ValueError("paths names no file")
    if P0 is not None and options.get("fkp_weight"):
        raise ValueError(
            f"{option('P0')} and {option('fkp_weight')} each give the FKP weights; give one of them"
        )
    options.setdefault("with_nbar", False if nbar_table else True if P0 is not None else None)
    table = None if nbar_table is None else Path(nbar_table)
    cosmo = cosmology.Planck15 if cosmo is None else cosmo
    survey = SurveyFiles(FileOptions(**options), cosmo, comm, P0, table)
    columns = survey.read([Path(file) for file in files], randoms)
    for note in columns.notes if comm.rank == 0 else ():
        _logger.warning("%s: %s", files[0], note)
    return survey.for_either(columns)
