"""From catalogue files to the columns that the estimators need."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple, Sequence

import numpy as np
from mpi4py import MPI
from nbodykit.source.catalog import ArrayCatalog
from numpy.typing import NDArray

from ..messages import OptionError, on_root, option, warn
from ..parallel.collective import Comm, shared_errors
from .columns import Column
from .coordinates import Distance, redshift_at
from .file_options import (
    AXES,
    DEC,
    RA,
    REDSHIFT,
    UNITS,
    FileOptions,
    Quantity,
    formulas_for,
    unused_columns,
    wanted_columns,
)
from .formats import open_table
from .formats.tables import Columns, FileTable, stacked
from .formula import Formula
from .in_memory import as_column

_MASK = ".mask"  # after a column's name: where astropy keeps its nulls in HDF5, Parquet and ECSV


class FileColumns(NamedTuple):
    """This rank's rows of one catalogue.

    Attributes
    ----------
    values : dict
        RA and DEC, or x, y and z; Redshift and Weight; and NZ and FKPWeight if they were read.
        Labels and bits are under the names of their options.
    formulas : dict
        Where each came from.
    notes : list of str
        Remarks on columns that were not used.
    """

    values: dict[str, NDArray]
    formulas: dict[str, str]
    notes: list[str]


def read_columns(
    paths: Sequence[Path],
    options: FileOptions,
    comm: Comm,
    randoms: bool = False,
    distance: Distance | None = None,
) -> FileColumns:
    """Read one catalogue, each rank its own rows. Collective, and so is every error.

    Parameters
    ----------
    paths : sequence of Path
        Its files, whose formats are told from their contents.
    options : FileOptions
        The columns and the range of redshift.
    comm : MPI.Comm
        The ranks.
    randoms : bool, default False
        Whether the options for randoms apply.
    distance : callable, optional
        The comoving distance at each redshift, which Cartesian positions need.
    """
    parts: list[FileColumns] = []
    for number, path in enumerate(paths):
        if path.resolve() in (earlier.resolve() for earlier in paths[:number]):
            raise ValueError(f"{path} is given twice, so its objects would be counted twice")
        try:
            parts.append(_read_file(path, options, comm, randoms, distance))
        except (MemoryError, Warning):
            raise
        except Exception as error:  # each format's library has errors of its own
            reason = getattr(error, "strerror", None) or error
            raise OptionError(
                f"cannot use {path}: {reason}", getattr(error, "option", "")
            ) from None
        if parts[-1].formulas != parts[0].formulas:
            raise ValueError(
                f"{path} has the columns {parts[-1].formulas}, "
                f"but {paths[0]} has {parts[0].formulas}"
            )
    values = stacked([part.values for part in parts]) if len(parts) > 1 else parts[0].values
    if not comm.allreduce(len(values["Weight"])):
        raise ValueError(
            f"{paths[0]} has no objects with redshifts from {options.zmin} to {options.zmax}"
        )
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    return FileColumns(values, parts[0].formulas, notes)


def as_catalog(
    columns: dict[str, NDArray], comm: Comm, origins: dict[str, dict[str, Any]] | None = None
) -> Any:
    """An nbodykit catalogue on ``comm`` of this rank's ``columns``, one of which is Weight.

    ``origins`` says how some of them were made, as `as_column` takes it.
    """
    catalog = ArrayCatalog({"Weight": columns["Weight"]}, comm=comm)
    for name, values in columns.items():
        catalog[name] = as_column(values, origin=(origins or {}).get(name))
    return catalog


def _read_file(
    path: Path, options: FileOptions, comm: Comm, randoms: bool, distance: Distance | None
) -> FileColumns:
    # Read the header, and decide how each quantity follows from the columns.
    names = options.randoms_names if randoms and options.randoms_names else options.names
    source = on_root(comm, lambda: open_table(path, wanted_columns(options), options.table, names))
    formulas = formulas_for(options, [name.lower() for name in source.names], randoms)
    factors = {
        quantity: _factor(path, source, quantity, formulas[quantity]) for quantity in formulas
    }
    used = {column for formula in formulas.values() for column in formula.columns}
    if not used:
        raise ValueError("none of its columns is asked for")
    # Read those columns, evaluate the formulas, cut in redshift and check what is left.
    table = _numbers(source, used, comm)
    as_stored = options.kept_as_stored(randoms)
    labels = {each: _labels(source, name, each, comm) for each, name in as_stored.items()}
    with shared_errors(comm):
        rows = len(next(iter(table.values())))
        values = {"Weight": np.ones(rows), **labels}
        for quantity, formula in formulas.items():
            values[quantity.name] = formula(table, rows) if rows else np.empty(0)
            values[quantity.name] *= factors[quantity]
        del table
        if REDSHIFT not in formulas:
            assert distance is not None
            r = np.sqrt(sum(values[axis.name] ** 2 for axis in AXES))
            values["Redshift"] = redshift_at(distance, r)
        z = values["Redshift"]
        keep = ~((z < options.zmin) | (z >= options.zmax))  # NaN is kept, to be reported
        if not keep.all():
            values = {name: column[keep] for name, column in values.items()}
        for quantity, formula in formulas.items():
            _check(quantity, formula, values[quantity.name], randoms)
    if RA in formulas and not _stated_units(source, formulas[RA]):
        _check_for_radians(path, values, comm)
    others = [
        name for name in source.names if name.lower() not in map(str.lower, as_stored.values())
    ]
    texts = {quantity.name: formula.text for quantity, formula in formulas.items()}
    return FileColumns(values, texts, unused_columns(others, formulas, randoms))


def _numbers(source: FileTable, used: set[str], comm: Comm) -> Columns:
    """The columns that are ``used``, as floats under their lower-case names."""
    in_file = sorted(name for name in source.names if name.lower() in used)
    masks = [name + _MASK for name in in_file if name + _MASK in source.names]
    raw = source.read(in_file + masks, comm)
    table = {}
    with shared_errors(comm):
        for name in in_file:
            column = raw.pop(name)
            if column.dtype.kind not in "biuf":
                raise ValueError(f"column {name!r} holds {column.dtype}, not numbers")
            table[name.lower()] = column.astype(float, copy=False)
            if name + _MASK in raw:
                table[name.lower()] = np.where(raw[name + _MASK], np.nan, column)
    return table


def _labels(source: FileTable, name: str, argument: str, comm: Comm) -> NDArray:
    """The column ``name``, of names, numbers or bits, which the option ``argument`` names."""
    found = [each for each in source.names if each.lower() == name.lower()]
    if len(found) != 1:
        raise ValueError(
            f"it has {len(found) or 'no'} column(s) {name!r}; its columns are {source.names}. "
            f"Set {option(argument)}"
        )
    return source.read_labels(found[0], comm)


def _stated_units(source: FileTable, formula: Formula) -> dict[str, str]:
    return {name: unit for name, unit in source.units.items() if name.lower() in formula.columns}


def _factor(path: Path, source: FileTable, quantity: Quantity, formula: Formula) -> float:
    """What turns a quantity from the file's units into ours."""
    for name, unit in _stated_units(source, formula).items() if quantity in UNITS else ():
        factor = UNITS[quantity].factor(unit)
        stated = f"Column {name} of {path} is in {unit}"
        if formula.is_one_column and np.isnan(factor):
            warn(
                f"{stated}, with no h, and is taken as {UNITS[quantity].name}. If it is not, "
                f"convert it by arithmetic in {option(quantity.option)}."
            )
        elif formula.is_one_column:
            return factor
        elif factor != 1 and not np.isnan(factor):
            warn(
                f"{stated}. Arithmetic takes the numbers as they are stored, so {formula.text!r} "
                f"must itself give {UNITS[quantity].name}."
            )
    return 1.0


def _check(quantity: Quantity, formula: Formula, values: NDArray, randoms: bool) -> None:
    remedy = f"Correct the file, or check {option(quantity.option)}"
    if quantity is REDSHIFT:
        remedy += f" and {option('zmin')} and {option('zmax')}"
    if np.isnan(values).any():
        remedy = f"A null or missing value is read as nan. {remedy}"
    allowed = Column(formula.text, quantity.option, *quantity.limits)
    allowed.check(values, "the randoms" if randoms else "the data", remedy)


def _check_for_radians(path: Path, values: Columns, comm: Comm) -> None:
    ra, dec = (comm.allreduce(abs(values[q.name]).max(initial=0), MPI.MAX) for q in (RA, DEC))
    if 0 < ra <= 2 * np.pi and dec <= np.pi / 2:
        warn(
            f"The angles in {path} are taken as degrees, but are all small enough to be radians. "
            f"If they are, multiply them by 57.29578 in {option('ra')} and {option('dec')}."
        )
