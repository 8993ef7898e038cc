"""Pairwise inverse probabilities (Bianchi & Percival 2017, arXiv:1703.02070) and angular weights.

Each galaxy has a bit for each rerun of the fibre assignment, which says whether it was observed.
With the real survey there are N realizations. If a galaxy is in c_i of them and a pair in c_ij, the
galaxy's own weight holds N / c_i, and the pair should have N / c_ij. That is a factor of
c_i c_j / (N c_ij), which differs much from 1 only for pairs that are close on the sky.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any, Callable, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from scipy.special import comb

from ..checks import SIGNIFICANT, checked_edges, is_integer, positive
from ..maths.jit import compiled
from ..maths.points import bins_of
from ..messages import option, warn
from ..pairs.on_sky import SkySearch, chord_of, squared_chords
from ..pairs.search import Pairs
from ..parallel.collective import add_up, shared_errors, sum_over_ranks
from .adapters import SkyColumns, require_catalog, sky_catalog
from .catalog import Catalog
from .close_pairs import ClosePairs, check_width
from .tracer import Tracer, distinct

NORMALIZATIONS = ("total", "counter")


@dataclass(frozen=True)
class PairWeights:
    """Weights for the pairs of galaxies that fibres miss. Give one as ``pair_weights=``.

    The data's own weights must already hold each galaxy's inverse probability, N / (1 + its number
    of bits that are set). The randoms, the normalisation and the window are unchanged.

    Parameters
    ----------
    bits_column : str or None
        A column of the data with one or more integers for each galaxy, such as DESI's BITWEIGHTS.
        Each bit says whether it was observed in one rerun. With None, there is only ``angular``.
    within : float, default 1
        The angle in degrees, beyond which a pair keeps the product of its two weights.
    angular : (theta_edges, factors), optional
        A further factor in each bin of angle, in degrees, as `angular_factors` gives it. With as
        many angles as factors, it is interpolated in cos θ, as in pycorr. Outside them it is 1.
    normalization : {'total', 'counter'}, default 'total'
        As in pycorr. 'counter', which DESI uses for ξ, also divides a pair's weight by its mean for
        independent galaxies with those two counts of bits.
    realizations : int, optional
        N. By default, one more than the number of bits in the column.
    """

    bits_column: str | None
    within: float = 1.0
    angular: Any = None
    normalization: str = "total"
    realizations: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.bits_column, str) and (self.bits_column or self.angular is None):
            raise TypeError(f"bits_column={self.bits_column!r} must be the name of a column")
        if positive("within", self.within) > np.degrees(np.pi):
            raise ValueError(f"{option('within', self.within)} must be in degrees, up to 180")
        if self.normalization not in NORMALIZATIONS:
            raise ValueError(
                f"{option('normalization', self.normalization)} must be one of {NORMALIZATIONS}"
            )
        count = self.realizations
        if count is not None and not (is_integer(count) and count > 1):
            raise ValueError(f"{option('realizations', count)} must be an integer above 1")
        if self.angular is not None:  # as lists, which can be compared and saved
            object.__setattr__(self, "angular", _checked_angular(self.angular))


def _checked_angular(angular: Any) -> list[list[float]]:
    try:
        angles, factors = (np.array(each, dtype=float) for each in angular)
    except (TypeError, ValueError):
        raise ValueError(f"{option('angular')} must be a pair, (theta_edges, factors)") from None
    angles = checked_edges("angular", angles)
    fits = factors.shape in [angles.shape, angles[1:].shape]
    if not (fits and np.all(np.isfinite(factors) & (factors >= 0))):
        raise ValueError(
            f"{option('angular')} has {len(angles) - 1} bin(s) of angle, and needs a finite factor "
            "of at least 0 for each"
        )
    return [angles.tolist(), factors.tolist()]


def pair_weight_attrs(pair_weights: Any) -> dict[str, Any]:
    """What a result's attrs record of the user's option ``pair_weights``."""
    if pair_weights is None:
        return {}
    if not isinstance(pair_weights, PairWeights):
        raise TypeError(f"pair_weights={pair_weights!r} must be a beyondyamamoto.PairWeights")
    return {"pair_weights": asdict(pair_weights)}


class PairFactors:
    """The factors of some ``options``, between the galaxies of two tracers. Collective.

    Making it reads and checks the bits of ``first`` and ``second``, and gives them those as labels.
    """

    def __init__(self, options: PairWeights, first: Tracer, second: Tracer) -> None:
        self._galaxies = [Tracer(tracer.added, None) for tracer in (first, second)]
        check_width(options.within, first.added, second.added, "within")
        if options.bits_column is not None:
            counts = {_read_bits(tracer, options) for tracer in distinct(first, second)}
            if len(counts) > 1:
                raise ValueError(
                    f"column {options.bits_column!r} has different numbers of bits in the two "
                    "tracers. They must come from the same reruns of the fibre assignment"
                )
            ((self._words, count),) = counts
            options = replace(options, realizations=count)
        self.options = options

    def __call__(self, pairs: Pairs, one: NDArray, two: NDArray) -> NDArray:
        """The factor on each of some ``pairs``, whose ends have the labels ``one`` and ``two``."""
        options, chords = self.options, squared_chords(*pairs.sides)
        factors = np.ones(len(chords))
        if options.bits_column is not None:
            table = _numerators(options.realizations, options.normalization)
            _of_bits(pairs.row1, pairs.row2, one, two, self._words, table, factors)
        if options.angular is not None:
            angles, values = options.angular
            at = np.array([chord_of(angle) for angle in angles]) ** 2  # which is linear in cos
            if len(values) == len(at):
                factors *= np.interp(chords, at, values, left=1, right=1)
            else:
                factors *= np.array([1, *values, 1])[np.searchsorted(at, chords, side="right")]
        return np.where(chords <= chord_of(options.within) ** 2, factors, 1)

    def gain(self, add_up: Callable[..., Any]) -> Any:
        """What these factors add to the galaxies' sum. ``add_up`` is as for `ClosePairs`."""
        first, second = self._galaxies
        close = ClosePairs(
            self.options.within, first, second, add_up, None, lambda *pairs: self(*pairs) - 1
        )
        return close.between(first.data, second.data)


def pair_factors(attrs: dict[str, Any], first: Tracer, second: Tracer) -> PairFactors | None:
    """Those that some ``attrs`` ask for between ``first`` and ``second``, if any."""
    options = attrs.get("pair_weights")
    return PairFactors(PairWeights(**options), first, second) if options else None


@lru_cache(maxsize=4)
def _numerators(realizations: int, normalization: str) -> NDArray:
    """A pair's factor times c_ij, by the number of bits that are set at each end."""
    one, two = np.ogrid[1 : realizations + 1, 1 : realizations + 1]
    numerators = one * two / realizations
    if normalization == "counter":
        # For independent galaxies, the factor's mean is the chance that they ever meet.
        numerators /= 1 - comb(realizations - one, two) / comb(realizations, two)
    return numerators


@compiled
def _bits_set(word: int) -> int:
    count = 0
    while word:  # which the compiler turns into one instruction
        word &= word - 1
        count += 1
    return count


@compiled
def _of_bits(
    row1: NDArray,
    row2: NDArray,
    one: NDArray,
    two: NDArray,
    words: int,
    numerators: NDArray,
    factors: NDArray,
) -> None:
    for n in range(len(factors)):
        first = second = both = 0
        for word in range(one.shape[1] - words, one.shape[1]):
            a, b = np.int64(one[row1[n], word]), np.int64(two[row2[n], word])
            first += _bits_set(a)
            second += _bits_set(b)
            both += _bits_set(a & b)
        factors[n] = numerators[first, second] / (1 + both)


def _read_bits(tracer: Tracer, options: PairWeights) -> tuple[int, int]:
    """Give a ``tracer``'s galaxies their bits. Returns the numbers of words and of realizations."""
    data, column = tracer.data, str(options.bits_column)
    comm, where = data.comm, f"column {column!r} of {data.label}"
    values = data.reader.as_stored(column, "bits_column")
    with shared_errors(comm):
        if values.size and values.dtype.kind not in "iu":
            raise ValueError(
                f"{where} holds {values.dtype}, but bits must be integers: a float cannot keep 64 "
                "of them. Read the column again without converting it"
            )
    width = comm.allreduce(values[:1].nbytes, MPI.MAX)
    in_order = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    as_bytes = np.frombuffer(in_order.tobytes(), np.uint8).reshape(len(values), width)
    words = np.pad(as_bytes, [(0, 0), (0, -width % 4)]).view("<u4")
    tracer.added.bits = words

    # A bit that no galaxy has cannot stand for a rerun.
    count = options.realizations or 8 * width + 1
    ever_set = np.bitwise_or.reduce(comm.allgather(np.bitwise_or.reduce(as_bytes, axis=0)))
    used = int(np.unpackbits(ever_set).sum())
    if used >= count:
        raise ValueError(f"{where} uses {used} bits, too many for {option('realizations', count)}")
    counts = 1.0 + np.unpackbits(np.arange(256, dtype="u1")[:, None], 1).sum(1)[as_bytes].sum(1)
    if used < count - 1 < data.summary.count:
        warn(
            f"Only {used} bits of {where} are ever set, but the pair weights take {count - 1} "
            f"reruns. Check the column, or give {option('realizations', used + 1)}."
        )
    _check_weights(data, count / counts, where)
    return words.shape[1], count


def _check_weights(data: Catalog, inverse: NDArray, where: str) -> None:
    """Warn if the weights of some ``data`` lack the ``inverse`` probabilities, which are ``where``.

    Other weights multiply those, so only the trend of one with the other can tell.
    """
    weight = np.concatenate([weight for _, weight in data.with_completeness()])
    logs = np.log([inverse[weight > 0], weight[weight > 0]])
    count = data.comm.allreduce(logs.shape[1])
    logs -= sum_over_ranks(data.comm, logs.sum(axis=1))[:, None] / max(count, 1)
    (variance, product), (_, own) = sum_over_ranks(data.comm, logs @ logs.T)
    if variance < np.finfo("f4").eps * count or count < 3:
        return
    slope = product / variance
    error = np.sqrt(max(own / variance - slope**2, 0) / (count - 2))
    if abs(slope - 1) > 1 / 3 + SIGNIFICANT * error:  # DESI's division by completeness takes less
        warn(
            f"The weights of {data.label} contradict the bits in {where}. They must hold each "
            "galaxy's inverse probability, N / (1 + its bits that are set), but they go as that "
            f"to the power {slope:.2f}. Put it in column {data.columns['completeness'].name!r}, "
            "in place of any other weight for fibres."
        )


def angular_factors(
    parent: Any,
    fibred: Any,
    theta_edges: ArrayLike,
    pair_weights: PairWeights | None = None,
    *,
    ra: str = "RA",
    dec: str = "DEC",
    weight: str = "Weight",
) -> tuple[NDArray, NDArray]:
    """The parent's pairs over the fibred galaxies', in bins of angle. Every rank takes part.

    Each count is over its total weight of pairs. A bin with no fibred pair gets 1.

    Parameters
    ----------
    parent, fibred : CatalogSource
        All the targets, and those that got a fibre. They need no redshifts.
    theta_edges : array_like, (bins + 1,)
        In degrees.
    pair_weights : PairWeights, optional
        With which the fibred pairs are counted. Give those of the measurement.
    ra, dec, weight : str, default 'RA', 'DEC', 'Weight'
        The columns of both catalogues. The fibred galaxies' weights are as for `PairWeights`.

    Returns
    -------
    theta_edges, factors : ndarray
        What `PairWeights` takes as ``angular``.
    """
    edges = checked_edges("theta_edges", theta_edges)
    chords = np.array([chord_of(angle) for angle in edges])
    names, tracers = SkyColumns(ra, dec, weight=weight), []
    for source, label in [(parent, "the parent catalogue"), (fibred, "the fibred catalogue")]:
        require_catalog(source, label, getattr(parent, "comm", MPI.COMM_WORLD))
        tracers.append(Tracer(sky_catalog(source, label, names, None), None))
        check_width(edges[-1], tracers[-1].data, tracers[-1].data, "theta_edges")
    factors = pair_factors(pair_weight_attrs(pair_weights), tracers[1], tracers[1])

    def share_of_pairs(search: SkySearch, catalog: Catalog, _: Catalog) -> NDArray:
        def add(parts: Sequence[int], sums: NDArray) -> None:
            for pairs in search.batches(parts):  # on the unit sphere, a separation is a chord
                sums += np.bincount(bins_of(pairs.separation, chords), pairs.weight, len(sums))

        total = catalog.summary.weight**2 - catalog.summary.weight_squared
        return add_up(catalog.comm, [len(edges) + 1], add, search.parts)[1:-1] / total

    wanted, found = (
        ClosePairs(edges[-1], each, each, share_of_pairs, None, own).between(each.data, each.data)
        for each, own in zip(tracers, (None, factors))
    )
    return edges, np.divide(wanted, found, out=np.ones(len(found)), where=found > 0)
