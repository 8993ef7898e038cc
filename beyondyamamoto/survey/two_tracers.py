"""The normalisation and shot noise of a power spectrum between two catalogues."""

import numpy as np

from ..estimators.overlap import overlap
from .fkp import Tracer
from .notices import warn


def check_independent(one: Tracer, two: Tracer) -> None:
    """Warn if the tracers have the same objects, whose shot noise is then in the result."""
    for name in one.totals.keys() & two.totals.keys():
        a, b = one.totals[name].summary, two.totals[name].summary
        if a.count == b.count and np.array_equal([a.low, a.high], [b.low, b.high]):
            warn(f"first and second seem to have the same {name}, so power_0 holds their shot noise although "
                 f"attrs['shotnoise'] is 0. Give each tracer its own {name}.")  # fmt: skip


def overlap_share(one: Tracer, two: Tracer) -> float:
    """The integral of n1 n2 over the root of those of n1^2 and n2^2. The mesh's smoothing cancels in this ratio."""
    if one.randoms is None and two.randoms is None:
        return 0.0
    if one.randoms is None or two.randoms is None:
        raise ValueError("only one of first and second has randoms, so there is no normalisation; pass your own as norm=")
    first, second = one.brush.compensate(one.randoms), two.brush.compensate(two.randoms)
    both, own = overlap(first, second), (overlap(first, first), overlap(second, second))
    share = both / (np.sqrt(own[0]) * np.sqrt(own[1])) if min(own) > 0 else 0.0
    if not share > 1e-3:
        raise ValueError(
            "the randoms of first and second do not overlap, or are too sparse to measure the overlap, "
            "so there is no normalisation; pass your own as norm="
        )
    return float(share)
