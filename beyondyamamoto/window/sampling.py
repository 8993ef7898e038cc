"""From a sample of the randoms' pairs to weighted triangles, and to a smooth density of them."""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.linalg import null_space

from ..accuracy import Accuracy
from ..checks import ROUNDING
from ..maths.jit import compiled
from ..maths.points import bins_of, lengths
from ..maths.quadrature import CUBIC, SeparationRule
from ..messages import warn
from ..pairs.samples import PairSample
from ..pairs.search import Pairs
from ..parallel.collective import Comm, add_up
from ..results.bins import bin_means, shell_volumes
from ..survey.overlap import NORM_ACCURACY, Overlap, overlap
from ..survey.selection import Selection
from ..survey.summary import SAMPLE_SIZE

_HOLE_RADIUS = 2.0  # in mean spacings: evenly spread randoms lack pairs up to about here


class Triangles(NamedTuple):
    """Some triangles with the observer: their sides in Mpc/h, and their weights."""

    r1: NDArray
    r2: NDArray
    separation: NDArray
    weight: NDArray

    @property
    def sides(self) -> tuple[NDArray, NDArray, NDArray]:
        """The first three."""
        return self.r1, self.r2, self.separation


class Step(NamedTuple):
    """The sampled pairs in a thin shell of separation.

    Attributes
    ----------
    edges : ndarray, (2,)
        Of the shell, in Mpc/h.
    exposure : float
        How many pairs, at any separation, the sample was drawn from.
    triangles : Triangles
        Whose weights are shares of all the pairs, per unit volume of separation.
    """

    edges: NDArray
    exposure: float
    triangles: Triangles

    @property
    def separation(self) -> float:
        """The mean of the shell."""
        return bin_means(self.edges)[0]

    @property
    def volume(self) -> float:
        """That of the shell."""
        return shell_volumes(self.edges)[0]


def step_edges(low: float, high: float, diameter: float, growth: float) -> NDArray:
    """Steps from ``low`` to ``high``, with two or three to each interval of the spline.

    ``diameter`` is the survey's, and ``growth`` is `Accuracy.knot_growth`. Lengths are in Mpc/h.
    The first step holds all below high / 1000.
    """
    edges = [max(low, high / 1000)]
    while edges[-1] < high:
        edges.append(edges[-1] + growth * min(edges[-1] / 3, diameter / 20))
    return np.array([low, *np.interp(edges[1:-1], [edges[0], edges[-1]], [edges[0], high]), high])


def sampled_steps(
    comm: Comm, sample: PairSample, edges: NDArray, cells: tuple[int, int]
) -> list[Step]:
    """Gather a sample's pairs into cells, each of which becomes one triangle. Collective.

    The triangle is the mean of its pairs. So it is a true one, it lies in the survey however thin
    that is, and a function that is linear across the cell has its exact sum.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks, which share the pairs.
    sample : PairSample
        The pairs.
    edges : ndarray, (steps + 1,)
        Of the steps of separation in Mpc/h.
    cells : tuple of int
        The numbers of cells in the mean distance, and in the angle to the line of sight.
    """
    ends = [sample.first] if sample.auto else [sample.first, sample.second]
    distances = np.concatenate([lengths(end.position) for end in ends])
    far, depth = distances.max() * (1 + ROUNDING), np.ptp(distances) + ROUNDING
    near = min(max(distances.min(), edges[0] / 2), far * (1 - ROUNDING))

    def add(parts: Sequence[int], sums: NDArray) -> None:
        for pairs in sample.batches(parts):
            _add_to_cells(pairs, bins_of(pairs.separation, edges[1:]), near, far, depth, sums)

    shape = (len(edges) - 1, *cells, len(Triangles._fields) + 1)
    sums = add_up(comm, shape, add, sample.parts(comm))
    if sample.auto:  # each pair came in one order, and stands for both
        sums = (sums + sums[:, :, ::-1][..., [1, 0, 2, 3, 4]]) / 2
    found = []
    for number, in_step in enumerate(sums):
        *sides, weight, size = in_step[in_step[..., -1] > 0].T.copy()
        shell = edges[number : number + 2]
        r1, r2, separation = (side / size for side in sides)
        triangles = Triangles(r1, r2, separation, weight / shell_volumes(shell))
        found.append(Step(shell, sample.exposure, triangles))
    return found


@compiled
def _add_to_cells(
    pairs: Pairs, steps: NDArray, near: float, far: float, depth: float, sums: NDArray
) -> None:
    """To each pair's cell, add |w| r1, |w| r2, |w| Delta, w and |w|."""
    _, _, r1, r2, separation, weight = pairs
    count, distances, angles, _ = sums.shape
    per_root = distances / (np.sqrt(far) - np.sqrt(near))
    cells = np.empty(len(weight), np.int32)
    for i in range(len(weight)):
        # The cells narrow towards the observer, and towards pairs along the line of sight.
        row = np.int32((np.sqrt((r1[i] + r2[i]) / 2) - np.sqrt(near)) * per_root)
        across = np.sqrt(max(1 - abs(r2[i] - r1[i]) / min(separation[i], depth), 0.0))
        column = min(np.int32(across * (angles / 2)), (angles - 1) // 2)
        column = angles - 1 - column if r2[i] > r1[i] else column
        cells[i] = (
            min(steps[i], count - 1) * distances + min(max(row, 0), distances - 1)
        ) * angles + column
    flat = sums.reshape(count * distances * angles, -1)
    for i in range(len(weight)):
        size = abs(weight[i])
        for place, value in enumerate(
            (size * r1[i], size * r2[i], size * separation[i], weight[i], size)
        ):
            flat[np.uint64(cells[i]), place] += value


def closest_pairs(comm: Comm, first: Selection, second: Selection, accuracy: Accuracy) -> Overlap:
    """The density of the pairs between ``first`` and ``second`` at separation 0. Collective.

    It warns if the randoms are too sparse for a matrix of this ``accuracy``, on the ranks ``comm``.
    """
    ends = (first, second)
    allowed = NORM_ACCURACY / 2 * np.sqrt(Accuracy.pairs / accuracy.pairs)
    closest = overlap(comm, first.summary, second.summary)
    if closest.uncertainty > allowed and any(len(end.shares) > SAMPLE_SIZE for end in ends):
        finer = overlap(comm, first.summary, second.summary, objects=[end.objects for end in ends])
        closest = min(closest, finer, key=lambda each: each.uncertainty)
    if allowed < closest.uncertainty < 1:
        all_used = any(end.summary.count < accuracy.objects for end in ends)
        warn(
            "The randoms are so sparse, beside the survey's thickness or the finest detail of its "
            f"mask, that their close pairs and the matrix may be off by {closest.uncertainty:.0%}. "
            + ("Measure with more randoms." if all_used else "Measure the survey in smaller parts.")
        )
    return closest


def spacing_if_even(
    steps: list[Step], first: Selection, second: Selection, closest: Overlap
) -> float:
    """The mean spacing of the randoms in Mpc/h if they lack close pairs, and otherwise 0.

    Evenly spread randoms, such as a Halton sequence, keep their distance. Within half a spacing
    they have under 3 / 4 of the pairs that Poisson points would have. ``steps`` are the pairs
    between ``first`` and ``second``, and ``closest`` is their density at separation 0.
    """
    if not closest.uncertainty < 1:
        return 0.0
    density = closest.value / first.summary.weight / second.summary.weight
    spacing = float(np.cbrt(1 / (density * max(first.summary.count, second.summary.count))))
    close = [step for step in steps if step.separation < spacing / 2]
    found = sum(step.volume * step.triangles.weight.sum() for step in close)
    return spacing if found < 3 / 4 * density * sum(step.volume for step in close) else 0.0


def smoothing_spline(
    steps: list[Step],
    closest: Overlap,
    shortest: float,
    diameter: float,
    spacing: float,
    growth: float,
) -> BSpline:
    """The least-squares cubic spline through any values in some steps, as the weight of each step.

    Up to its first knot, within which the overlap found the density of pairs to be straight, it
    is a parabola. That carries it to 0, where there are no pairs to measure it by.

    Parameters
    ----------
    steps : list of Step
        The pairs.
    closest : Overlap
        Their density at separation 0.
    shortest, diameter : float
        Twice the first knot, for randoms that do not overlap, and the last knot, in Mpc/h.
    spacing : float
        From `spacing_if_even`.
    growth : float
        `Accuracy.knot_growth`.
    """
    weight = np.array([step.volume * step.exposure for step in steps])
    first_knot = closest.radius if closest.uncertainty < 1 else shortest / 2
    if spacing:  # the hole around each point is no part of the survey's shape, so it is left out
        beyond_hole = np.array([step.separation / (_HOLE_RADIUS * spacing) for step in steps]) ** 8
        weight *= beyond_hole / (1 + beyond_hole)
        first_knot = max(first_knot, 5 / 2 * _HOLE_RADIUS * spacing)

    knots = [0.0, min(first_knot, diameter / 2)]
    while knots[-1] < diameter:
        knots.append(knots[-1] + growth * min(knots[-1], diameter / 10))
    padded = np.pad([*knots[:-2], diameter], CUBIC, mode="edge")
    basis = BSpline(padded, np.eye(len(padded) - CUBIC - 1), CUBIC)
    starts_as_parabola = null_space(basis([0.0], nu=CUBIC))

    # A step's value is a mean over its shell, so the basis is averaged in the same way.
    rule = SeparationRule(np.array([*(step.edges[0] for step in steps), diameter]), wavenumber=0)
    volumes = rule.volumes.reshape(len(steps), -1, 1)
    in_steps = np.sum(volumes * basis(rule.separations).reshape(*volumes.shape[:2], -1), axis=1)
    root_weight = np.sqrt(weight)
    design = root_weight[:, None] * in_steps / volumes.sum(axis=1) @ starts_as_parabola
    return BSpline(padded, starts_as_parabola @ np.linalg.pinv(design) * root_weight, CUBIC)
