"""A density and a velocity that come from a potential with a Gaussian correlation function.

The density is the Laplacian of the potential, and the velocity is -aH f times its gradient. So
every correlation follows by differentiating in space. Nothing here imports the package.
"""

import numpy as np

WIDTH = 40.0  # Mpc/h
VARIANCE = 2e3  # of the potential
BIAS, RATE, HUBBLE = 1.5, 0.6, 80.0


def power(k):
    """That of the density."""
    return k**4 * VARIANCE * (2 * np.pi * WIDTH**2) ** 1.5 * np.exp(-((k * WIDTH) ** 2) / 2)


def correlation(first, second, velocities):
    """Between positions (n, 3), each of a velocity or of a real-space density."""
    lag = (second - first) / WIDTH
    square = np.sum(lag**2, axis=1)
    potential = VARIANCE * np.exp(-square / 2)
    one, two = (end / np.linalg.norm(end, axis=1)[:, None] for end in (first, second))
    along_one, along_two = (np.sum(lag * unit, axis=1) for unit in (one, two))
    speed = HUBBLE * RATE
    if all(velocities):
        return (speed / WIDTH) ** 2 * (np.sum(one * two, 1) - along_one * along_two) * potential
    if not any(velocities):
        return BIAS**2 * (square**2 - 10 * square + 15) * potential / WIDTH**4
    outwards = along_two if velocities[1] else -along_one
    return -speed * BIAS * outwards * (5 - square) * potential / WIDTH**3
