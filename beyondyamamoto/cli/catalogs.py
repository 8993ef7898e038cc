"""From files and column options to nbodykit catalogues."""

from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from nbodykit import cosmology
from nbodykit.source.catalog import ArrayCatalog
from numpy.typing import NDArray

from ..grids.collective import Comm, allsum, together
from ..survey.columns import Column, check_values
from ..survey.sky import MAX_REDSHIFT, Distance, to_position
from .arithmetic import Formula
from .files import open_file

# For each quantity: its option, the columns looked for when that is not given, and its range.
_ROLES = {
    "RA": ("ra", ["ra"], -360, 720),
    "DEC": ("dec", ["dec"], -90, 90),
    "Redshift": ("redshift", ["z", "redshift"], 0, MAX_REDSHIFT),
    "Weight": ("weight", ["weight"], -np.inf, np.inf),
    "NZ": ("nbar", ["nz", "nbar"], 0, np.inf),
    "FKPWeight": ("fkp_weight", [], -np.inf, np.inf),
}
_NZ_BINS = 30
Table = dict[str, NDArray]


def fiducial(args: Namespace) -> Any:
    if args.omega_m is None:
        return getattr(cosmology, args.cosmology or "Planck15")
    if not 0.06 <= args.omega_m <= 1:
        raise ValueError(f"--omega-m {args.omega_m} must lie between 0.06 and 1")
    return cosmology.Planck15.match(Omega0_m=args.omega_m)


def needs_nbar(args: Namespace) -> bool:
    return args.command == "power" or args.p0 is not None


def _formulas(args: Namespace, available: list[str], randoms: bool) -> dict[str, Formula]:
    """How to get each quantity from a file with these lower-case columns."""
    formulas = {}
    for role, (option, usual, *_) in _ROLES.items():
        if role == "NZ" and (args.area or not needs_nbar(args)):
            continue
        text, flag = getattr(args, option), "--" + option.replace("_", "-")
        if role == "Weight" and randoms:
            flag = "--randoms-weight"
            # Randoms with none of the columns of the data's weight, as in BOSS, are unweighted.
            alike = text is not None and Formula(text, available).columns & set(available)
            text = args.randoms_weight or (text if alike or text is None else "1")
        found = [name for name in usual if name in available]
        if text is None and len(found) > 1:
            raise ValueError(f"it has both the columns {found}; choose one with {flag}")
        if text is None and not found and role in ("Weight", "FKPWeight"):
            continue
        formulas[role] = Formula(text or (found or usual)[0], available)
        for name in formulas[role].columns:
            if available.count(name) != 1:
                problem = "no column" if name not in available else "more than one column called"
                area = ", or give --area to get n(z) from the randoms" if role == "NZ" else ""
                raise ValueError(f"it has {problem} {name!r}; its columns are {available}. Set {flag}{area}")
    return formulas


def _read_file(path: Path, args: Namespace, comm: Comm, randoms: bool) -> tuple[Table, dict[str, str]]:
    given = [getattr(args, option) or "" for option, *_ in _ROLES.values()]
    wanted = {"ra", "dec", "z", "redshift", *(text.lower() for text in given if text)}
    source = open_file(path, wanted, args.table, (args.randoms_names if randoms else None) or args.names)
    available = [name.lower() for name in source.names]
    formulas = _formulas(args, available, randoms)
    names = sorted({source.names[available.index(name)] for formula in formulas.values() for name in formula.columns})
    raw = source.read(names, comm.rank, comm.size)
    for name, values in raw.items():
        if values.dtype.kind not in "biuf":
            raise ValueError(f"column {name!r} holds {values.dtype}, not numbers")
    columns, rows = {name.lower(): values.astype(float) for name, values in raw.items()}, len(raw[names[0]])
    table = {"Weight": np.ones(rows)} | {role: formula(columns, rows) for role, formula in formulas.items()}
    keep = ~((table["Redshift"] < args.zmin) | (table["Redshift"] >= args.zmax))  # NaN is kept, to be reported
    table = {role: values[keep] for role, values in table.items()}
    for role, formula in formulas.items():
        option, _, low, high = _ROLES[role]
        remedy = "Correct the file, or check --" + option.replace("_", "-") + " and --zmin and --zmax" * (role == "Redshift")
        check_values(table[role], Column(formula.text, option, low, high), "the randoms" if randoms else "the data", remedy)
    return table, {role: formula.text for role, formula in formulas.items()}


def read(paths: list[Path], args: Namespace, comm: Comm, randoms: bool) -> tuple[Table, str]:
    """This rank's rows of one catalogue, after the redshift cut, and a line that says what was read."""
    with together(comm):
        parts = []
        for path in paths:
            try:
                parts.append(_read_file(path, args, comm, randoms))
            except Exception as error:  # each format's library has errors of its own
                raise ValueError(f"cannot use {path}: {getattr(error, 'strerror', None) or error}") from None
            if parts[-1][1] != parts[0][1]:
                raise ValueError(f"{path} has the columns {parts[-1][1]}, but {paths[0]} has {parts[0][1]}")
        table = {role: np.concatenate([part[role] for part, _ in parts]) for role in parts[0][0]}
    count = comm.allreduce(len(table["RA"]))
    if not count:
        raise ValueError(f"{paths[0]} has no objects with redshifts from {args.zmin} to {args.zmax}")
    return table, f"{count} objects, weight {parts[0][1].get('Weight', '1')}"


@dataclass(frozen=True)
class Profile:
    """The number density of a catalogue of total weight 1, in steps of redshift."""

    edges: NDArray
    density: NDArray

    @classmethod
    def of(cls, randoms: Table, area: float, distance: Distance, comm: Comm) -> "Profile":
        """From the randoms and the sky area in square degrees."""
        z = randoms["Redshift"]
        limits = comm.allreduce(z.min(initial=np.inf), MPI.MIN), comm.allreduce(z.max(initial=0), MPI.MAX)
        counts, edges = np.histogram(z, _NZ_BINS, limits, weights=randoms["Weight"])
        counts = allsum(comm, counts.astype(float))
        return cls(edges, counts / counts.sum() / (np.radians(1) ** 2 * area * np.diff(distance(edges) ** 3) / 3))

    def __call__(self, z: NDArray) -> NDArray:
        return self.density[np.searchsorted(self.edges[1:-1], z, side="right")]


def as_catalog(table: Table, args: Namespace, distance: Distance, comm: Comm) -> Any:
    """The columns that the statistic needs. ``table`` has NZ if that is one."""
    fkp = table.get("FKPWeight", np.ones(len(table["RA"]))) if args.p0 is None else 1 / (1 + args.p0 * table["NZ"])
    if args.command == "power":
        position = to_position(table["RA"], table["DEC"], distance(table["Redshift"]))
        columns = {"Position": position, "Weight": table["Weight"], "NZ": table["NZ"], "FKPWeight": fkp}
    else:
        columns = {name: table[name] for name in ("RA", "DEC", "Redshift")} | {"Weight": table["Weight"] * fkp}
    catalog = ArrayCatalog({"Weight": columns.pop("Weight")}, comm=comm)
    for name, values in columns.items():
        catalog[name] = values
    return catalog
