"""The normalisation A and the shot noise of a power spectrum."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..messages import named, option, warn
from ..survey.mesh_norm import Objects, Pairing, mesh_norm
from ..survey.overlap import ACCURACY, Overlap, overlap, overlap_remedy
from ..survey.shared_objects import may_share_objects, shared_weight
from .field import Tracer
from .species import Species

_AGREEMENT = 0.05  # that nbodykit asks between the data's and the randoms' normalisations
_LOOSE_AGREEMENT = 0.25  # the 6dF Galaxy Survey's column of densities is 15% from its mask's
_LEAST_OVERLAP = 1e-3  # below this share, two tracers only touch
# An overlap that may be off by more than this share has not been found. Between tracers that only
# touch, what is left of it falls by 45% from one radius to the next.
_NO_OVERLAP = 0.25
# An n(z) that differs from the objects' own density by less passes unremarked. Holes in the mask
# that are too small to count in a survey's area make a difference of several percent.
_SAME_DENSITY = 0.1
_SAME_NOISE = 0.01
_NEGATIVE_SHARE = 0.005  # of the normalisation, that a negative n(z) may take away unremarked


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
        own = randoms_overlap(tracer.randoms, other.randoms)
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
    if not tracer.data.with_nbar:
        return Norms(np.nan, np.nan)
    randoms = 0.0 if tracer.randoms is None else tracer.alpha * tracer.randoms.sums.norm
    return Norms(tracer.data.sums.norm, randoms)


def randoms_overlap(first: Species, second: Species, rough: bool = False) -> Overlap:
    """The `overlap` of the randoms ``first`` and ``second``, which a cache keeps. Collective."""
    measure = partial(overlap, first.reader.comm, first.summary, second.summary, rough)
    return first.kept.get(("overlap", second.summary.checksum, rough), measure)


def effective_redshift(first: Tracer, second: Tracer, same_objects: bool) -> float:
    """The mean redshift with weight n1 w1 n2 w2, or NaN if it is not known. Collective.

    ``same_objects`` says whether the tracers ``first`` and ``second`` come from one catalogue.
    """
    if first.randoms is None or second.randoms is None or not first.randoms.summary.relation:
        return np.nan
    sums = first.randoms.sums
    if same_objects and sums.norm > 0 and np.isfinite(sums.redshift):
        return sums.redshift / sums.norm
    return randoms_overlap(first.randoms, second.randoms).redshift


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
        own = randoms_overlap(randoms, other.randoms, rough)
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
    species = tracer.randoms or tracer.data
    if abs(species.sums.negative_norm) > _NEGATIVE_SHARE * abs(species.sums.norm):
        warn(
            f"Column {species.mesh.nbar!r} of {species.label} is below 0 for enough objects to "
            f"change the normalisation. Correct n(z), or pass {option('norm')}."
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


def _overlap_share(first: Species, second: Species) -> float:
    """The integral of n1 n2 over the root of those of n1^2 and n2^2."""
    both = randoms_overlap(first, second)
    own = [randoms_overlap(species, species) for species in (first, second)]
    uncertainty = np.linalg.norm([both.uncertainty, *(each.uncertainty / 2 for each in own)])
    share = 0.0
    if uncertainty < _NO_OVERLAP:
        share = abs(both.value) / np.sqrt([each.value for each in own]).prod()
    if not share > _LEAST_OVERLAP:
        raise ValueError(
            "the randoms of first and second do not overlap, or only touch, or are too sparse to "
            f"measure the overlap, so there is no normalisation; pass your own as {option('norm')}"
        )
    if uncertainty > ACCURACY:
        warn(
            f"The overlap of first and second, and so the normalisation, may be off by "
            f"{uncertainty:.0%}: the randoms are sparse beside the thickness of the region that "
            f"they share. {overlap_remedy(first.summary, second.summary)}"
        )
    return float(share)


def norm_on_mesh(first: Tracer, second: Tracer) -> float:
    """DESI's normalisation for the tracers ``first`` and ``second``, or one. Collective."""
    pairings = []
    for one, other in [(first, first)] if second is first else [(first, second), (second, first)]:
        if other.randoms is None:
            raise ValueError(
                f"{option('norm', 'mesh')} needs randoms; pass a number as {option('norm')}, or "
                "omit it"
            )
        data, randoms = (Objects(each.summary, each.points) for each in (one.data, other.randoms))
        pairings.append(Pairing(data, randoms, other.alpha, other.randoms.kept))
    return mesh_norm(first.data.reader.comm, pairings)


class SelfPairs(NamedTuple):
    """The shot noise times the normalisation, from the data and from the subtracted randoms."""

    data: float
    randoms: float


def self_pairs(first: Tracer, second: Tracer, same_objects: bool) -> SelfPairs:
    """The sum of w1 w2 over the objects in both fields. Collective.

    Parameters
    ----------
    first, second : Tracer
        The two fields.
    same_objects : bool
        Whether they come from one catalogue, and differ at most in their FKP weights.
    """

    def in_both(one: Species, two: Species) -> float:
        if same_objects:
            return one.sums.shot_noise
        if not may_share_objects(one.summary, two.summary):
            return 0.0
        return shared_weight(one.reader.comm, one.points(), two.points())

    of_data = in_both(first.data, second.data)
    if first.subtracted is None or second.subtracted is None:
        return SelfPairs(of_data, 0.0)
    of_randoms = in_both(first.subtracted, second.subtracted)
    return SelfPairs(of_data, first.subtracted_alpha * (second.subtracted_alpha * of_randoms))


def field_noise(first: Tracer, second: Tracer, nominal: SelfPairs) -> SelfPairs:
    """The self-pairs of the painted fields ``first`` and ``second`` of one catalogue. Collective.

    nbodykit's sums, ``nominal``, leave out the column of values, and take each row as an object.
    """

    def in_field(one: Species, two: Species, parents: float, scale: float) -> float:
        if not (one.has_values or two.has_values):
            return parents * one.summary.repeats
        if two is one:
            return scale * one.summary.weight_squared * one.summary.repeats
        return scale * shared_weight(one.reader.comm, one.points(), two.points())

    data = in_field(first.data, second.data, nominal.data, 1)
    if first.subtracted is None or second.subtracted is None:
        return SelfPairs(data, 0.0)
    scale = first.subtracted_alpha * second.subtracted_alpha
    return SelfPairs(data, in_field(first.subtracted, second.subtracted, nominal.randoms, scale))


def check_values(tracer: Tracer, factor: float) -> None:
    """Warn if a ``tracer``'s values make its field's shot noise a ``factor`` times nbodykit's."""
    with_values = [each for each in (tracer.data, tracer.subtracted) if each and each.has_values]
    if with_values and abs(factor - 1) > _SAME_NOISE:
        mesh = tracer.data.mesh
        warn(
            f"As in nbodykit, attrs['shotnoise'] leaves out the column {mesh.value!r} of "
            f"{with_values[0].label}. The field's own shot noise is {factor:.4g} times that. A "
            "matrix's offset holds the difference, and a covariance has the field's own. To have "
            f"it in attrs['shotnoise'] and the norm, multiply it into {mesh.fkp_weight!r} instead."
        )
