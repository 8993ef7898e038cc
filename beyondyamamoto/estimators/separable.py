"""Power spectrum series on the user's own mesh: one engine for every line of sight."""

import numpy as np
from numpy.typing import NDArray

from ..grids.field import Field
from ..grids.modes import Modes
from ..grids.weights import harmonic
from ..maths.couplings import Table, stages


def monopoles(modes: Modes, first: Field, second: Field) -> NDArray:
    """The mean in each bin of F1 conj(F2), |F1|^2 and |F2|^2."""
    last = int(second is not first)
    spectra = modes.allocate(last + 1)
    for slot, field in enumerate([first, second][: last + 1]):
        modes.store(spectra, slot, field)
    pairs = [(0, last), (0, 0), (last, last)]
    return modes.contract(spectra, Table.build([0] * 3, {(*pair, i, 0): np.sqrt(4 * np.pi) for i, pair in enumerate(pairs)}))


def series_terms(modes: Modes, first: Field, second: Field, los: str, order: int, poles: tuple[int, ...]) -> NDArray:
    """(2l+1) times the mean over each bin's modes of sum w1 w2 exp(i k.(r2 - r1)) T(k, r1, r2).

    T is each term of the series for L_l(k.n), and every l is above 0. The result is
    (terms, poles, bins), and holds the imaginary part for odd l.
    """
    plan = stages(los, order, poles, second is not first)
    spectra = modes.allocate(max(len(stage.transforms) for stage in plan))
    unit, inner = max(first.outer, second.outer), min(first.inner, second.inner)
    terms = 0.0
    for stage in plan:
        for slot, (which, weight) in enumerate(stage.transforms):
            field = second if which else first
            # Inverse powers of r would blow up the ripples that interlacing leaves around the observer.
            modes.store(spectra, slot, field, harmonic(field, weight, unit, inner if weight.power else 0.0))
        terms = terms + stage.mixing @ modes.contract(spectra, stage.table)
    return np.asarray(terms)
