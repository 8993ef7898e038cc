"""What a result records of the catalogues that it was measured from."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..checks import MATRIX_ERROR, ROUNDING, SIGNIFICANT
from ..maths.points import SHAPE_OBJECTS
from ..results.comparing import FOOTPRINT_OBJECTS, packed_directions
from ..results.record import Fingerprint, Inputs, versions
from .summary import CatalogSummary
from .tracer import ShotNoise, Tracer, distinct, shot_noise

_FINGERPRINT_OBJECTS = 20  # enough to show two catalogues that share a tenth of their galaxies

_NOISE_SHELLS = 12  # equally full
_SAME_DISTANCE = 2e-7  # relatively: positions may have been kept in single precision


def input_attrs(
    first: Tracer, second: Tracer, noise: ShotNoise, norm: float | str, known: dict[str, Any]
) -> dict[str, Any]:
    """The attrs ``inputs`` and ``versions``.

    Parameters
    ----------
    first, second : Tracer
        The fields at the two ends of a pair.
    noise : ShotNoise
        Between them.
    norm : float or str
        The user's number, or the name of the method that measured it.
    known : dict
        Any of ``cosmology`` and ``P0``.
    """
    known = {**known, **first.footprint.reader.origin(), **first.data.reader.origin()}
    data = [catalog.summary for catalog in distinct(first.data, second.data)]
    randoms = [first.footprint.summary, second.footprint.summary]
    columns = first.data.columns
    weight_columns = [columns[role].name for role in ("completeness", "fkp") if role in columns]
    formulas = [known[name] for name in ("weight", "fkp_weight") if name in known]
    P0 = known.get("P0")
    sums = [data[0].weight, data[0].weight_squared]
    unweighted = np.allclose(sums, data[0].count, rtol=ROUNDING, atol=0)
    shuffled = list(map(shuffled_share, data, randoms))
    inputs = Inputs(
        data=[_fingerprint(summary) for summary in data],
        norm=norm if isinstance(norm, str) else "given",
        cosmology=known.get("cosmology"),
        relation=randoms[0].relation,
        distances=[randoms[0].r_min, randoms[0].r_max],
        cuts=known.get("cuts"),
        weight_formula=" times ".join(formulas) if "weight" in known else None,
        weight_columns="none" if unweighted else " times ".join(weight_columns),
        P0=None if P0 is None else float(f"{P0:.3g}"),  # it may have been fitted to the weights
        shuffled_randoms=any(shuffled),
        shuffled_share=round(shuffled[0], 3),
        self_pairs=list(noise),
        own_noise=[_own_noise(tracer) for tracer in (first, second)],
        noise_profiles=[_noise_profile(tracer) for tracer in (first, second)],
        footprint=packed_directions(randoms[0].sample.thinned(FOOTPRINT_OBJECTS).position),
    )
    return {"inputs": inputs.state(), "versions": dict(versions())}


def _fingerprint(summary: CatalogSummary) -> Fingerprint:
    keys = summary.sample.thinned(_FINGERPRINT_OBJECTS).key
    bounds = [summary.count - summary.weightless, *summary.low.tolist(), *summary.high.tolist()]
    return Fingerprint(f"{summary.checksum:016x}", [f"{key:016x}" for key in keys.tolist()], bounds)


def _own_noise(tracer: Tracer) -> list[float]:
    total = tracer.alpha * tracer.randoms.summary.weight if tracer.randoms else 0
    return [noise / total / total if total else 0.0 for noise in shot_noise(tracer, tracer)]


def _noise_profile(tracer: Tracer) -> list[list[float]] | None:
    """The errors of velocities grow with distance, which the randoms' weights cannot show."""
    if tracer.momentum is None:
        return None
    position, weight, _ = tracer.momentum.summary.sample
    r = np.linalg.norm(position, axis=1)
    edges = np.unique(np.quantile(r, np.linspace(0, 1, _NOISE_SHELLS + 1)))[1:-1]
    return [edges.tolist(), np.bincount(np.searchsorted(edges, r), weight**2).tolist()]


def shuffled_share(data: CatalogSummary, randoms: CatalogSummary) -> float:
    """The share of the ``randoms`` that have the very distance of one of the ``data``.

    It is below 1 if they also took redshifts from galaxies elsewhere, such as in the other cap.
    It is exactly 0, or 1, if it cannot be told from that.

    Some do so by chance, and all of them do if redshifts were rounded. But then a galaxy has other
    galaxies at its distance just as often. A shuffled random has one more: the one that it copies.
    """
    if data is randoms or not data.r_max - data.r_min > _SAME_DISTANCE * data.r_max:
        return 0.0
    galaxies = np.sort(np.linalg.norm(data.sample.position, axis=1))
    trial = np.sort(np.linalg.norm(randoms.sample.thinned(SHAPE_OBJECTS).position, axis=1))
    at_randoms, at_galaxies = (
        np.searchsorted(galaxies, r * (1 + _SAME_DISTANCE))
        - np.searchsorted(galaxies, r * (1 - _SAME_DISTANCE))
        for r in (trial, galaxies)
    )
    excess = at_randoms.mean() - (at_galaxies.mean() - 1)
    error = np.sqrt(at_randoms.var() / len(trial) + 2 * at_galaxies.var() / len(galaxies))
    sampled = len(galaxies) / (data.count - data.weightless)  # how often the original is at hand
    # With a smaller share than this, the constraint removes less than a matrix's own error.
    if not excess > max(10 * MATRIX_ERROR * sampled, SIGNIFICANT * error):
        return 0.0
    return float(excess / sampled) if sampled - excess > SIGNIFICANT * error else 1.0
