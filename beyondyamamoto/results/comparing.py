"""What may differ between things that are put together, and what is refused or warned of."""

from __future__ import annotations

import base64
from enum import Enum
from itertools import combinations
from operator import attrgetter
from typing import Any, Iterator, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ..messages import named, warn
from .bins import describe_edges, same_edges
from .measurement import Observable
from .record import Inputs, Record

# Distances that agree this well come from one cosmology. Omega_m = 0.31 and 0.3089 differ by more
# from z = 0.13, and astropy's Planck15 and nbodykit's by less.
SAME_COSMOLOGY = 1e-4
_SAME_DEPTH = 0.1  # of the range of distance: the sparse ends of an n(z) vary by about this much
_SIMILAR_BOX = 0.15  # the step from one quick size of mesh to the next, at most

FOOTPRINT_OBJECTS = 200  # which give the share of a footprint that lies in another to 7%
_PACKED = np.dtype("<i2")  # which holds a direction to 6 arcseconds
_MOSTLY = 0.7  # of a footprint, or of a range of distance: neighbours that only touch have less
_COARSEST = 4  # times a footprint's own spacing: a sparser sample cannot tell inside from beside


class Use(Enum):
    """Why things are put together. The value is the advice that ends a refusal."""

    JOIN = "measure them alike to join them"
    MOCKS = "they cannot be combined"
    WINDOW = "make the matrix from this result, and rebin and cut the two alike"
    COVARIANCE = "measure the mocks as the data were, and rebin and cut them alike"


class _Rule(NamedTuple):
    """One entry of a `Record`, and the uses for which a difference is refused or warned of."""

    name: str
    path: str
    refused: tuple[Use, ...] = tuple(Use)
    warned: tuple[Use, ...] = ()


_ONE_SURVEY = (Use.MOCKS, Use.WINDOW)  # the two must describe the very same measurement
_RULES = (
    _Rule("los", "los"),
    _Rule("order", "order"),
    _Rule("series", "series"),
    _Rule("cell_offset", "cell_offset"),
    _Rule("theta_cut", "theta_cut"),
    _Rule("pair weights within", "pair_weights", (Use.JOIN, Use.MOCKS)),
    _Rule("reconstruction", "reconstructed"),
    _Rule("tracers", "tracers"),
    _Rule("velocities at the two ends", "velocities"),
    _Rule("only a window", "window_only", (Use.JOIN, Use.MOCKS, Use.COVARIANCE)),
    _Rule("kind of norm", "inputs.norm", _ONE_SURVEY, (Use.JOIN, Use.COVARIANCE)),
    _Rule("resampler", "resampler", (Use.MOCKS,), tuple(Use)),
    _Rule("interlaced", "interlaced", (Use.MOCKS,), tuple(Use)),
    _Rule("redshift cuts (zmin, zmax)", "inputs.cuts", (), tuple(Use)),
    _Rule("P0", "inputs.P0", (), tuple(Use)),
    _Rule("randoms with the data's redshifts", "inputs.shuffled_randoms", (), tuple(Use)),
    # Mocks seldom have the data's columns of weights.
    _Rule("weights", "inputs.weight_formula", (), (Use.JOIN, *_ONE_SURVEY)),
    _Rule("weight columns", "inputs.weight_columns", (), (Use.JOIN, *_ONE_SURVEY)),
)


class _Difference(NamedTuple):
    name: str
    value: Any
    expected: Any
    refused: bool


def check_alike(things: Sequence[Observable], labels: Sequence[str], use: Use) -> None:
    """Refuse differences that cannot be meant, and warn of those that may be.

    Parameters
    ----------
    things : sequence of Observable
        Each is compared with the first.
    labels : sequence of str
        Their names in messages.
    use : Use
        What is about to be done with them.
    """
    doubts: dict[str, list[str]] = {}
    for thing, label in zip(things[1:], labels[1:]):
        for name, value, expected, refused in dict.fromkeys(_differences(thing, things[0], use)):
            finding = f"{label} has {name} = {value}, but {labels[0]} has {expected}"
            if refused:
                raise ValueError(f"{finding}; {use.value}")
            doubts.setdefault(name, []).append(finding)
    for first, *others in doubts.values():
        count = f" ({len(others)} more differ in this)" if others else ""
        warn(f"Unlike things are being put together: {first}{count}. Check that you mean this.")
    if use is Use.JOIN:
        _check_separate(things, labels)
    if use is Use.MOCKS:
        _check_independent(things, labels)


def _differences(thing: Observable, first: Observable, use: Use) -> Iterator[_Difference]:
    if thing.statistic != first.statistic:
        yield _Difference("statistic", thing.statistic, first.statistic, True)
    if thing.poles != first.poles:
        yield _Difference("poles", thing.poles, first.poles, True)
    if not same_edges(thing.edges, first.edges):
        yield _Difference("bins", describe_edges(thing.edges), describe_edges(first.edges), True)
    same_parts = len(thing.records) == len(first.records)
    if use is not Use.JOIN and not same_parts:
        counts = (len(thing.records), len(first.records))
        yield _Difference("joined parts", *counts, refused=use in _ONE_SURVEY)
    if use is Use.JOIN or not same_parts:
        pairs = [(record, first.records[0]) for record in thing.records]
    else:
        pairs = list(zip(_in_order(thing.records), _in_order(first.records)))
    for record, expected in pairs:
        yield from _record_differences(record, expected, use)
        if use is not Use.JOIN and same_parts:
            yield from _mesh_differences(record, expected, use)


def _in_order(records: Sequence[Record]) -> list[Record]:
    """Caps may have been joined in either order. Their sizes tell which is which."""
    return sorted(
        records, key=lambda each: (np.prod(each.BoxSize or 0), each.inputs.distances or [])
    )


def _record_differences(record: Record, first: Record, use: Use) -> Iterator[_Difference]:
    for rule in _RULES:
        value, expected = map(attrgetter(rule.path), (record, first))
        if value is None or expected is None or value == expected:
            continue
        if use in rule.refused or use in rule.warned:
            yield _Difference(rule.name, str(value), str(expected), use in rule.refused)
    cosmologies = different_cosmologies(record, first)
    if cosmologies:
        yield _Difference("cosmology", *cosmologies, refused=True)
    ends, expected = record.inputs.distances, first.inputs.distances
    if (
        ends
        and expected
        and abs(np.subtract(ends, expected)).max() > _SAME_DEPTH * np.ptp(expected)
    ):
        span = "{:.0f} to {:.0f} Mpc/h".format
        yield _Difference("range of redshift", span(*ends), span(*expected), refused=False)
    if use is Use.WINDOW and record.randoms and first.randoms and record.randoms != first.randoms:
        yield _Difference("randoms", "of its own", "others", refused=False)


def different_cosmologies(record: Record, other: Record) -> tuple[str, str] | None:
    """Words for the cosmologies of a ``record`` and an ``other``, if they are known to differ."""
    one, two = record.inputs, other.inputs
    if one.relation and two.relation:
        mismatch = one.relation.mismatch(two.relation)
        if mismatch is not None:
            if mismatch < SAME_COSMOLOGY:
                return None
            if one.cosmology and two.cosmology and one.cosmology != two.cosmology:
                return f"({one.cosmology})", f"({two.cosmology})"
            z = min(one.relation.z[-1], two.relation.z[-1])
            r = [each.distance(np.array(z)) for each in (one.relation, two.relation)]
            return f"one that puts z = {z:.4g} at {r[0]:.6g} Mpc/h", f"it at {r[1]:.6g}"
    if one.cosmology and two.cosmology:
        names = f"({one.cosmology})", f"({two.cosmology})"
    elif record.flags and other.flags:  # all that release 0.1 kept for a power spectrum
        names = _named_cosmology(record.flags), _named_cosmology(other.flags)
    else:
        return None
    return names if names[0] != names[1] else None


def _named_cosmology(flags: dict[str, Any]) -> str:
    return f"omega_m {flags['omega_m']}" if flags["omega_m"] else flags["cosmology"] or "Planck15"


def _mesh_differences(record: Record, first: Record, use: Use) -> Iterator[_Difference]:
    """Mocks that have their own randoms get their own meshes. Any other difference is a choice."""
    same_command = record.flags is not None and record.flags == first.flags
    own_mesh = same_command or (record.randoms != first.randoms and _similar_meshes(record, first))
    on_modes = record.Nmesh is not None and record.order != "exact"
    for name in ("Nmesh", "BoxSize", "cellsize"):
        value, expected = getattr(record, name), getattr(first, name)
        if value is None or expected is None or np.allclose(value, expected):
            continue
        if use is Use.MOCKS and not own_mesh:
            yield _Difference(name, str(value), str(expected), refused=True)
        elif on_modes:
            name = f"other modes (one {named('BoxSize')} for all would avoid that): {name}"
            yield _Difference(name, str(value), str(expected), refused=False)
        return


def _similar_meshes(record: Record, first: Record) -> bool:
    if not (record.BoxSize and record.Nmesh and first.BoxSize and first.Nmesh):
        return True  # a correlation function's default cells depend on the randoms
    cells = np.divide(record.BoxSize, record.Nmesh)
    same_rule = (
        np.allclose(cells, np.divide(first.BoxSize, first.Nmesh)) or record.Nmesh == first.Nmesh
    )
    return same_rule and np.allclose(record.BoxSize, first.BoxSize, rtol=_SIMILAR_BOX)


def shared_galaxies(record: Record, other: Record) -> list[float]:
    """For each tracer, the share of galaxies that a ``record`` and an ``other`` both hold."""
    return [a.shared(b) for a, b in zip(record.inputs.data or [], other.inputs.data or [])]


def _check_separate(things: Sequence[Observable], labels: Sequence[str]) -> None:
    _check_distinct_values(things, labels)
    parts = [(record, label) for thing, label in zip(things, labels) for record in thing.records]
    for (record, label), (other, other_label) in combinations(parts, 2):
        shares = shared_galaxies(record, other) if label != other_label else []
        if shares and min(shares) == 1:
            raise ValueError(
                f"{label} and {other_label} hold the same galaxies, which would be counted "
                "twice; join takes separate parts of a survey"
            )
        if any(shares):
            warn(
                f"About {max(shares):.0%} of the galaxies of {label} and {other_label} are in "
                "both, so they overlap, and those galaxies are counted twice."
            )
        elif label != other_label and share_one_volume(record.inputs, other.inputs):
            warn(
                f"{label} and {other_label} cover much the same volume, as two tracers or two "
                "mocks of one survey do. A join is for separate parts: it leaves out the pairs "
                "between them, and its covariance takes them as independent. Measure the tracers "
                "as one catalogue, or keep their results apart."
            )


def _check_independent(things: Sequence[Observable], labels: Sequence[str]) -> None:
    _check_distinct_values(things, labels)
    seen: dict[tuple[str, ...], str] = {}
    for thing, label in zip(things, labels):
        for record in thing.records:
            checksums = tuple(each.checksum for each in record.inputs.data or [])
            earlier = seen.setdefault(checksums, label)
            if checksums and earlier != label:
                warn(
                    f"{label} and {earlier} were measured from the same galaxies, so they are not "
                    "independent, and their scatter is not that of a survey."
                )
                return


def _check_distinct_values(things: Sequence[Observable], labels: Sequence[str]) -> None:
    """This finds one result given twice even if it has no fingerprint, as nbodykit's have not."""
    seen: dict[bytes, int] = {}
    for number, thing in enumerate(things):
        earlier = seen.setdefault(thing.values.tobytes(), number)
        if earlier != number and np.nan_to_num(thing.values).any():
            raise ValueError(
                f"{labels[earlier]} and {labels[number]} are the same result, which would be "
                "counted twice; give each once"
            )


def packed_directions(position: NDArray) -> str:
    """The directions of some objects at a ``position`` (n, 3), as a short text."""
    length = np.linalg.norm(position, axis=1, keepdims=True)
    scaled = position / np.where(length > 0, length, 1) * np.iinfo(_PACKED).max
    return base64.b64encode(np.rint(scaled).astype(_PACKED).tobytes()).decode()


def _unpacked(text: str) -> NDArray:
    return np.frombuffer(base64.b64decode(text), _PACKED).reshape(-1, 3).astype(float)


def share_one_volume(first: Inputs, second: Inputs) -> bool:
    """Whether the randoms of the ``first`` or of the ``second`` lie mostly among the other's."""
    if not (first.footprint and second.footprint and first.distances and second.distances):
        return False
    near, far = np.transpose([first.distances, second.distances])
    if far.min() - near.max() <= _MOSTLY * (far - near).min():
        return False
    samples = [_unpacked(each.footprint or "") for each in (first, second)]
    if min(map(len, samples)) < FOOTPRINT_OBJECTS:
        return False
    spacings = [np.median(np.sort(cdist(each, each), axis=1)[:, 1]) for each in samples]
    between = cdist(*samples)
    for own, other in [(0, 1), (1, 0)]:
        # Half of the directions inside a footprint are within its median spacing of one of its own.
        inside = 2 * np.mean(between.min(axis=other) <= spacings[other])
        if inside > _MOSTLY and spacings[other] <= _COARSEST * spacings[own]:
            return True
    return False
