"""Taking the pairs that are close on the sky out of every count of a correlation function."""

from __future__ import annotations

from functools import partial

from ..results.landy_szalay import LandySzalay
from ..results.pair_counts import FourCounts, PairCount
from ..survey.cache import CacheEntry
from ..survey.sky import SkyCatalog
from ..survey.theta_cut import End, ThetaCut
from .counted_sums import binned_sums
from .plan import Catalogs


def with_theta_cut(
    estimate: LandySzalay,
    degrees: float,
    catalogs: Catalogs,
    subtracted: Catalogs,
    entries: dict[SkyCatalog, CacheEntry],
) -> LandySzalay:
    """An estimate without the pairs that a cut removes. They are counted one by one. Collective.

    Parameters
    ----------
    estimate : LandySzalay
        Of all the pairs.
    degrees : float
        The cut.
    catalogs, subtracted : Catalogs
        The objects, and the same with any shifted randoms.
    entries : dict
        Where to keep what is made from each of the unshifted randoms.
    """
    bins = estimate.bins
    comm = catalogs.randoms1.comm
    cut = ThetaCut(comm, degrees, catalogs.randoms1.summary, catalogs.randoms2.summary)
    ends = {
        each: End(each.summary, each.chunks, entries.get(each)) for each in (*catalogs, *subtracted)
    }

    def less(count: PairCount, first: SkyCatalog, second: SkyCatalog) -> PairCount:
        poles = bins.window_poles[: count.sums.multipoles.shape[1]]
        add_up = partial(binned_sums, comm, bins, bins.edges, poles, second is first)
        name = (bins.method, bins.edges.tobytes(), bins.wedges, poles, bins.cross)
        return count.less(cut.summed(ends[first], ends[second], add_up, name))

    counts = estimate.counts
    randoms = less(estimate.randoms, catalogs.randoms1, catalogs.randoms2)
    if not estimate.has_data:
        return LandySzalay(bins, counts.map(lambda _: randoms), randoms, estimate.norm)
    data1, randoms1, data2, randoms2 = subtracted
    DR = less(counts.DR, data1, randoms2)
    RD = less(counts.RD, randoms1, data2) if bins.cross else DR
    RR = less(counts.RR, randoms1, randoms2) if estimate.shifted else randoms
    counts = FourCounts(less(counts.DD, data1, data2), DR, RD, RR)
    return LandySzalay(bins, counts, randoms, estimate.norm)
