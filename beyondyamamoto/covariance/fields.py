"""The fields of some statistics, on one set of points, with the covariance C between each two.

For estimators K between the fields a and b, and K' between c and d::

    Cov = tr(K^T C_ac K' C_db) + tr(K^T C_ad K'^T C_cb)

If the fields are put in one vector, and each K is shared equally between its blocks (a, b) and
(b, a), that is 2 tr(K C K' C), as for one field. C_ab is p_a p_b xi_ab, with p each point's share
of a field's weight, plus the shot noise of the objects that the two fields share.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any, Iterator, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from ..kernels.statistic import Statistic
from ..kernels.tables import KernelTable
from ..maths.quadrature import Table
from ..pairs.on_sky import chord_of
from ..pairs.search import Ends, PairSearch
from ..results.record import SAME_POSITION, Fingerprint
from ..survey.catalog import remembered
from ..survey.regions import same_regions
from ..survey.selection import Members, Selection
from ..survey.summary import SAMPLE_SIZE, CatalogSummary, position_keys
from ..survey.tracer import ShotNoise
from ..theory.multipoles import FieldTheory
from ..window.pair_density import PairDensity, survey_diameter

_LEAST_SHARED = 20  # points: a few may coincide by chance


class Field(NamedTuple):
    """What is at one end of a statistic's pairs.

    Attributes
    ----------
    name : str
        For a message.
    selection : Selection
        Its randoms.
    galaxies : Fingerprint or None
        Which they are, if that was recorded.
    velocity : str or None
        Their column of velocities, if it is their momentum.
    noise : ShotNoise
        With itself, as a share of all its pairs.
    noise_profile : list or None
        As `Inputs` records it.
    """

    name: str
    selection: Selection
    galaxies: Fingerprint | None
    velocity: str | None
    noise: ShotNoise
    noise_profile: Any

    def same_tracer(self, other: Field) -> bool:
        """Whether an ``other`` differs at most in its weights, and so has the same xi."""
        if self.galaxies and other.galaxies:
            return self.velocity == other.velocity and self.galaxies.same_galaxies(other.galaxies)
        return self.selection is other.selection

    def same(self, other: Field) -> bool:
        """Whether it has the same randoms and weights too."""
        checksums = {each.selection.summary.checksum for each in (self, other)}
        same_noise = np.allclose(self.noise, other.noise, atol=0)
        return self.same_tracer(other) and len(checksums) == 1 and same_noise


def fields_of(statistic: Statistic, name: str) -> tuple[Field, Field]:
    """Those at the two ends of a ``statistic``, which has some ``name``."""
    kernel = statistic.kernel
    inputs, velocities = kernel.record.inputs, kernel.measurement.attrs.get("velocity", [None] * 2)
    noises = [statistic.noise] * 2 if kernel.one_field else inputs.own_noise
    if noises is None:
        raise ValueError(
            f"{name} was saved by an earlier release, which did not record the shot noise of each "
            "of its two fields. Measure it again"
        )
    first, second = (
        Field(
            name if kernel.one_field else f"the {word} field of {name}",
            selection,
            inputs.data[end] if inputs.data else None,
            velocities[end],
            ShotNoise(*noises[end]),
            inputs.noise_profiles[end] if inputs.noise_profiles else None,
        )
        for end, word, selection in [
            (0, "first", statistic.first),
            (-1, "second", statistic.second),
        ]
    )
    return first, second


class Link(NamedTuple):
    """What is known between the fields ``first`` and ``second``.

    That is their ``theory``, the ``density`` of their pairs, and their shot ``noise``.
    """

    first: Field
    second: Field
    theory: FieldTheory
    density: PairDensity
    noise: ShotNoise

    def xi(self, table: Table, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """As `FieldTheory.xi`. For one tracer, it is the mean over both orders of a pair."""
        xi = self.theory.xi(table, r1, r2, separation)
        if self.theory.shapes.symmetric or not self.first.same_tracer(self.second):
            return xi
        return (xi + self.theory.xi(table, r2, r1, separation)) / 2


class Block(NamedTuple):
    """One block of a statistic's K, from the field number ``first`` to the number ``second``.

    Attributes
    ----------
    rows : slice
        Its place among the rows of all the statistics.
    table : KernelTable
        The statistic's own K.
    swapped : bool
        Whether the statistic has the two fields the other way round.
    cut : float
        The chord of its cut on small angles, or 0.
    """

    first: int
    second: int
    rows: slice
    table: KernelTable
    swapped: bool
    cut: float

    def sums(self, ends: Ends, *arguments: Any) -> NDArray:
        """`KernelTable.sums` for this block, with the same ``ends`` and other ``arguments``."""
        if self.table.one_field:
            return self.table.sums(ends, *arguments)
        return self.table.sums(ends.swapped() if self.swapped else ends, *arguments) / 2


class Fields:
    """The distinct fields of some ``statistics`` in one part of a survey.

    Parameters
    ----------
    statistics : sequence of Statistic
        One for each result.
    ends : sequence of two Fields
        Those of each.
    links : sequence of Link
        A pair of fields takes the first that is of those very fields, or else of their tracers.

    Attributes
    ----------
    count : int
        Of the fields.
    points : Selection
        All the fields' randoms, each once. Its weights are the mean of the fields' shares.
    selections : list of Selection
        Each field on those points.
    noise_factor : float
        Which multiplies every shot noise.
    """

    def __init__(
        self,
        statistics: Sequence[Statistic],
        ends: Sequence[Sequence[Field]],
        links: Sequence[Link],
    ) -> None:
        self.statistics, self._links = statistics, links
        self.comm, self.accuracy = statistics[0].comm, statistics[0].accuracy
        self.fields, self._numbers = distinct_fields(ends)
        self.count = len(self.fields)
        self.diameter = survey_diameter(*(field.selection for field in self.fields))
        self.points, self.selections = _on_common_points([each.selection for each in self.fields])
        # The shares of any regions are those of the first density.
        of_density = (each for each in statistics if not each.first.velocity)
        self.constraint = next(of_density, statistics[0]).constraint
        self.noise_factor = 1.0
        self._kept: dict[Any, Any] = {}

    @property
    def rows(self) -> int:
        """The number of them in all the statistics."""
        return sum(each.kernel.rows for each in self.statistics)

    def split(self, values: NDArray) -> list[NDArray]:
        """Some ``values`` (rows, ...), as each statistic's."""
        return np.split(values, np.cumsum([each.kernel.rows for each in self.statistics])[:-1])

    def describe(self, rows: NDArray) -> str:
        """Words for the bins that hold any of the chosen ``rows``, if they measure anything."""
        words = [each.kernel.describe(own) for each, own in zip(self.statistics, self.split(rows))]
        if len(words) == 1:
            return words[0]
        return "; ".join(f"{each} of result {n}" for n, each in enumerate(words, start=1) if each)

    def blocks(self, tables: Sequence[KernelTable | None]) -> list[Block]:
        """Those of K, for the ``tables`` of the statistics. One with None has no rows."""
        blocks, start = [], 0
        for table, statistic, (a, b) in zip(tables, self.statistics, self._numbers):
            if table is not None:
                rows, cut = slice(start, start + table.rows), statistic.kernel.record.theta_cut
                blocks.append(Block(a, b, rows, table, False, chord_of(cut)))
                if not table.one_field:
                    blocks.append(Block(b, a, rows, table, True, chord_of(cut)))
                start = rows.stop
        return blocks

    def pairs(self) -> Iterator[tuple[int, int]]:
        """The numbers of every two fields, in both orders."""
        return np.ndindex(self.count, self.count)  # type: ignore[return-value]

    def link(self, a: int, b: int) -> tuple[Link, bool]:
        """That between the fields ``a`` and ``b``, and whether it has them the other way round."""
        ends = (self.fields[a], self.fields[b])
        known = [(link.first, link.second) for link in self._links]
        number, swapped = remembered(self._kept, ("link", a, b), lambda: find_pair(ends, known))
        return self._links[number], swapped

    def table(self, a: int, b: int, k_cut: float = np.inf) -> Table:
        """The xi_t between the fields ``a`` and ``b``, of the waves below ``k_cut``."""
        theory = self.link(a, b)[0].theory
        return remembered(
            self._kept, (id(theory), k_cut), lambda: theory.correlation(self.diameter, k_cut)
        )

    def xi(self, a: int, b: int, sides: Sequence[NDArray], k_cut: float = np.inf) -> NDArray:
        """The same as xi itself, for triangles with the ``sides`` r_a, r_b and Delta."""
        (link, swapped), (r1, r2, separation) = self.link(a, b), sides
        return link.xi(self.table(a, b, k_cut), *((r2, r1) if swapped else (r1, r2)), separation)

    def noise(self, a: int, b: int) -> tuple[ShotNoise, NDArray]:
        """The shot noise between the fields ``a`` and ``b``, and each of b's points' share of it.

        Two fields that no result has measured together take it from another weighting of their
        tracers, in proportion to the correlation of their weights.
        """

        def make() -> tuple[ShotNoise, NDArray]:
            link, swapped = self.link(a, b)
            one, two = self.fields[a], self.fields[b]
            if not link.noise.total or bool(one.velocity) != bool(two.velocity):
                return ShotNoise(0.0, 0.0), np.zeros(len(self.points.shares))
            shares, correlation = self._shared(a, b)
            known = (link.second, link.first) if swapped else (link.first, link.second)
            if one.same(known[0]) and two.same(known[1]):
                return link.noise, shares
            c, d = (next(n for n, f in enumerate(self.fields) if f.same(each)) for each in known)
            own, other = (np.multiply(x.noise, y.noise) for x, y in [(one, two), known])
            factors = np.sqrt(own / np.where(other, other, np.inf))
            factors[1] *= all(
                x.selection.summary.count == y.selection.summary.count
                for x, y in zip((one, two), known)
            )
            return ShotNoise(*(factors * link.noise * correlation / self._shared(c, d)[1])), shares

        noise, shares = remembered(self._kept, ("noise", a, b), make)
        return ShotNoise(*(self.noise_factor * each for each in noise)), shares

    def _shared(self, a: int, b: int) -> tuple[NDArray, float]:
        """Where the fields ``a`` and ``b`` share objects, and the correlation of their weights."""
        one, two = (self.selections[n].shares for n in (a, b))
        if a != b and np.count_nonzero(one * two) < _LEAST_SHARED:  # each has its own randoms
            one = _nearby_shares(self.selections[a], self.selections[b])
        both = (one * two != 0) * self._variance(b)
        products = one * two * both
        sizes = np.sqrt(both @ one**2 * (both @ two**2))
        return products / (products.sum() or 1), float(products.sum() / (sizes or 1))

    def _variance(self, number: int) -> NDArray | float:
        """That of the velocity at each point, but for a constant, for one field's ``number``."""
        if not self.fields[number].noise_profile:
            return 1.0
        edges, sums = self.fields[number].noise_profile
        shell = np.searchsorted(edges, self.points.distance)
        squares = np.bincount(shell, self.selections[number].shares ** 2, len(sums))
        return (sums / np.where(squares, squares, np.inf))[shell]


def distinct_fields(ends: Sequence[Sequence[Field]]) -> tuple[list[Field], list[list[int]]]:
    """Each field of some pairs of ``ends`` once, and the numbers of each pair's two."""
    fields: list[Field] = []

    def number(field: Field) -> int:
        if not any(map(field.same, fields)):
            fields.append(field)
        return [field.same(each) for each in fields].index(True)

    return fields, [list(map(number, pair)) for pair in ends]


def find_pair(ends: Sequence[Field], known: Sequence[Sequence[Field]]) -> tuple[int, bool]:
    """Which of the ``known`` pairs of fields has the theory of two ``ends``, and if reversed."""
    for alike in (Field.same, Field.same_tracer):
        for number, pair in enumerate(known):
            for swapped in (False, True):
                if all(map(alike, ends, pair[::-1] if swapped else pair)):
                    return number, swapped
    one, two = ends
    missing = f"of {one.name} with itself" if one is two else f"between {one.name} and {two.name}"
    raise ValueError(
        f"the covariance needs the theory {missing}, and it is missing. Add that spectrum to the "
        "results of beyondyamamoto.gaussian_covariance, with its theory; or for one cross "
        "spectrum alone, give the three theories [P11, P22, P12]"
    )


def _on_common_points(selections: Sequence[Selection]) -> tuple[Selection, list[Selection]]:
    """The points of all the ``selections``, each once, and each selection on those points."""
    first, *others = selections
    if not others:
        return first, [first]
    position, region, names = first.objects.position, first.objects.region, first.region_names
    places = [np.arange(len(position))]
    for other in others:
        # Match its points to those that are there, and add the rest, with any new regions.
        place = _same_points(other, position)
        new = np.flatnonzero(place < 0)
        place[new] = len(position) + np.arange(len(new))
        known = same_regions(other.region_names, names).any(axis=1)
        names += tuple(np.array(other.region_names)[~known].tolist())
        numbers = same_regions(other.region_names, names).argmax(axis=1)
        position = np.concatenate([position, other.objects.position.take(new, 0)])
        region = np.append(region, numbers[other.objects.region[new]])
        places.append(place)

    order = np.argsort(position_keys(position))
    position, region = position.take(order, 0), region[order]

    def spread(place: NDArray, values: NDArray) -> NDArray:
        return np.bincount(place, values, len(order))[order]

    on_points = []
    for each, place in zip(selections, places):
        weight, completeness = (spread(place, column) for column in each.objects[1:3])
        on_points.append(
            replace(
                each, objects=Members(position, weight, completeness, region), region_names=names
            )
        )
    mean = np.mean([abs(each.shares) for each in on_points], axis=0)
    summary = reduce(CatalogSummary.merged, [each.summary for each in selections])
    return Selection(summary, Members(position, mean, mean, region), names), on_points


def _same_points(selection: Selection, position: NDArray) -> NDArray:
    """For each point of a ``selection``, its row in ``position``, or -1 if it has none."""
    own = selection.objects
    if np.array_equal(own.position, position):
        return np.arange(len(position))
    ones = np.ones(len(position))
    search = PairSearch(
        own, Members(position, ones, ones, ones), -1, SAME_POSITION * selection.summary.r_max
    )
    place = np.full(len(own.weight), -1)
    for pairs in search.batches(search.parts):
        place[pairs.row1] = pairs.row2
    return place


def _nearby_shares(one: Selection, two: Selection) -> NDArray:
    """At each point of ``two`` that lies among those of ``one``, the share of the nearest there."""
    rows = [np.flatnonzero(each.shares) for each in (one, two)]
    position, count = one.objects.position, min(SAMPLE_SIZE // 10, *(len(r) // 2 for r in rows))
    # A point is among the other's, by chance, if a sample of those is nearer than one of its own.
    others, own = (cKDTree(position[each[:count]]) for each in rows)
    to_other, nearest = others.query(position[rows[1]])
    to_own, to_next = own.query(position[rows[1]], k=2)[0].T
    to_own = np.where(to_own, to_own, to_next)
    shares = np.zeros(len(position))
    shares[rows[1]] = one.shares[rows[0][nearest]] * (to_other < to_own)
    return shares
