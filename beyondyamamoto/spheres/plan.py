"""The shells, rings and harmonics that resolve a survey's waves, all derived from one tolerance.

A kernel with waves up to k has radial waves up to k, and at the distance r harmonics up to about
L = k r. So objects can be spread on a grid in r, theta and phi, as in a non-uniform FFT (Barnett,
Magland & af Klinteberg 2019, arXiv:1808.06736), and the spreading can be undone for those waves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from ducc0 import fft
from numpy.polynomial import Chebyshev
from numpy.typing import NDArray

from ..checks import NOTICEABLE, SINGLE_ROUNDING
from ..maths.harmonics import gauss_legendre
from ..maths.points import BLOCK, WEIGHT, Points, unit_vectors
from ..parallel.machine import thread_count
from ..parallel.memory import FLOAT_BYTES, LIBRARY_BYTES, shortcuts_apply

OVERSAMPLING = 1.5  # of the grid, over the least that would hold the waves
LEAST_GAP = np.pi / 9  # radians: a pair that is nearer than this to being opposite is not resolved


def _exponential_of_semicircle(x: NDArray, sharpness: float) -> NDArray:
    """A bump on (-1, 1) whose transform is negligible beyond the wavenumber ``sharpness``."""
    return np.exp(sharpness * (np.sqrt((1 - x * x).clip(0)) - 1)) * (abs(x) <= 1)


@dataclass(frozen=True)
class Bump:
    """The function by which an object is spread along each axis, for some ``tolerance``."""

    tolerance: float

    @property
    def e_folds(self) -> float:
        """Of the tolerance. Every margin grows with this."""
        return float(-np.log(self.tolerance))

    @property
    def width(self) -> int:
        """In steps of the grid. Aliases fall by exp(-pi sqrt(1 - 1 / OVERSAMPLING)) with each."""
        return max(ceil((self.e_folds + 1) / (np.pi * np.sqrt(1 - 1 / OVERSAMPLING))), 3)

    def __call__(self, steps: NDArray) -> NDArray:
        """Its value so many ``steps`` from the object."""
        sharpness = 0.97 * np.pi * self.width * (1 - 1 / (2 * OVERSAMPLING))  # Barnett et al.'s
        return _exponential_of_semicircle(2 * steps / self.width, sharpness)

    def transform(self, phase: NDArray) -> NDArray:
        """The factor by which it damps a wave that turns by some ``phase`` in one step."""
        x, weights = gauss_legendre(BLOCK)
        steps = x * self.width / 2
        return np.cos(np.outer(phase, steps)) @ (self(steps) * weights) * self.width / 2

    def taper(self, x: NDArray) -> NDArray:
        """A step from 1 at ``x`` = 0 to 0 at 1, which rings up to the wavenumber 2 `e_folds`."""
        return self._taper(x.clip(0, 1))

    @cached_property
    def _taper(self) -> Chebyshev:
        slope = Chebyshev.interpolate(
            lambda x: _exponential_of_semicircle(2 * x - 1, self.e_folds), BLOCK, (0, 1)
        )
        return slope.integ(lbnd=1) / slope.integ(lbnd=1)(0)

    def highest(self, x: Any) -> Any:
        """The order beyond which a Bessel function of ``x`` is negligible, by Airy's expansion."""
        return x + 0.8 * np.cbrt(self.e_folds**2 * x) + self.e_folds / 3


class Frame(NamedTuple):
    """The survey's own ``axes``, as rows. Its middle lies along the one of number ``middle``."""

    axes: tuple[tuple[float, ...], ...]
    middle: int

    @classmethod
    def of(cls, sample: NDArray) -> Frame:
        """For a ``sample`` of positions. A narrow survey goes on the pole, where m is small.

        A wide one goes along the equator, where it crosses the fewest rings.
        """
        unit = unit_vectors(sample)
        thinnest, _, longest = np.linalg.eigh(unit.T @ unit)[1].T
        mean = unit.sum(axis=0)
        middle = mean / np.linalg.norm(mean) if np.linalg.norm(mean) > 1 / 2 else longest
        east = np.cross(thinnest if abs(thinnest @ middle) < 0.9 else longest, middle)
        east /= np.linalg.norm(east)
        north = np.cross(middle, east)
        narrow = np.min(unit @ middle) > np.cos(np.pi / 6)
        axes = [east, north, middle] if narrow else [middle, east, north]
        return cls(tuple(map(tuple, np.array(axes).tolist())), 2 if narrow else 0)

    def coordinates(self, points: Points, dtype: Any = float) -> tuple[NDArray, Extent]:
        """Rows of r, theta, phi and weight for ``points``, in a ``dtype``; and their extent."""
        rotated = np.array(self.axes, dtype) @ points.position.astype(dtype).T
        x, y, z = rotated
        from_axis = np.sqrt(x * x + y * y)
        r = np.sqrt(from_axis**2 + z * z)
        columns = np.array([r, np.arctan2(from_axis, z), np.arctan2(y, x), points.weight], dtype)
        cosine = (rotated[self.middle] / np.maximum(r, np.finfo(dtype).tiny)).min(initial=1)
        low = [*columns[:WEIGHT].min(axis=1, initial=np.inf), 0]
        high = [*columns[:WEIGHT].max(axis=1, initial=-np.inf), np.arccos(max(cosine, -1))]
        return columns, Extent(tuple(map(float, low)), tuple(map(float, high)))


class Extent(NamedTuple):
    """The least and the greatest r, theta, phi and angle from the survey's middle."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def merged(self, other: Extent) -> Extent:
        """That which holds this one and the ``other``."""
        return Extent(tuple(map(min, self.low, other.low)), tuple(map(max, self.high, other.high)))

    def padded(self, others: Extent) -> Extent:
        """Wide enough for some ``others`` too, in doubling steps, so that mocks get the same."""
        least = NOTICEABLE * np.subtract(self.high, self.low) + SINGLE_ROUNDING * np.abs(self.high)
        least += SINGLE_ROUNDING
        excess = [np.subtract(self.low, others.low), np.subtract(others.high, self.high)]
        below, above = least * 2 ** np.ceil(np.log2(np.maximum(excess / least, 1)))
        low = np.maximum(self.low - below, [0, 0, -np.pi, 0])
        high = np.minimum(self.high + above, [np.inf, np.pi, np.pi, np.pi])
        return Extent(tuple(low.tolist()), tuple(high.tolist()))


class Resolution(NamedTuple):
    """What a kernel asks for.

    Attributes
    ----------
    k_max : float
        Its highest wavenumber, in h/Mpc.
    ell_max : int
        Its highest multipole.
    smooth : bool
        Whether it is as smooth for pairs on opposite sides of the observer as for any others.
    tolerance : float
        The error that is allowed in a multipole, over the monopole.
    """

    k_max: float
    ell_max: int
    smooth: bool
    tolerance: float


@dataclass(frozen=True)
class Spheres:
    """The grid for a kernel's ``resolution``, over the ``extent`` of a survey in its ``frame``.

    ``dtype`` is the real type in which to work.
    """

    resolution: Resolution
    frame: Frame
    extent: Extent
    dtype: Any = np.float64

    @classmethod
    def around(cls, sample: NDArray, resolution: Resolution) -> Spheres:
        """For a ``resolution``, around a ``sample`` of positions (n, 3) in Mpc/h."""
        frame = Frame.of(sample)
        _, extent = frame.coordinates(Points(sample, np.ones(len(sample))))
        spheres = cls(resolution, frame, extent.padded(extent))
        large = shortcuts_apply([len(spheres.shells), *spheres.shape], resolution.tolerance)
        return replace(spheres, dtype=np.float32) if large else spheres

    @cached_property
    def bump(self) -> Bump:
        """By which objects are spread."""
        return Bump(self.resolution.tolerance)

    @property
    def distances(self) -> tuple[float, float]:
        """The least and the greatest, in Mpc/h."""
        return self.extent.low[0], self.extent.high[0]

    @property
    def opening(self) -> float:
        """An angle that no pair exceeds, in radians."""
        return min(2 * self.extent.high[3], np.pi)

    @property
    def _gap(self) -> float:
        """The angle by which pairs stay clear of being opposite, as far as that is resolved."""
        return float(np.clip(np.pi - self.opening, LEAST_GAP, np.pi / 2))

    @cached_property
    def k_radial(self) -> float:
        """The highest radial wavenumber. A midpoint turns with r, which adds waves of its own."""
        k_max, ell_max, smooth, _ = self.resolution
        near, far = self.distances
        scale = max(near * np.sin(self._gap), far / 10)
        return k_max if smooth else k_max + (ell_max + self.bump.e_folds / 2) / scale

    @property
    def step(self) -> float:
        """Between two shells, in Mpc/h. Shell n is at n times this."""
        return np.pi / (OVERSAMPLING * self.k_radial)

    @property
    def cells(self) -> range:
        """The first shell of each object is one of these."""
        first, last = (
            int(np.floor(r / self.step + 1 - self.bump.width / 2)) for r in self.distances
        )
        return range(first, last + 1)

    @property
    def shells(self) -> range:
        """All those that any object reaches."""
        return range(self.cells.start, self.cells.stop + self.bump.width - 1)

    @cached_property
    def taper_degrees(self) -> float:
        """Over so many L the harmonics fade out, so that a pair's weight stays near its own angle.

        A narrow survey then needs few angles, and a wide one stays clear of opposite pairs.
        """
        clear_of_opposite = 0 if self.resolution.smooth else 2 * self.bump.e_folds / self._gap
        return max(clear_of_opposite, self.resolution.k_max * self.distances[1] / 20, 1)

    @property
    def widest_angle(self) -> float:
        """Beyond which no triangle has any weight, in radians. It may be above pi.

        The harmonics of both ends fade out, and the square of a taper rings sqrt(2) times as far.
        """
        return self.opening + np.sqrt(2) * 2 * self.bump.e_folds / self.taper_degrees

    def degree(self, shell: int) -> int:
        """The highest L of a ``shell``.

        Near either end of the survey, `radial_rule` takes differences between shells that hold
        much the same objects. So those have one L, and nothing is left of what one of them lacks.
        """
        (near, far), reach = self.distances, self.bump.width * self.step
        r = max(shell * self.step, near + reach)
        r = far if r > far - reach else r + reach / 2
        needed = self.bump.highest(self.resolution.k_max * r) + self.resolution.ell_max
        return ceil(needed + self.taper_degrees)

    @cached_property
    def highest_degree(self) -> int:
        """That of the outermost shell."""
        return self.degree(self.shells[-1])

    def order(self, degree: int) -> int:
        """The highest m at some ``degree``. It is lower if the survey stays near the pole."""
        sine = np.sin(min(self.extent.high[1], np.pi / 2))
        return min(degree, ceil(self.bump.highest(degree * sine)))

    @property
    def ring_step(self) -> float:
        """Between two rings, in radians."""
        return np.pi / (OVERSAMPLING * self.highest_degree)

    @cached_property
    def meridians(self) -> int:
        """The number of them around the whole sky."""
        return 2 * fft.good_size(ceil(OVERSAMPLING * self.order(self.highest_degree)), True)

    @cached_property
    def corner(self) -> tuple[float, float]:
        """theta and phi of the first ring and meridian, which no object's bump comes before."""
        before = self.bump.width / 2
        _, theta, phi, _ = self.extent.low
        return theta - before * self.ring_step, phi - before * 2 * np.pi / self.meridians

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of rings and of meridians that objects reach. Those may wrap."""
        ranges = np.subtract(self.extent.high, self.extent.low)[1:3]
        steps = ranges / [self.ring_step, 2 * np.pi / self.meridians]
        rings, meridians = steps.astype(int) + self.bump.width + 2
        return int(rings), int(meridians)

    def blocks(self, ranks: int) -> list[range]:
        """The runs of L that so many ``ranks`` share at a time, each taking as many of them."""
        size = ranks * ceil(BLOCK / ranks)
        return [range(start, start + size) for start in range(0, self.highest_degree + 1, size)]

    @property
    def node_count(self) -> int:
        """Of the distances at which the kernel is evaluated: a few more than its half waves."""
        half_waves = self.k_radial * np.ptp(self.distances) / np.pi
        return int(1.15 * half_waves + self.bump.e_folds) + 2

    def memory(self, ranks: int, fields: int, objects: int) -> float:
        """The peak bytes on each of some ``ranks``, for so many ``fields`` and ``objects``."""
        real, highest, shells = np.dtype(self.dtype).itemsize, self.highest_degree, self.shells
        workers = thread_count() if ranks == 1 else 1

        def harmonics(degree: int) -> float:
            """The bytes of one shell."""
            return (
                2
                * real
                * sum(BLOCK * self.order(top) for top in range(BLOCK, degree + BLOCK + 1, BLOCK))
            )

        some = np.linspace(shells[0], shells[-1], 9).astype(int)
        mean = np.mean([harmonics(self.degree(shell)) for shell in some])
        kept = fields * mean * (len(shells) / ranks + workers * (self.bump.width - 1))
        # The objects make way for the harmonics, and those are held until the triangles are done.
        rows = (FLOAT_BYTES + real) * (WEIGHT + 1) * objects / ranks
        sweep = real * (np.prod(self.shape) * self.bump.width + 6 * highest * self.order(highest))
        angles = highest * min(self.widest_angle / np.pi, 1)
        triangles = real * self.node_count**2 * (angles + 3 * BLOCK) * min(fields, 2) / 2 / ranks
        triangles += 2 * FLOAT_BYTES * highest * angles
        triangles += 4 * real * min(fields, 2) * len(shells) * BLOCK * self.order(highest) / ranks
        return LIBRARY_BYTES + max(rows, kept + max(workers * sweep, triangles))


def radial_rule(spheres: Spheres) -> tuple[NDArray, NDArray]:
    """Some distances, and the matrix that turns the shells of some ``spheres`` into them.

    For any wave that is resolved, its sum over the objects is then its sum over these nodes.

    Returns
    -------
    nodes : ndarray, (count,)
        In Mpc/h. They are nearly even, and closer at both ends (Kosloff & Tal-Ezer 1993).
    to_nodes : ndarray, (count, shells)
    """
    (near, far), bump, tolerance = spheres.distances, spheres.bump, spheres.resolution.tolerance
    count = spheres.node_count
    stretch = 1 / np.cosh(bump.e_folds / count)
    x = np.arcsin(stretch * np.cos(np.pi * (np.arange(count) + 1 / 2) / count)) / np.arcsin(stretch)
    nodes = (near + far) / 2 + (far - near) / 2 * x
    k = spheres.k_radial * np.cos(np.linspace(0, np.pi / 2, count))

    def waves(r: NDArray) -> NDArray:
        phase = np.outer(r - (near + far) / 2, k)
        return np.hstack([np.cos(phase), np.sin(phase)])

    # Write each wave as a sum of bumps, and then that sum's terms through its values at the nodes.
    r = np.linspace(near, far, 4 * len(spheres.shells))
    bumps = bump(r[:, None] / spheres.step - np.array(spheres.shells))
    on_shells = _damped_fit(bumps, waves(r), tolerance / 3)
    return nodes, _damped_fit(waves(nodes).T, on_shells.T, tolerance / 3)


def _damped_fit(design: NDArray, values: NDArray, least: float) -> NDArray:
    """Least squares that gives up what is weaker than a share ``least`` of the ``design``.

    Large weights of opposite sign would magnify every other error.
    """
    left, sizes, right = np.linalg.svd(design, full_matrices=False)
    return right.T * (sizes / (sizes**2 + (least * sizes[0]) ** 2)) @ (left.T @ values)
