"""Gaussian fields in a survey made of a mesh's cells, and Yamamoto's multipoles of them.

Nothing here imports the package.
"""

from itertools import combinations_with_replacement, product

import numpy as np
from scipy import fft
from scipy.special import lpmv

BETA = 0.5
KAISER = [1 + 2 * BETA / 3 + BETA**2 / 5, 4 * BETA / 3 + 4 * BETA**2 / 7, 8 * BETA**2 / 35]


def harmonics(ell, vectors):
    """Real ones, whose products add up to L_l of the angle between two ``vectors`` (3, n)."""
    z = vectors[2] / np.linalg.norm(vectors, axis=0).clip(1e-12)
    phi = np.arctan2(vectors[1], vectors[0])
    rows = [lpmv(0, ell, z)]
    for m in range(1, ell + 1):
        size = np.sqrt(2 / np.prod(np.arange(ell - m + 1.0, ell + m + 1))) * lpmv(m, ell, z)
        rows += [size * np.cos(m * phi), size * np.sin(m * phi)]
    return np.array(rows, "f4")


def wavevectors(shape, cell):
    axes = [2 * np.pi * fft.fftfreq(count, side) for count, side in zip(shape, cell)]
    return np.array(np.meshgrid(*axes[:2], abs(axes[2][: shape[2] // 2 + 1]), indexing="ij"))


class Cells:
    """Those of a mesh whose centres lie in a block of sky and distance.

    The field is made in a box that holds so many ``copies`` of the mesh along each axis.
    """

    def __init__(self, ra, dec, r, corner, cell, shape, copies):
        self.cell, self.shape, self.copies = np.array(cell, float), np.array(shape), copies
        self.corner = np.array(corner, float)
        centres = (np.indices(shape).reshape(3, -1).T + 1 / 2) * self.cell + corner
        distance = np.linalg.norm(centres, axis=1)
        angles = np.degrees([np.arctan2(*centres.T[1::-1]), np.arcsin(centres[:, 2] / distance)])
        values = [angles[0] % 360, angles[1], distance]
        inside = np.all([(a < x) & (x < b) for x, (a, b) in zip(values, (ra, dec, r))], axis=0)
        self.rows = np.flatnonzero(inside)
        self.position, self.distance = centres[inside], distance[inside]
        self.volume = inside.sum() * self.cell.prod()

    def draw(self, seed, count):
        rng = np.random.default_rng(seed)
        centres = self.position[rng.integers(len(self.rows), size=count)]
        return centres + rng.uniform(-1 / 2, 1 / 2, (count, 3)) * self.cell, np.ones(count)

    def fields(self, power, noise, count):
        """Batches (mocks, cells) of delta, with Kaiser's distortion along each line of sight."""
        rng = np.random.default_rng(0)
        shape = self.shape * self.copies
        k = wavevectors(shape, self.cell)
        length = np.linalg.norm(k, axis=0).clip(1e-9)
        amplitude = np.sqrt(power(length) / self.cell.prod()).astype("f4")
        unit, sight = (k / length).astype("f4"), (self.position.T / self.distance).astype("f4")
        corners = np.array(list(product(*map(range, self.copies)))) * self.shape
        places = corners[:, None] + np.transpose(np.unravel_index(self.rows, self.shape))
        places = np.ravel_multi_index(np.moveaxis(places, 2, 0), shape)
        for _ in range(count // len(places)):
            modes = amplitude * fft.rfftn(rng.standard_normal(shape, "f4"))
            delta = rng.standard_normal(places.shape, "f4") * np.float32(
                np.sqrt(noise / self.cell.prod())
            )
            for i, j in combinations_with_replacement(range(3), 2):
                tide = fft.irfftn(modes * (unit[i] * unit[j]), shape).take(places)
                delta += tide * ((i == j) + (2 - (i == j)) * BETA * sight[i] * sight[j])
            yield delta

    def multipoles(self, fields, edges, constraint):
        """(mocks, poles × bins) for l = 0, 2 and 4, as means over the modes."""
        k = wavevectors(self.shape, self.cell).reshape(3, -1)
        bins = np.digitize(np.linalg.norm(k, axis=0), edges) - 1
        used = np.flatnonzero((bins >= 0) & (bins < len(edges) - 1))
        members = (bins[used, None] == np.arange(len(edges) - 1)) * (1.0 + (k[2, used, None] > 0))
        members *= self.cell.prod() ** 2 / self.volume / members.sum(axis=0)
        of_x, of_k = (
            np.vstack([harmonics(ell, each) for ell in (0, 2, 4)])
            for each in (self.position.T, k[:, used])
        )
        # The radial constraint removes every function of distance that the cells resolve.
        depth = np.ptp(self.distance)
        orders = np.arange({False: 0, "global": 1, "radial": depth // self.cell.max()}[constraint])
        removed = np.cos(np.outer(self.distance - self.distance.min(), orders) * np.pi / depth)
        removed = np.linalg.qr(removed)[0] if constraint else removed
        mesh = np.zeros((15, self.shape.prod()), "f4")
        for batch in fields:
            for delta in batch - batch @ removed @ removed.T:
                mesh[:, self.rows] = of_x * delta.astype("f4")
                modes = fft.rfftn(mesh.reshape(15, *self.shape), axes=(1, 2, 3))
                modes = modes.reshape(15, -1).take(used, axis=1) * of_k
                by_pole = np.add.reduceat(modes, [0, 1, 6]) * modes[0].conj()
                yield (np.array([[1], [5], [9]]) * by_pole.real @ members).ravel()
