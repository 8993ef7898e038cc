"""Which of a file's columns give each quantity that the estimators need, and in what units."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import constants

from ..checks import LIGHT_SPEED
from ..messages import OptionError, option
from .columns import LEAST_NBAR
from .coordinates import DEC_RANGE, RA_RANGE, REDSHIFT_RANGE
from .formula import Formula

_FKP_LIKE = re.compile(r"fkp")
_WEIGHT_LIKE = re.compile(
    r"weight|^w(ei|gh?)?t?(_|$)|^w(sys|cp|noz|comp|tot|fc|rf)|_w$|veto|^fib(er|re)$"
)


class Units(NamedTuple):
    """The unit that a quantity is wanted in, and the factor from each other that it may have.

    Keys are patterns for a unit without its spaces, brackets and capitals. A factor of NaN marks
    a unit that lacks h, and so cannot be told from a careless label.
    """

    name: str
    factors: dict[str, float]

    def factor(self, unit: str) -> float:
        """What turns values in ``unit`` into ours: 1 if it is not known."""
        plain = re.sub(r"[\s()\[\]{}^*.'$]|little", "", unit.lower())
        matches = (factor for form, factor in self.factors.items() if re.fullmatch(form, plain))
        return next(matches, 1.0)


def _per_h(length: str) -> str:
    return f"{length}/h|{length}h-1|h-1{length}"


_ANGLE_UNITS = Units(
    "degrees",
    {
        "rad(ian)?s?": float(np.degrees(1)),
        "mrad": float(np.degrees(1e-3)),
        "h|hr?s?|hours?|hourangle": 15.0,
        "arcmin(ute)?s?": 1 / 60,
        "arcsec(ond)?s?": 1 / 3600,
        "mas": 1 / 3.6e6,
    },
)
_REDSHIFT_UNITS = Units("redshift", {"km/s|kms-1": 1000 / constants.c, "m/s|ms-1": 1 / constants.c})
_LENGTH_UNITS = Units("Mpc/h", {_per_h("kpc"): 1e-3, _per_h("gpc"): 1e3, "[kmg]?pc": np.nan})
_DENSITY_UNITS = Units("(h/Mpc)^3", {"h3/gpc3|h3gpc-3|h/gpc3": 1e-9, "1?/[mg]pc3|[mg]pc-3": np.nan})


class Quantity(NamedTuple):
    """One column of the catalogue that is made."""

    name: str
    option: str  # through which a user gives its formula
    usual_columns: tuple[str, ...] = ()  # looked for otherwise
    limits: tuple[float, float] = (-np.inf, np.inf)
    required: bool = True


RA = Quantity("RA", "ra", ("ra",), RA_RANGE)
DEC = Quantity("DEC", "dec", ("dec",), DEC_RANGE)
AXES = tuple(Quantity(axis, "position") for axis in "xyz")
REDSHIFT = Quantity("Redshift", "redshift", ("z", "redshift"), REDSHIFT_RANGE)
WEIGHT = Quantity("Weight", "weight", ("weight",), required=False)
NBAR = Quantity("NZ", "nbar", ("nz", "nbar"), (LEAST_NBAR, np.inf))
FKP_WEIGHT = Quantity("FKPWeight", "fkp_weight", required=False)
VELOCITY = Quantity("Velocity", "velocity", limits=(-LIGHT_SPEED, LIGHT_SPEED), required=False)
LOG_DISTANCE = Quantity("LogDistance", "log_distance", required=False)
UNITS = {RA: _ANGLE_UNITS, DEC: _ANGLE_UNITS, REDSHIFT: _REDSHIFT_UNITS, NBAR: _DENSITY_UNITS}
UNITS.update(dict.fromkeys(AXES, _LENGTH_UNITS))

# DESI's n(z) times the mean completeness. Its WEIGHT is divided by that completeness, so this is
# the density of the weighted objects, which is what the normalisation and the FKP weights need.
_DESI_NBAR = "nx"
_DESI_SLIM = "targetid_data"  # by which a random with no position of its own names a galaxy


@dataclass(frozen=True)
class FileOptions:
    """How to read a survey's files. A column may be arithmetic, such as ``'A * (B + C - 1)'``.

    Parameters
    ----------
    table : str, optional
        The FITS extension, or the HDF5 or BigFile group, in a file that has several.
    names, randoms_names : list of str, optional
        The columns of text or of an array that names none, and the randoms' if they differ.
    ra, dec, redshift : str, optional
        By default RA and DEC, and Z or REDSHIFT. Angles are in degrees, unless the file says not.
    weight : str, optional
        The completeness weight. By default WEIGHT, or else 1.
    randoms_weight : str, optional
        By default as ``weight``, or 1 if the randoms have none of its columns, as in BOSS.
    nbar : str, optional
        The mean density in (h/Mpc)^3. By default NZ or NBAR, or else DESI's NX.
    fkp_weight : str, optional
        The FKP weight. By default there is none.
    zmin, zmax : float, optional
        Objects with zmin <= z < zmax are kept.
    with_nbar : bool or None, default True
        Whether the mean density is read. With None, it is if the file has it.
    position : list of str, optional
        Three Cartesian columns, or one of vectors, in Mpc/h from the observer. They replace ``ra``
        and ``dec``. The redshift is that of the distance, unless ``redshift`` is given.
    regions : str, optional
        A column of names or numbers in the randoms, which is kept under the same name, for an
        integral constraint's ``regions``.
    velocity, log_distance : str, optional
        The data's radial velocities in km/s, or else their log-distance ratios, which are
        converted. Either gives the column Velocity.
    bits_column : str, optional
        The data's bits for `PairWeights`, which are kept as integers under the same name.
    jackknife : str, optional
        A column of names or numbers in every catalogue, which is kept likewise.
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
    with_nbar: bool | None = True
    position: list[str] | None = None
    regions: str | None = None
    velocity: str | None = None
    log_distance: str | None = None
    bits_column: str | None = None
    jackknife: str | None = None

    def kept_as_stored(self, randoms: bool) -> dict[str, str]:
        """The columns of the data, or of the ``randoms``, that are no formulas, by their option."""
        options = ["jackknife", "regions" if randoms else "bits_column"]
        return {name: getattr(self, name) for name in options if getattr(self, name)}

    def __post_init__(self) -> None:
        if self.position is not None and (self.ra or self.dec):
            raise ValueError(
                f"{option('position')} takes the place of {option('ra')} and {option('dec')}; give "
                "one or the other"
            )
        if self.position is not None and len(self.position) not in (1, len(AXES)):
            raise ValueError(
                f"{option('position', self.position)} must be three columns, or one of vectors"
            )
        if self.velocity and self.log_distance:
            raise ValueError(f"give {option('velocity')} or {option('log_distance')}, not both")
        if not self.zmin < self.zmax:
            raise ValueError(
                f"{option('zmin', self.zmin)} must be below {option('zmax', self.zmax)}"
            )


def _given(options: FileOptions) -> dict[Quantity, str | None]:
    """The quantities to read, each with the user's text if there is any."""
    given: dict[Quantity, str | None] = {}
    if options.position is None:
        given.update({RA: options.ra, DEC: options.dec})
    elif len(options.position) == 1:
        given.update({axis: f"{options.position[0]}[{i}]" for i, axis in enumerate(AXES)})
    else:
        given.update(zip(AXES, options.position))
    if options.position is None or options.redshift:
        given[REDSHIFT] = options.redshift
    given[WEIGHT] = options.weight
    if options.with_nbar is not False:
        given[NBAR] = options.nbar
    given[FKP_WEIGHT] = options.fkp_weight
    given.update({VELOCITY: options.velocity, LOG_DISTANCE: options.log_distance})
    return given


def wanted_columns(options: FileOptions) -> set[str]:
    """The lower-case names by which the right table, or a header, is known."""
    wanted = {*RA.usual_columns, *DEC.usual_columns, *REDSHIFT.usual_columns}
    texts = [text.lower() for text in _given(options).values() if text]
    return wanted.union(texts, *(re.findall(r"[a-z_]\w*", text) for text in texts))


def formulas_for(
    options: FileOptions, available: list[str], randoms: bool
) -> dict[Quantity, Formula]:
    """How to get each quantity from a file.

    Parameters
    ----------
    options : FileOptions
        The user's choices.
    available : list of str
        The file's columns, in lower case.
    randoms : bool
        Whether the options for randoms apply.
    """
    formulas = {}
    for quantity, text in _given(options).items():
        argument = quantity.option
        if quantity in (VELOCITY, LOG_DISTANCE) and randoms:
            continue
        if quantity is WEIGHT and randoms:
            argument = "randoms_weight"
            text = _randoms_weight(options, available)
        if text is None:
            found = [name for name in quantity.usual_columns if name in available]
            if len(found) > 1:
                raise ValueError(
                    f"it has both the columns {found}; choose one with {option(argument)}"
                )
            if quantity is NBAR and not found and _DESI_NBAR in available:
                found = [_DESI_NBAR]
            required = options.with_nbar if quantity is NBAR else quantity.required
            if not found and not required:
                continue
            text = found[0] if found else quantity.usual_columns[0]
        formulas[quantity] = Formula(text, available)
        for name in formulas[quantity].columns:
            if available.count(name) != 1:
                problem = "more than one column called" if name in available else "no column"
                others = {NBAR: ["nbar_table", "area"], RA: ["position"]}.get(quantity, [])
                remedies = " or ".join(map(option, [argument, *others]))
                remedy = f"Set {remedies}"
                if quantity in (RA, DEC, REDSHIFT) and _DESI_SLIM in available:
                    remedy = (
                        "These are DESI's slim randoms: the manual's page on surveys fills them in"
                    )
                raise OptionError(
                    f"it has {problem} {name!r}; its columns are {available}. {remedy}",
                    argument,
                )
    return formulas


def _randoms_weight(options: FileOptions, available: list[str]) -> str | None:
    if options.randoms_weight or options.weight is None:
        return options.randoms_weight
    shares_a_column = Formula(options.weight, available).columns & set(available)
    return options.weight if shares_a_column else "1"


def unused_columns(names: list[str], formulas: dict[Quantity, Formula], randoms: bool) -> list[str]:
    """Remarks on the columns that look as if they were meant to be used, and are not.

    Parameters
    ----------
    names : list of str
        The file's columns.
    formulas : dict
        From `formulas_for`.
    randoms : bool
        Whether the file holds randoms.
    """
    used = {column for formula in formulas.values() for column in formula.columns}
    by_option: dict[str, list[str]] = {}
    for name in names:
        lower = name.lower()
        if lower in used or lower.endswith(".mask"):
            continue
        if _FKP_LIKE.search(lower):
            by_option.setdefault("fkp_weight", []).append(name)
        elif _WEIGHT_LIKE.search(lower):
            by_option.setdefault("randoms_weight" if randoms else "weight", []).append(name)
        elif lower == _DESI_NBAR and NBAR in formulas:
            by_option.setdefault("nbar", []).append(name)
    return [
        f"the {'randoms' if randoms else 'data'} have {', '.join(columns)}, not used here; "
        f"{option(argument)} would use {'them' if len(columns) > 1 else 'it'}"
        for argument, columns in by_option.items()
    ]
