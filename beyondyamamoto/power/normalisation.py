"""The normalisation A and the shot noise of a power spectrum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..exceptions import warn
from ..grids.overlap import overlap
from .field import Tracer

_AGREEMENT = 0.05  # that nbodykit asks between the data's and the randoms' normalisations
_LEAST_OVERLAP = 1e-3  # below this share, the overlap of two tracers is noise


class Normalisation(NamedTuple):
    """A as the data and as the randoms give it, the A that is used, and the shot noise over it."""

    data: float
    randoms: float
    used: float
    shot_noise: float


def normalise(
    first: Tracer, second: Tracer, same_objects: bool, given: float | None
) -> Normalisation:
    """Find the integral of n1 w1 n2 w2 (eq. 2.6), and the shot noise. Collective.

    Parameters
    ----------
    first, second : Tracer
        The two fields.
    same_objects : bool
        Whether they come from one catalogue, and differ at most in their FKP weights.
    given : float, optional
        The user's own normalisation.
    """
    if given is None:
        _check_agreement(first)
        _check_agreement(second)
    if same_objects:
        data = first.data.sums.norm
        randoms = _randoms_norm(first)
        used = given or randoms or 1.0
        return Normalisation(data, randoms, used, _self_pairs(first) / used)

    _check_independent(first, second)
    share = _overlap_share(first, second) if given is None else np.nan
    data = float(share * np.sqrt(first.data.sums.norm) * np.sqrt(second.data.sums.norm))
    randoms = float(share * np.sqrt(_randoms_norm(first)) * np.sqrt(_randoms_norm(second)))
    return Normalisation(data, randoms, given or randoms or 1.0, 0.0)


def _randoms_norm(tracer: Tracer) -> float:
    return 0.0 if tracer.randoms is None else tracer.alpha * tracer.randoms.sums.norm


def _self_pairs(tracer: Tracer) -> float:
    """The shot noise times the normalisation."""
    if tracer.randoms is None:
        return tracer.data.sums.shot_noise
    alpha = tracer.alpha
    return tracer.data.sums.shot_noise + alpha * (alpha * tracer.randoms.sums.shot_noise)


def _check_agreement(tracer: Tracer) -> None:
    """As nbodykit does, refuse data and randoms whose n(z) or weights disagree."""
    data = tracer.data.sums.norm
    randoms = _randoms_norm(tracer)
    agree = randoms > 0 and abs(data - randoms) <= _AGREEMENT * randoms
    if tracer.randoms is not None and not agree:
        raise ValueError(
            f"the normalisations from the data ({data:.6g}) and from the randoms ({randoms:.6g}) "
            f"must be above 0 and agree to {_AGREEMENT:.0%}. Give both the data's n(z) in the "
            "nbar column and the same FKP weights, or pass norm="
        )


def _check_independent(first: Tracer, second: Tracer) -> None:
    """Warn if the tracers have the same objects, whose shot noise is then in the result."""
    for name in first.species.keys() & second.species.keys():
        one = first.species[name].summary
        two = second.species[name].summary
        if one.count == two.count and np.array_equal([one.low, one.high], [two.low, two.high]):
            warn(
                f"first and second seem to have the same {name}, so power_0 holds their shot "
                f"noise although attrs['shotnoise'] is 0. Give each tracer its own {name}."
            )


def _overlap_share(first: Tracer, second: Tracer) -> float:
    """The integral of n1 n2 over the root of those of n1^2 and n2^2.

    The mesh's smoothing cancels in this ratio.
    """
    if first.randoms_field is None and second.randoms_field is None:
        return 0.0
    if first.randoms_field is None or second.randoms_field is None:
        raise ValueError(
            "only one of first and second has randoms, so there is no normalisation; "
            "pass your own as norm="
        )
    one = first.assignment.compensate(first.randoms_field)
    two = second.assignment.compensate(second.randoms_field)
    own = [overlap(one, one), overlap(two, two)]
    share = overlap(one, two) / np.sqrt(own).prod() if min(own) > 0 else 0.0
    if not share > _LEAST_OVERLAP:
        raise ValueError(
            "the randoms of first and second do not overlap, or are too sparse to measure the "
            "overlap, so there is no normalisation; pass your own as norm="
        )
    return float(share)
