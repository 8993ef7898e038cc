"""The series in separable form: which weighted fields to transform, and how to pair them.

Each row of a table is one multipole of one term,

    (2l+1) L_l(k.n) = 4 pi sum_m Y_lm(k) sum_ab C_mab u_a(r1) u_b(r2),    u = r^power Y_JM.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .bipolar import Reduced, bipolar_norm, bisector_term, shift_term
from .harmonics import real_gaunt


class Harmonic(NamedTuple):
    """The weight r^power Y_{degree, m}."""

    power: int
    degree: int
    m: int


@dataclass(frozen=True)
class Table:
    """A sparse C, sorted so that each product of two transforms is formed once."""

    ells: NDArray  # (rows,) the multipole of each row
    starts: NDArray  # (rows + 1,) each row's first slot; it has one slot for each m
    products: NDArray  # (n, 4) a, b, parity of l, and the end of this product's entries
    slots: NDArray  # (entries,)
    values: NDArray  # (entries,)

    @classmethod
    def build(cls, ells: list[int], entries: dict[tuple[int, int, int, int], float]) -> "Table":
        """From {(a, b, row, l + m): C}."""
        starts = np.cumsum([0] + [2 * ell + 1 for ell in ells])
        kept = sorted((a, b, ells[row] % 2, starts[row] + m, c) for (a, b, row, m), c in entries.items() if abs(c) > 1e-13)
        ends = {entry[:3]: end for end, entry in enumerate(kept, 1)}
        products = np.array([(*key, end) for key, end in ends.items()], dtype=int).reshape(-1, 4)
        slots, values = np.array([e[3] for e in kept], dtype=int), np.array([e[4] for e in kept], dtype=float)
        return cls(np.array(ells, dtype=int), starts, products, slots, values)


@dataclass(frozen=True)
class Stage:
    """Transforms that must be in memory together, and what they add to the result."""

    transforms: list[tuple[int, Harmonic]]  # (0 for the first field or 1 for the second, weight)
    table: Table
    mixing: NDArray  # (terms, poles, rows): each row's share in each term and multipole


def expand(ell: int, reduced: Reduced) -> Iterator[tuple[int, int, int, int, int, float]]:
    """(l + m, J1, M1, J2, M2, coefficient) of a bipolar sum, in real harmonics, times 4 pi."""
    for (j1, j2), c in reduced.items():
        table = real_gaunt(ell, j1, j2) * (4 * np.pi * c / bipolar_norm(ell, j1, j2))
        where = np.nonzero(table)
        for m, m1, m2, value in zip(*(index.tolist() for index in where), table[where].tolist(), strict=True):
            yield m, j1, m1 - j1, j2, m2 - j2, value


def _stage(rows: list[tuple[int, Reduced]], power: int, symmetrise: bool, cross: bool, mixing: NDArray) -> Stage:
    """The stage for rows (l, c) of the form (r2/r1)^power sum c S^{J1 J2}(r2, r1)."""
    index: dict[tuple[int, Harmonic], int] = {}
    entries: dict[tuple[int, int, int, int], float] = defaultdict(float)
    for row, (ell, reduced) in enumerate(rows):
        if ell % 2 and symmetrise and not cross:
            continue  # a symmetric line of sight gives one field no odd multipoles
        for m, j1, m1, j2, m2, value in expand(ell, reduced):
            near, far = Harmonic(-power, j2, m2), Harmonic(power, j1, m1)
            for u1, u2 in [(near, far), (far, near)][: 1 + symmetrise]:
                a, b = index.setdefault((0, u1), len(index)), index.setdefault((int(cross), u2), len(index))
                sign = (-1) ** ell if a > b else 1  # swapping two transforms conjugates their product
                entries[min(a, b), max(a, b), row, m] += sign * value / (1 + symmetrise)
    return Stage(list(index), Table.build([ell for ell, _ in rows], entries), mixing)


@cache
def stages(los: str, order: int, poles: tuple[int, ...], cross: bool) -> list[Stage]:
    """The stages that give terms 0 .. ``order`` of ``poles``, all of which are above 0."""
    count = len(poles)
    if los == "midpoint":
        # T_alpha = 2^-alpha sum_j C(alpha-1, j-1) S_j, and each S_j has transforms of its own.
        result = []
        for j in range(order + 1):
            share = [comb(alpha - 1, j - 1) / 2**alpha if alpha and j else float(alpha == j) for alpha in range(order + 1)]
            rows = [(ell, shift_term(ell, j)) for ell in poles]
            result.append(_stage(rows, j, True, cross, np.multiply.outer(share, np.eye(count))))
        return result
    if los == "bisector":
        rows = [(ell, bisector_term(ell, beta)) for beta in range(order + 1) for ell in poles]
        return [_stage(rows, 0, True, cross, np.eye(len(rows)).reshape(order + 1, count, len(rows)))]
    return [_stage([(ell, {(ell, 0): 1.0})], 0, False, cross, np.eye(count)[None, :, [i]]) for i, ell in enumerate(poles)]
