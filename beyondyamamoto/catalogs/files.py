"""From catalogue files to the columns that the estimators need."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Sequence

import numpy as np
from nbodykit.source.catalog import ArrayCatalog
from numpy.typing import NDArray

from ..grids.collective import Comm, shared_errors
from .columns import LEAST_NBAR, Column
from .coordinates import DEC_RANGE, RA_RANGE, REDSHIFT_RANGE
from .formats import open_table
from .formula import Formula


class _Quantity(NamedTuple):
    """One column of the catalogue that is made."""

    name: str
    option: str  # through which a user gives its formula
    usual_columns: tuple[str, ...]  # looked for otherwise
    limits: tuple[float, float] = (-np.inf, np.inf)
    required: bool = True


_RA = _Quantity("RA", "ra", ("ra",), RA_RANGE)
_DEC = _Quantity("DEC", "dec", ("dec",), DEC_RANGE)
_REDSHIFT = _Quantity("Redshift", "redshift", ("z", "redshift"), REDSHIFT_RANGE)
_WEIGHT = _Quantity("Weight", "weight", ("weight",), required=False)
_NBAR = _Quantity("NZ", "nbar", ("nz", "nbar"), (LEAST_NBAR, np.inf))
_FKP_WEIGHT = _Quantity("FKPWeight", "fkp_weight", (), required=False)
_QUANTITIES = (_RA, _DEC, _REDSHIFT, _WEIGHT, _NBAR, _FKP_WEIGHT)


@dataclass(frozen=True)
class FileOptions:
    """How to read a survey's files. A column may be arithmetic, such as ``'A * (B + C - 1)'``.

    Parameters
    ----------
    table : str, optional
        The FITS extension, or the HDF5 or BigFile group, in a file that has several.
    names, randoms_names : list of str, optional
        The columns of text with no header, and the randoms' if they differ.
    ra, dec, redshift : str, optional
        By default RA and DEC, in degrees, and Z or REDSHIFT.
    weight : str, optional
        The completeness weight. By default WEIGHT, or else 1.
    randoms_weight : str, optional
        By default as ``weight``, or 1 if the randoms have none of its columns, as in BOSS.
    nbar : str, optional
        The mean density in (h/Mpc)^3. By default NZ or NBAR.
    fkp_weight : str, optional
        The FKP weight. By default there is none.
    zmin, zmax : float, optional
        Objects with zmin <= z < zmax are kept.
    with_nbar : bool, default True
        Whether the mean density is read at all.
    """

    table: str | None = None
    names: list[str] | None = None
    randoms_names: list[str] | None = None
    ra: str | None = None
    dec: str | None = None
    redshift: str | None = None
    weight: str | None = None
    randoms_weight: str | None = None
    nbar: str | None = None
    fkp_weight: str | None = None
    zmin: float = -np.inf
    zmax: float = np.inf
    with_nbar: bool = True


class FileColumns(NamedTuple):
    """This rank's rows of one catalogue.

    Attributes
    ----------
    values : dict
        RA, DEC, Redshift and Weight, and NZ and FKPWeight if they were read.
    formulas : dict
        Where each came from.
    """

    values: dict[str, NDArray]
    formulas: dict[str, str]


def read_columns(
    paths: Sequence[Path], options: FileOptions, comm: Comm, randoms: bool = False
) -> FileColumns:
    """Read one catalogue, each rank its own rows. Collective, and so is every error.

    Parameters
    ----------
    paths : sequence of Path
        Its files: FITS, HDF5, BigFile or text, told apart by their contents.
    options : FileOptions
        The columns and the range of redshift.
    comm : MPI.Comm
        The ranks.
    randoms : bool, default False
        Whether the options for randoms apply.
    """
    with shared_errors(comm):
        parts: list[FileColumns] = []
        for path in paths:
            try:
                parts.append(_read_file(path, options, comm, randoms))
            except Exception as error:  # each format's library has errors of its own
                reason = getattr(error, "strerror", None) or error
                raise ValueError(f"cannot use {path}: {reason}") from None
            if parts[-1].formulas != parts[0].formulas:
                raise ValueError(
                    f"{path} has the columns {parts[-1].formulas}, "
                    f"but {paths[0]} has {parts[0].formulas}"
                )
        values = {
            name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values
        }
    if not comm.allreduce(len(values["RA"])):
        raise ValueError(
            f"{paths[0]} has no objects with redshifts from {options.zmin} to {options.zmax}"
        )
    return FileColumns(values, parts[0].formulas)


def as_catalog(columns: dict[str, NDArray], comm: Comm) -> Any:
    """An nbodykit catalogue on ``comm`` of this rank's ``columns``, one of which is Weight."""
    catalog = ArrayCatalog({"Weight": columns["Weight"]}, comm=comm)
    for name, values in columns.items():
        if name != "Weight":
            catalog[name] = values  # the constructor would copy them all into one array
    return catalog


def _read_file(path: Path, options: FileOptions, comm: Comm, randoms: bool) -> FileColumns:
    wanted = {*_RA.usual_columns, *_DEC.usual_columns, *_REDSHIFT.usual_columns}
    given = (getattr(options, quantity.option) for quantity in _QUANTITIES)
    wanted.update(text.lower() for text in given if text)
    names = options.randoms_names if randoms and options.randoms_names else options.names
    source = open_table(path, wanted, options.table, names)

    available = [name.lower() for name in source.names]
    formulas = _formulas(options, available, randoms)
    used = {column for formula in formulas.values() for column in formula.columns}
    in_file = sorted(source.names[available.index(column)] for column in used)
    raw = source.read(in_file, comm.rank, comm.size)
    for name, column in raw.items():
        if column.dtype.kind not in "biuf":
            raise ValueError(f"column {name!r} holds {column.dtype}, not numbers")
    table = {name.lower(): column.astype(float) for name, column in raw.items()}
    rows = len(raw[in_file[0]])

    values = {"Weight": np.ones(rows)}
    values.update({quantity.name: formula(table, rows) for quantity, formula in formulas.items()})
    z = values["Redshift"]
    keep = ~((z < options.zmin) | (z >= options.zmax))  # NaN is kept, to be reported
    values = {name: column[keep] for name, column in values.items()}
    for quantity, formula in formulas.items():
        remedy = f"Correct the file, or check {quantity.option}="
        if quantity is _REDSHIFT:
            remedy += " and zmin= and zmax="
        allowed = Column(formula.text, quantity.option, *quantity.limits)
        allowed.check(values[quantity.name], "the randoms" if randoms else "the data", remedy)
    texts = {quantity.name: formula.text for quantity, formula in formulas.items()}
    return FileColumns(values, texts)


def _formulas(
    options: FileOptions, available: list[str], randoms: bool
) -> dict[_Quantity, Formula]:
    """How to get each quantity from a file with these lower-case columns."""
    formulas = {}
    for quantity in _QUANTITIES:
        if quantity is _NBAR and not options.with_nbar:
            continue
        option = quantity.option
        text = getattr(options, option)
        if quantity is _WEIGHT and randoms:
            option = "randoms_weight"
            text = _randoms_weight(options, available)
        if text is None:
            found = [name for name in quantity.usual_columns if name in available]
            if len(found) > 1:
                raise ValueError(f"it has both the columns {found}; choose one with {option}=")
            if not found and not quantity.required:
                continue
            text = found[0] if found else quantity.usual_columns[0]
        formulas[quantity] = Formula(text, available)
        for name in formulas[quantity].columns:
            if available.count(name) != 1:
                problem = "more than one column called" if name in available else "no column"
                other = ", or give area= to get n(z) from the randoms" if quantity is _NBAR else ""
                raise ValueError(
                    f"it has {problem} {name!r}; its columns are {available}. Set {option}={other}"
                )
    return formulas


def _randoms_weight(options: FileOptions, available: list[str]) -> str | None:
    if options.randoms_weight or options.weight is None:
        return options.randoms_weight
    shares_a_column = Formula(options.weight, available).columns & set(available)
    return options.weight if shares_a_column else "1"
