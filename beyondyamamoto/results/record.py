"""All that defines a measurement, apart from its bins. `comparing` says what may differ."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from functools import lru_cache
from importlib.metadata import version
from typing import Any, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from .. import __version__
from ..method import Method

NBODYKIT_CELL_OFFSET = 0.5
SAME_POSITION = 1e-5  # of the distance: two routes from a redshift to a position agree this well

_RECORDED_PACKAGES = ("nbodykit", "pmesh", "mpi4py", "numpy", "scipy", "numba", "ducc0")
# The parameters of CLASS that bear on distances.
_BACKGROUND = "h H0 Omega_b omega_b Omega_cdm omega_cdm Omega_k m_ncdm w0_fld wa_fld".split()


@lru_cache(maxsize=None)
def versions() -> dict[str, str]:
    """The versions of this package and of those that decide its numbers."""
    return {"beyondyamamoto": __version__, **{name: version(name) for name in _RECORDED_PACKAGES}}


def describe_cosmology(cosmo: Any) -> str | None:
    """The parameters of ``cosmo`` as text, if it is nbodykit's or astropy's, live or saved."""
    parameters = cosmo.get("__cosmo__") if isinstance(cosmo, dict) else getattr(cosmo, "pars", None)
    if isinstance(parameters, dict):
        given = [name for name in _BACKGROUND if name in parameters]
        return ", ".join(f"{name}={np.asarray(parameters[name]).tolist()}" for name in given)
    return str(cosmo) if "Om0=" in str(cosmo) else None


@dataclass(frozen=True)
class DistanceRelation:
    """The distance that the randoms have at each redshift: the cosmology as it was applied.

    Parameters
    ----------
    z, r : list of float
        Redshifts across all but the tails of the randoms' range, and their distances in Mpc/h.
    scatter : float
        The largest departure of an object from the curve, over the greatest distance.
    """

    z: list[float]
    r: list[float]
    scatter: float

    def distance(self, z: NDArray) -> NDArray:
        """The distance in Mpc/h at redshifts ``z`` within the range."""
        return CubicSpline(self.z, self.r)(z)

    def redshift(self, r: NDArray) -> NDArray:
        """The redshift at the randoms' distances ``r``, in Mpc/h."""
        return CubicSpline(self.r, self.z)(r)

    def mismatch(self, other: DistanceRelation) -> float | None:
        """By what share the distances of an ``other`` differ, beyond the scatter of both.

        It is None if they have no redshift in common.
        """
        low, high = max(self.z[0], other.z[0]), min(self.z[-1], other.z[-1])
        if not low < high:
            return None
        z = np.linspace(low, high, len(self.z))
        difference = abs(self.distance(z) - other.distance(z)).max()
        scatter = sum(each.scatter * each.r[-1] for each in (self, other))
        return float(max(difference - scatter, 0) / self.distance(z)[-1])


@dataclass(frozen=True)
class Fingerprint:
    """What tells one catalogue of galaxies from another.

    Parameters
    ----------
    checksum : str
        Of all the positions and weights.
    lowest_keys : list of str
        The few lowest hashes of single positions, which pick the same galaxies from any
        catalogue that holds them.
    bounds : list of float, optional
        The number of galaxies and the two corners of their box, which rounding hardly changes.
    """

    checksum: str
    lowest_keys: list[str]
    bounds: list[float] | None = None

    def same_galaxies(self, other: Fingerprint) -> bool:
        """Whether an ``other`` has the same, with any weights, by position or on the sky."""
        if not (self.bounds and other.bounds):
            return self.shared(other) == 1
        (count, *corners), (other_count, *others) = self.bounds, other.bounds
        allowed = SAME_POSITION * np.max(np.abs(corners))
        return count == other_count and np.allclose(corners, others, rtol=0, atol=allowed)

    def shared(self, other: Fingerprint) -> float:
        """About what share of the galaxies in either this or the ``other`` is in both."""
        mine, theirs = set(self.lowest_keys), set(other.lowest_keys)
        sample = sorted(mine | theirs)[: min(len(mine), len(theirs))]
        return len(mine.intersection(theirs, sample)) / len(sample)


@dataclass(frozen=True)
class Inputs:
    """What a result was measured from. It is ``attrs['inputs']``. None marks what is not known.

    Parameters
    ----------
    data : list of Fingerprint
        One for each tracer.
    norm : {'n(z)', 'pairs', 'mesh', 'given'}
        Where the normalisation came from.
    cosmology : str
        Its parameters, if we were given it and not only positions.
    relation : DistanceRelation
        If the randoms have redshifts.
    distances : list of float
        The least and the greatest of the randoms, in Mpc/h.
    cuts : list of float
        zmin and zmax, if the catalogues were read from files.
    weight_formula : str
        How the data's weights were made from a file's columns.
    weight_columns : str
        The catalogue's columns that weighted the data.
    P0 : float
        That of the FKP weights, in (Mpc/h)^3.
    shuffled_randoms : bool
        Whether the randoms of any tracer have its galaxies' redshifts.
    shuffled_share : float
        The share of the first tracer's randoms that do.
    footprint : str
        The directions of a few of the randoms, as `comparing.packed_directions` gives them.
    self_pairs : list of float
        The sum of w1 w2 over the objects in both fields, for the data and for the randoms times
        alpha^2. Over the normalisation A, it is the field's own shot noise.
    own_noise : list of lists of float
        For the field at each end, the same with itself, over the square of its total weight.
    noise_profiles : list
        For each end that is a velocity, edges in distance and the sum of (w v)^2 between them.
    """

    data: list[Fingerprint] | None = None
    norm: str | None = None
    cosmology: str | None = None
    relation: DistanceRelation | None = None
    distances: list[float] | None = None
    cuts: list[float] | None = None
    weight_formula: str | None = None
    weight_columns: str | None = None
    P0: float | None = None
    shuffled_randoms: bool | None = None
    shuffled_share: float | None = None
    footprint: str | None = None
    self_pairs: list[float] | None = None
    own_noise: list[list[float]] | None = None
    noise_profiles: list[Any] | None = None

    def state(self) -> dict[str, Any]:
        """As it is stored."""
        return asdict(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Inputs:
        """The inverse of `state`."""
        known = {field.name: state.get(field.name) for field in fields(cls)}
        data, relation = state.get("data"), state.get("relation")
        known["data"] = data and [Fingerprint(**each) for each in data]
        known["relation"] = relation and DistanceRelation(**relation)
        return cls(**known)


@dataclass(frozen=True)
class Record:
    """One measurement of one part of a survey. None marks what is not known, or does not apply.

    Parameters
    ----------
    los, order, series, cell_offset
        The options. ``order`` is 0 and ``series`` is None where they have no effect.
    theta_cut : float
        The cut on small angles in degrees, or 0.
    tracers : int
        1, or 2 for a cross-correlation.
    reconstructed : bool
        Whether shifted randoms were subtracted.
    window_only : bool
        Whether a correlation function was measured without data.
    resampler, interlaced, Nmesh, BoxSize, cellsize
        The mesh.
    randoms : list of str
        For each set of randoms, a hash of its positions.
    flags : dict
        The settings of the command, if that measured it.
    inputs : Inputs
        The catalogues.
    velocities : list of bool
        Whether the field at each end is a velocity.
    pair_weights : float
        The angle in degrees within which pairs have weights of their own, or 0.
    """

    los: str
    order: int | str
    series: str | None = None
    cell_offset: float | None = None
    tracers: int | None = None
    reconstructed: bool | None = None
    window_only: bool | None = None
    resampler: str | None = None
    interlaced: bool | None = None
    Nmesh: list[int] | None = None
    BoxSize: list[float] | None = None
    cellsize: float | None = None
    randoms: list[str] | None = None
    flags: dict[str, Any] | None = None
    inputs: Inputs = Inputs()
    theta_cut: float = 0.0
    velocities: list[bool] | None = None
    pair_weights: float = 0.0

    def state(self) -> dict[str, Any]:
        """As a matrix stores it."""
        return asdict(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Record:
        """The inverse of `state`."""
        return cls(**{**state, "inputs": Inputs.from_state(state["inputs"])})

    @classmethod
    def of_method(cls, attrs: Mapping[str, Any], **others: Any) -> Record:
        """The record of the line of sight and series in some ``attrs``, with any ``others``."""
        method = Method.from_attrs(attrs)
        return cls(
            los=method.line_of_sight.name,
            order="exact" if method.exact else method.last_term,
            series=method.line_of_sight.series_used(method.series) if method.truncated else None,
            cell_offset=attrs.get("cell_offset"),
            theta_cut=attrs.get("theta_cut") or 0.0,
            **others,
        )

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> Record:
        """That of a result that is not a join."""
        randoms = [each.get("identity", each) for each in attrs.get("randoms.records", []) if each]
        common = {
            "velocities": [bool(column) for column in attrs.get("velocity", [None, None])],
            "pair_weights": (attrs.get("pair_weights") or {}).get("within", 0.0),
            "reconstructed": bool(attrs.get("shifted")),
            "randoms": [
                each["hash of positions"] for each in randoms if "hash of positions" in each
            ]
            or None,
            "flags": attrs.get("job", {}).get("settings"),
            "inputs": Inputs.from_state(attrs["inputs"]),
        }
        if "mode" in attrs:  # which only a correlation function has
            solved = attrs.get("solved_poles")
            return cls.of_method(
                attrs,
                tracers=1 + attrs["cross"] if "cross" in attrs else None,
                window_only=solved and list(solved) == list(attrs["window_poles"]),
                resampler=attrs.get("resampler"),
                cellsize=attrs.get("cellsize"),
                **common,
            )
        interlaced = attrs.get("mesh.interlaced")
        return cls.of_method(
            attrs,
            tracers=1 if "randoms.W" in attrs else 2,
            resampler=attrs.get("mesh.resampler"),
            interlaced=None if interlaced is None else bool(interlaced),
            Nmesh=np.asarray(attrs.get("Nmesh")).tolist(),
            BoxSize=np.asarray(attrs.get("BoxSize")).tolist(),
            **common,
        )


def leaf_attrs(attrs: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The ``attrs`` of each part that was measured on its own, however often it was joined."""
    if "parts" not in attrs:
        return [attrs]
    return [leaf for part in attrs["parts"] for leaf in leaf_attrs(part)]
