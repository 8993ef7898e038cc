"""The linear correlation function in redshift space, at any opening angle.

Each end's field is b delta + f (d^2/dr^2 + (alpha/r) d/dr) nabla^-2 delta. Then::

    xi = sum of amplitude * shape(r1, r2, Delta) * int dk k^(2-n) P(k) j_L(k Delta) / (2 pi^2)

Each shape depends only on the pair's triangle, and each amplitude is a product of the ends'
parameters, so one pass over a survey's pairs serves every b, f and alpha.

The parameters may be functions of distance. Each of `TERMS` has one factor from each end: D b, D f
or D f alpha. We write each factor in a few basis functions, and make a matrix once for each product
of those. New parameters that lie in the same basis then only weight those matrices anew, which
takes milliseconds where a constraint's sums would take many seconds.
"""

from __future__ import annotations

from numbers import Real
from typing import Any, Callable, Dict, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray

from ..checks import ROUNDING, SINGLE_ROUNDING
from ..maths.jit import compiled
from ..maths.points import TABLE_POINTS
from ..messages import option
from ..survey.selection import Selection
from .multipoles import PowerBins, bessel_transform

Factors = Dict[str, NDArray]  # for 'bias', 'growth' and 'doppler', some functions: (n, distances)

LONGEST_PAIR = 2e4  # Mpc/h, the diameter of the observable universe
_DISTANCES = TABLE_POINTS // 2  # at which the parameters are taken anew in every call
_MOST_BIAS_FUNCTIONS = 5  # to which a basis may grow, as new shapes of the bias come


class Term(NamedTuple):
    """What each end gives a term's amplitude, and the term's L and n.

    'bias' stands for b, 'growth' for f, and 'doppler' for f alpha.
    """

    first: str
    second: str
    L: int
    n: int


# In the order of the rows of term_shapes.
TERMS = (
    Term("bias", "bias", L=0, n=0),
    Term("growth", "bias", L=0, n=0),
    Term("growth", "bias", L=2, n=0),
    Term("bias", "growth", L=0, n=0),
    Term("bias", "growth", L=2, n=0),
    Term("growth", "growth", L=0, n=0),
    Term("growth", "growth", L=2, n=0),
    Term("growth", "growth", L=4, n=0),
    Term("doppler", "bias", L=1, n=1),
    Term("bias", "doppler", L=1, n=1),
    Term("doppler", "growth", L=1, n=1),
    Term("doppler", "growth", L=3, n=1),
    Term("growth", "doppler", L=1, n=1),
    Term("growth", "doppler", L=3, n=1),
    Term("doppler", "doppler", L=0, n=2),
    Term("doppler", "doppler", L=2, n=2),
)
_TERM_COUNT = len(TERMS)


@compiled
def term_shapes(r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
    """The shape of each of `TERMS`, for triangles with the sides ``r1``, ``r2``, ``separation``.

    Returns
    -------
    ndarray, (n, terms)
    """
    shapes = np.empty((len(r1), _TERM_COUNT))
    for i in range(len(r1)):
        # The cosines between the separation and each end, and between the ends.
        squares = (r2[i] - r1[i]) * (r2[i] + r1[i])
        m1 = (squares - separation[i] ** 2) / (2 * r1[i] * separation[i])
        m2 = (squares + separation[i] ** 2) / (2 * r2[i] * separation[i])
        c = (r1[i] ** 2 + r2[i] ** 2 - separation[i] ** 2) / (2 * r1[i] * r2[i])
        g1 = 1 / r1[i]
        g2 = 1 / r2[i]
        p = 1 + 2 * c * c
        q = m1 * m1 + m2 * m2 + 4 * c * m1 * m2
        t1 = (m1 + 2 * c * m2) / 5
        t2 = (m2 + 2 * c * m1) / 5
        row = (
            1.0,
            1 / 3,
            1 / 3 - m1 * m1,
            1 / 3,
            1 / 3 - m2 * m2,
            p / 15,
            2 * p / 21 - q / 7,
            p / 35 - q / 7 + m1 * m1 * m2 * m2,
            -g1 * m1,
            g2 * m2,
            -g1 * t1,
            -g1 * (t1 - m1 * m2 * m2),
            g2 * t2,
            g2 * (t2 - m1 * m1 * m2),
            g1 * g2 * c / 3,
            g1 * g2 * (c / 3 - m1 * m2),
        )
        for term in range(_TERM_COUNT):
            shapes[i, term] = row[term]
    return shapes


class LinearShapes:
    """The terms of linear theory, for every product of two ends' basis functions.

    Parameters
    ----------
    distances : sequence of ndarray
        For each end, the equally spaced distances in Mpc/h at which its functions are given.
    bases : sequence of dict
        For each end, the orthonormal functions of each factor. The first of the bias is 1.
    """

    # Pairs come in a random order, and for one tracer the terms add up to a symmetric whole.
    symmetric = True

    def __init__(self, distances: Sequence[NDArray], bases: Sequence[Factors]) -> None:
        self.distances = distances
        self.bases = bases
        self._tables = [np.concatenate(list(basis.values())).T.copy() for basis in bases]
        self._constant = all(np.all(table == 1) for table in self._tables)
        first, second = (
            np.repeat(list(basis), [len(each) for each in basis.values()]) for basis in bases
        )
        self.products = np.array(
            [
                (number, i, j)
                for number, term in enumerate(TERMS)
                for i in np.flatnonzero(first == term.first)
                for j in np.flatnonzero(second == term.second)
            ]
        )
        self.count = len(self.products)

    def __call__(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """The shapes for triangles with the sides ``r1``, ``r2``, ``separation``: (shapes, n)."""
        terms = term_shapes(r1, r2, separation)
        if self._constant:
            return terms.T
        first, second = (
            _interpolated(table, (r - nodes[0]) / (nodes[1] - nodes[0]))
            for table, r, nodes in zip(self._tables, (r1, r2), self.distances)
        )
        return _products(terms, first, second, self.products).T


class LinearBins(PowerBins):
    """The real-space linear P(k), constant within each bin, with some `LinearShapes`."""

    @property
    def orders(self) -> Sequence[tuple[int, int]]:
        return [(TERMS[term].L, TERMS[term].n) for term in self.shapes.products[:, 0]]


class LinearField:
    """The arguments of ``linear_matrix``, checked, for a theory with so many ``bins``.

    ``given`` has all but ``scale_dependent``, by name. ``velocities`` says which ends are those.
    """

    def __init__(
        self, given: dict[str, Any], scale_dependent: Any, bins: int, velocities: Sequence[bool]
    ) -> None:
        given, self._velocities = dict(given), velocities
        if not any(velocities):
            del given["hubble"]
        self.shape = np.zeros(bins)
        if scale_dependent is not None:
            given["scale_dependent_bias"], self.shape = _amplitude_and_shape(scale_dependent, bins)
        self.parameters = {name: for_each_end(name, value) for name, value in given.items()}

    def attrs(self) -> dict[str, Any]:
        """What a matrix records of them."""
        return {
            name: ["a function of distance" if callable(value) else value for value in values]
            for name, values in self.parameters.items()
        }

    def expanded(
        self, ends: tuple[Selection, Selection], earlier: list[LinearShapes]
    ) -> tuple[LinearShapes, NDArray]:
        """Shapes that can describe the field, and the amplitude of each: (shapes, theory bins).

        They are some ``earlier`` ones if possible, and are otherwise added to that list. ``ends``
        are the selections of the two tracers.
        """
        distances = [_distances(end) for end in ends]
        factors, needed = zip(*(self._factors(end, r) for end, r in enumerate(distances)))
        shapes = _shapes_for(distances, needed, earlier)
        coefficients = []
        for basis, values in zip(shapes.bases, factors):
            # The second function of the bias is its scale-dependent part.
            by_bin = np.array([np.ones(len(self.shape)), self.shape])
            parts = [
                basis[name] @ values[name].T @ by_bin[: len(values[name])] / _DISTANCES
                for name in basis
            ]
            coefficients.append(np.concatenate(parts))
        _, first, second = shapes.products.T
        return shapes, coefficients[0][first] * coefficients[1][second]

    def _factors(self, end: int, r: NDArray) -> tuple[Factors, Factors]:
        """One end's factors at the distances ``r``, and the same with every number set to 1."""
        values = {name: _at(name, each[end], r) for name, each in self.parameters.items()}
        units = {
            name: values[name] if callable(each[end]) else np.ones(len(r))
            for name, each in self.parameters.items()
        }

        def factors(of: dict[str, NDArray]) -> Factors:
            biases = [of[name] for name in ("bias", "scale_dependent_bias") if name in of]
            rate = (of["growth"] * of["growth_rate"])[None]
            if self._velocities[end]:
                # v = -D aH f d/dr of the potential, which is the Doppler term with alpha = -aH r.
                none = 0 * np.array(biases)
                return {"bias": none, "growth": 0 * rate, "doppler": -rate * of["hubble"] * r}
            bias = of["growth"] * np.array(biases)
            return {"bias": bias, "growth": rate, "doppler": rate * of["alpha"]}

        return factors(values), factors(units)

    def correlation(self, edges: NDArray, power: NDArray) -> Callable[..., NDArray]:
        """xi as a function of a triangle's sides, for a ``power`` in the bins between ``edges``."""
        # The scale-dependent part of the bias enters at neither end, at one, or at both.
        spectra = power * self.shape ** np.arange(3 if self.shape.any() else 1)[:, None]
        orders = {(term.L, term.n) for term in TERMS}
        radial = {
            (L, n): [bessel_transform(edges, each, L, n, LONGEST_PAIR) for each in spectra]
            for L, n in orders
        }

        def linear_correlation(r1: Any, r2: Any, separation: Any) -> NDArray:
            sides = np.broadcast_arrays(r1, r2, separation)
            r1, r2, s = (np.array(side, float).ravel() for side in sides)
            r1, r2, s = (np.maximum(side, ROUNDING * np.maximum(r1, r2)) for side in (r1, r2, s))
            first, second = (self._factors(end, r)[0] for end, r in enumerate((r1, r2)))
            xi = {order: [np.interp(s, *each) for each in radial[order]] for order in orders}
            total = np.zeros(len(s))
            for term, shape in zip(TERMS, term_shapes(r1, r2, s).T):
                for i, one in enumerate(first[term.first][: len(spectra)]):
                    for j, two in enumerate(second[term.second][: len(spectra)]):
                        total += shape * one * two * xi[term.L, term.n][i + j]
            return total.reshape(sides[0].shape)

        return linear_correlation


def _distances(end: Selection) -> NDArray:
    far = end.summary.r_max
    near = np.clip(end.summary.r_min, SINGLE_ROUNDING * far, (1 - SINGLE_ROUNDING) * far)
    return np.linspace(near, far, _DISTANCES)


def _shapes_for(
    distances: Sequence[NDArray], needed: Sequence[Factors], earlier: list[LinearShapes]
) -> LinearShapes:
    """The first of the ``earlier`` shapes that hold the ``needed`` functions, or new ones."""
    one = np.ones((1, _DISTANCES))
    starts: Sequence[Factors] = [{"bias": one, "growth": one[:0], "doppler": one[:0]}] * 2
    for shapes in earlier:
        wider = [_widened(*each) for each in zip(shapes.bases, needed)]
        grown = {
            name
            for new, old in zip(wider, shapes.bases)
            for name in new
            if len(new[name]) > len(old[name])
        }
        if not grown:
            return shapes
        # A sampler may vary the slope of the bias too. A basis that keeps the old shapes beside
        # the new soon holds them all.
        if grown == {"bias"} and max(len(each["bias"]) for each in wider) <= _MOST_BIAS_FUNCTIONS:
            starts = shapes.bases
    earlier.append(LinearShapes(distances, [_widened(*each) for each in zip(starts, needed)]))
    return earlier[-1]


def _widened(bases: Factors, needed: Factors) -> Factors:
    """The ``bases``, with whatever of the ``needed`` functions they lack (Gram and Schmidt)."""
    wider = {}
    for name, basis in bases.items():
        for function in needed[name]:
            rest = function - np.dot(basis @ function / _DISTANCES, basis)
            if np.linalg.norm(rest) > SINGLE_ROUNDING * np.linalg.norm(function):
                basis = np.vstack([basis, rest / np.sqrt(np.mean(rest**2))])
        wider[name] = basis if len(basis) else np.ones((1, _DISTANCES))
    return wider


def for_each_end(name: str, value: Any) -> list[Any]:
    """The ``value`` of the option ``name``, which may be one or a pair, as a pair."""
    values = list(value) if isinstance(value, Sequence) or np.ndim(value) else [value, value]
    values = [v[()] if isinstance(v, np.ndarray) else v for v in values]
    good = [callable(v) or (isinstance(v, Real) and np.isfinite(float(v))) for v in values]
    if len(values) != 2 or not all(good):
        raise ValueError(
            f"{option(name, value)} must be a finite number or a function of distance, or one for "
            "each of two tracers"
        )
    return [v if callable(v) else float(v) for v in values]


def _amplitude_and_shape(given: Any, bins: int) -> tuple[Any, NDArray]:
    try:
        amplitude, shape = given
        shape = np.asarray(shape, dtype=float)
    except (TypeError, ValueError):
        shape = np.empty(0)
    if shape.shape != (bins,) or not np.isfinite(shape).all():
        raise ValueError(
            f"{option('scale_dependent_bias')} must be (amplitude, shape), where shape has a "
            f"finite value for each of the {bins} bins of the theory"
        )
    return amplitude, shape


def _at(name: str, value: Any, r: NDArray) -> NDArray:
    """The parameter ``name`` at the distances ``r``."""
    values = np.asarray(value(r.copy()) if callable(value) else value, dtype=float)
    if values.shape not in [(), r.shape]:
        raise ValueError(
            f"as a function, {name} must give one value for each of an array of distances"
        )
    values = np.broadcast_to(values, r.shape)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name}({r[~np.isfinite(values)][0]:.6g}) is not finite; as a function, {name} must "
            f"be defined over the randoms' distances, from {r.min():.6g} to {r.max():.6g} Mpc/h"
        )
    return values


@compiled
def _interpolated(table: NDArray, places: NDArray) -> NDArray:
    """The rows of a ``table`` at fractional ``places``."""
    values = np.empty((len(places), table.shape[1]))
    for i in range(len(places)):
        row = min(max(int(places[i]), 0), len(table) - 2)
        for j in range(table.shape[1]):
            values[i, j] = table[row, j] + (places[i] - row) * (table[row + 1, j] - table[row, j])
    return values


@compiled
def _products(terms: NDArray, first: NDArray, second: NDArray, products: NDArray) -> NDArray:
    """For each of the ``products``, one of the ``terms`` times a function at each end."""
    shapes = np.empty((len(terms), len(products)))
    for i in range(len(terms)):
        for j in range(len(products)):
            term, one, two = products[j, 0], products[j, 1], products[j, 2]
            shapes[i, j] = terms[i, term] * first[i, one] * second[i, two]
    return shapes
