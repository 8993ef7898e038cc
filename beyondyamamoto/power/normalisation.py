"""The normalisation A of a power spectrum, and the shot noise that it reports."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..checks import NOTICEABLE
from ..messages import named, option, warn
from ..survey.catalog import Catalog
from ..survey.overlap import NORM_ACCURACY, overlap_remedy
from ..survey.summary import filled_volume
from ..survey.tracer import ShotNoise, Tracer, distinct

_AGREEMENT = 0.05  # that nbodykit asks between the data's and the randoms' normalisations
_LOOSE_AGREEMENT = 0.25  # the 6dF Galaxy Survey's column of densities is 15% from its mask's
_LEAST_OVERLAP = 1e-3  # below this share, two tracers only touch
# An overlap that may be off by more than this share has not been found. Between tracers that only
# touch, what is left of it falls by 45% from one radius to the next.
_NO_OVERLAP = 0.25
# An n(z) that differs from the objects' own density by less passes unremarked. Holes in the mask
# that are too small to count in a survey's area make a difference of several percent.
_SAME_DENSITY = 0.1


class Norms(NamedTuple):
    """The integral of n1 w1 n2 w2 (eq. 2.6), as the data give it and as the randoms do."""

    data: float
    randoms: float

    def agree(self, share: float = _AGREEMENT) -> bool:
        """Whether the two are above 0, and differ by at most this ``share``."""
        return self.randoms > 0 and abs(self.data - self.randoms) <= share * self.randoms


def check_agreement(norms: Norms, tracer: Tracer, other: Tracer) -> None:
    """As nbodykit does, refuse ``norms`` that show a ``tracer``'s n(z) or weights to disagree.

    The randoms' is the one that is used. So if their own pairs bear it out, the data's may differ
    by more: it scatters with the clustering, and may come from another model of the density.
    ``other`` is the second field. Collective.
    """
    if norms.agree():
        return
    if norms.agree(_LOOSE_AGREEMENT) and tracer.randoms and other.randoms:
        own = tracer.randoms.overlap(other.randoms)
        measured = Norms(tracer.alpha * other.alpha * own.value, norms.randoms)
        if own.uncertainty < _AGREEMENT and measured.agree():
            return
    raise ValueError(
        f"the normalisations from the data ({norms.data:.6g}) and from the randoms "
        f"({norms.randoms:.6g}) must be above 0 and agree to {_AGREEMENT:.0%}. Give both "
        "the data's n(z) in the nbar column and the same FKP weights, or pass "
        f"{option('norm')}"
    )


def own_norms(tracer: Tracer) -> Norms:
    """nbodykit's sums over n(z) for one ``tracer``. Without randoms, theirs is 0."""
    if "nbar" not in tracer.data.columns:
        return Norms(np.nan, np.nan)
    randoms = 0.0 if tracer.randoms is None else tracer.alpha * tracer.randoms.sums.norm
    return Norms(tracer.data.sums.norm, randoms)


def effective_redshift(first: Tracer, second: Tracer, same_objects: bool) -> float:
    """The mean redshift with weight n1 w1 n2 w2, or NaN if it is not known. Collective.

    ``same_objects`` says whether the tracers ``first`` and ``second`` come from one catalogue.
    """
    if first.randoms is None or second.randoms is None or not first.randoms.summary.relation:
        return np.nan
    sums = first.randoms.sums
    if same_objects and sums.norm > 0 and np.isfinite(sums.redshift):
        return sums.redshift / sums.norm
    return first.randoms.overlap(second.randoms).redshift


def check_density(tracer: Tracer, other: Tracer) -> None:
    """Warn if the n(z) of a ``tracer`` is not that of its objects, or below 0. Collective.

    ``other`` has the same objects, with the FKP weights of the other field.
    """
    _check_sign(tracer)
    randoms = tracer.randoms
    if randoms is None or other.randoms is None:
        return
    if randoms.has_values:
        return  # a column of values weights the field, so it is not a density
    for rough in (True, False):  # the quick estimate settles most cases
        own = randoms.overlap(other.randoms, rough)
        share = tracer.alpha * own.value / randoms.sums.norm
        allowed = _SAME_DENSITY - own.uncertainty if rough else _SAME_DENSITY + own.uncertainty
        if abs(share - 1) < allowed or (not rough and own.uncertainty > _NO_OVERLAP):
            return
    warn(
        f"The n(z) given for {randoms.label} is {1 / share:.2f} times the density of the weighted "
        f"objects themselves, so the power is {abs(share - 1):.0%} too "
        f"{'low' if share < 1 else 'high'}, unless it is modelled through "
        f"{named('window_matrix')}. A published n(z) may be that of a complete survey. Give the "
        f"weighted objects' own density, such as DESI's NX, or use {option('norm', 'mesh')}."
    )


def _check_sign(tracer: Tracer) -> None:
    randoms = tracer.footprint
    if abs(randoms.sums.negative_norm) > NOTICEABLE / 2 * abs(randoms.sums.norm):
        warn(
            f"Column {randoms.columns['nbar'].name!r} of {randoms.label} is below 0 for enough "
            f"objects to change the normalisation. Correct n(z), or pass {option('norm')}."
        )


def cross_norms(first: Tracer, second: Tracer) -> Norms:
    """The normalisation between the separate tracers ``first`` and ``second``. Collective.

    It is the geometric mean of their own, times the share by which their randoms overlap.
    """
    if first.randoms is None and second.randoms is None:
        return Norms(0.0, 0.0)
    if first.randoms is None or second.randoms is None:
        raise ValueError(
            "only one of first and second has randoms, so there is no normalisation; "
            f"pass your own as {option('norm')}"
        )
    for tracer in (first, second):
        check_agreement(own_norms(tracer), tracer, tracer)
    share = _overlap_share(first.randoms, second.randoms)
    return Norms(*(share * np.sqrt(own_norms(first)) * np.sqrt(own_norms(second))).tolist())


def _overlap_share(first: Catalog, second: Catalog) -> float:
    """The integral of n1 n2 over the root of those of n1^2 and n2^2."""
    both = first.overlap(second)
    own = [each.overlap(each) for each in (first, second)]
    uncertainty = np.linalg.norm([both.uncertainty, *(each.uncertainty / 2 for each in own)])
    share = 0.0
    if uncertainty < _NO_OVERLAP:
        share = abs(both.value) / np.sqrt([each.value for each in own]).prod()
    if not share > _LEAST_OVERLAP:
        raise ValueError(
            "the randoms of first and second do not overlap, or only touch, or are too sparse to "
            f"measure the overlap, so there is no normalisation; pass your own as {option('norm')}"
        )
    if uncertainty > NORM_ACCURACY:
        warn(
            f"The overlap of first and second, and so the normalisation, may be off by "
            f"{uncertainty:.0%}: the randoms are sparse beside the thickness of the region that "
            f"they share. {overlap_remedy(first.summary, second.summary)}"
        )
    return float(share)


def reported_noise(first: Tracer, second: Tracer, own: ShotNoise) -> float:
    """nbodykit's shot noise times A, for the fields ``first`` and ``second`` of one catalogue.

    It takes each row as an object, and leaves out the column of values. That brings a warning if
    the fields' ``own`` noise then differs.
    """
    reported = first.data.sums.shot_noise
    if first.subtracted is not None:
        alphas = (first.subtracted_alpha, second.subtracted_alpha)
        reported += alphas[0] * (alphas[1] * first.subtracted.sums.shot_noise)
    with_values = [each for each in distinct(first.data, first.subtracted) if each.has_values]
    if with_values and reported and abs(own.total / reported - 1) > NOTICEABLE:
        columns = first.data.columns
        warn(
            f"As in nbodykit, attrs['shotnoise'] leaves out the column {columns['value'].name!r} "
            f"of {with_values[0].label}. The field's own shot noise is {own.total / reported:.4g} "
            "times that. A matrix's offset holds the difference, and a covariance has the field's "
            "own. To have it in attrs['shotnoise'] and the norm, multiply it into "
            f"{columns['fkp'].name!r} instead."
        )
    return reported


def effective_volume(tracer: Tracer) -> float:
    """The integral of n^2 w^2, squared, over that of n^4 w^4, for a ``tracer``, in (Mpc/h)^3.

    Where there is no n(z), the volume that the objects fill stands in.
    """
    sums = tracer.data.sums
    if 0 < sums.norm_squared < np.inf:
        return sums.norm / sums.norm_squared * sums.norm
    return filled_volume(tracer.footprint.summary.sample)
