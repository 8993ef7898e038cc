"""One survey's randoms and any number of its mocks, from files to nbodykit catalogues."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import Comm
from .coordinates import comoving_distance, to_position
from .files import FileColumns, FileOptions, as_catalog, read_columns
from .number_density import RedshiftDistribution


class SurveyFiles:
    """Reads the randoms at once, and data on request. Every method is collective.

    Parameters
    ----------
    randoms : sequence of Path
        The files of the randoms.
    options : FileOptions
        The columns and the range of redshift.
    cosmo : Cosmology
        Turns redshifts into distances.
    comm : MPI.Comm
        The ranks.
    P0 : float, optional
        In (Mpc/h)^3. If given, the FKP weights are 1 / (1 + P0 n).
    area : float, optional
        In square degrees. If given, n(z) has the shape of the randoms' redshift distribution.

    Attributes
    ----------
    reference_weight : float
        With ``area``, n(z) is that of data whose weights have this sum. Set it before making
        catalogues: the FKP weights must be the same for every mock.
    """

    def __init__(
        self,
        randoms: Sequence[Path],
        options: FileOptions,
        cosmo: Any,
        comm: Comm,
        *,
        P0: float | None = None,
        area: float | None = None,
    ) -> None:
        self.options = options
        self.cosmo = cosmo
        self.comm = comm
        self.P0 = P0
        self.distance = comoving_distance(cosmo)
        self.reference_weight = 1.0
        self.randoms = read_columns(randoms, options, comm, randoms=True)
        self.distribution = None
        if area is not None:
            values = self.randoms.values
            self.distribution = RedshiftDistribution.from_randoms(
                values["Redshift"], values["Weight"], area, self.distance, comm
            )

    def read_data(self, paths: Sequence[Path]) -> FileColumns:
        """The data in the files at ``paths``."""
        return read_columns(paths, self.options, self.comm)

    def total_weight(self, columns: FileColumns) -> float:
        """The sum of the completeness weights in ``columns``."""
        return self.comm.allreduce(columns.values["Weight"].sum())

    def describe(self, columns: FileColumns) -> str:
        """The number of objects in ``columns``, and their weight, in words."""
        count = self.comm.allreduce(len(columns.values["Weight"]))
        return f"{count} objects, weight {columns.formulas.get('Weight', '1')}"

    def _nbar(self, columns: FileColumns) -> NDArray:
        if self.distribution is None:
            return columns.values["NZ"]
        return self.reference_weight * self.distribution(columns.values["Redshift"])

    def _fkp_weight(self, columns: FileColumns) -> NDArray:
        if self.P0 is None:
            return columns.values.get("FKPWeight", np.ones(len(columns.values["Weight"])))
        return 1 / (1 + self.P0 * self._nbar(columns))

    def for_power(self, columns: FileColumns) -> Any:
        """The ``columns`` as a catalogue of Position, Weight, NZ and FKPWeight."""
        values = columns.values
        position = to_position(values["RA"], values["DEC"], self.distance(values["Redshift"]))
        weights = {"Weight": values["Weight"], "FKPWeight": self._fkp_weight(columns)}
        return as_catalog({"Position": position, "NZ": self._nbar(columns), **weights}, self.comm)

    def for_correlation(self, columns: FileColumns) -> Any:
        """The ``columns`` as a catalogue of RA, DEC, Redshift and the total Weight."""
        sky = {name: columns.values[name] for name in ("RA", "DEC", "Redshift")}
        weight = columns.values["Weight"] * self._fkp_weight(columns)
        return as_catalog({**sky, "Weight": weight}, self.comm)
