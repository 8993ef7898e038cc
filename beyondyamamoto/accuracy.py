"""How many samples the sums over the randoms take, and so how accurate a model is."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .checks import positive


@dataclass(frozen=True)
class Accuracy:
    """The sample sizes and tolerances of the matrices and of the covariance.

    The defaults give the accuracy that the manual states. Pass another as ``accuracy=``, or make it
    the default in a block, by ``with Accuracy(pairs=1e6):``. Every rank must use the same.

    Parameters
    ----------
    objects : int
        The most randoms that are used. More would add nothing to the pairs that can be afforded.
    pairs : float
        Of those, in each octave of separation. A matrix's noise is 4e-4 of the monopole by default.
    oriented_pairs : float
        The same for the leakage between a series' multipoles, and for the pairs within a cut.
    cells : tuple of int
        At one separation, pairs are gathered into so many steps of mean distance and of angle.
    centres : int
        For a constraint, the randoms in each shell around which the others are counted. The noise
        is 1e-3 of its effect by default.
    neighbours : int
        Of each centre, in each octave of angle.
    shell_neighbours : int
        Of each centre in each shell, for the bins of a series that have few modes.
    ring_growth : float
        The width of a ring around a centre over its radius.
    cell_growth : float
        Likewise, that of a cell in the difference of a pair's distances.
    innermost_ring : float
        Its share of the pairs, which is about the share of a constraint that is not resolved.
    radial_step : float
        In Mpc/h, of a constraint's radial profiles, and between the fits of a user's function.
    knot_growth : float
        The density of pairs is a spline, whose intervals are at most this share of their
        separation, and a tenth of this share of the survey's diameter.
    radians : float
        The greatest phase by which a mesh's mode turns between two entries of a table.
    extra_degrees : int
        How far past the highest ℓ the harmonics of a pair's direction go, for a series' leakage.
    shells_per_octave : int
        Of separation, between which those harmonics are interpolated.
    images : int
        In boxes, how far the periodic images of a pair are followed in a series' covariance.
    few_modes : float
        A series' bin with fewer modes has a covariance that follows each of them. A constraint
        follows them in bins with a third as many, beyond which they change it by under 1e-3 of P₀.
    table_rows : int
        The most harmonics times bins in the table of those modes, which every pair reads.
    table_entries : float
        The most numbers in that table, or in one of the kernel between shells.
    variance_noise : float
        The sampling noise that is aimed for in the worst variance. An error bar has half of it.
    draws : float
        Of neighbours, which a core makes in some tens of seconds. If the aim needs more, it is
        relaxed by up to 5 / 3, and after that up to 8 times as many are drawn.
    trial_pairs : int
        In each shell of separation, which show how many a covariance needs there.
    trial_neighbours : int
        At each end of those pairs. The sum itself takes from a quarter to 128 times as many.
    series_stride : int
        A series is slow to evaluate, so its departure from L_ℓ is taken from one in so many.
    nodes : int
        The most that resolve the long waves of a covariance under a constraint.
    rays : int
        The directions along which the radial constraint's short waves are summed.
    overlap_pairs : float
        The most close pairs from which a normalisation is measured.
    shortcut_nodes : float
        A measurement takes its shortcuts, such as single precision, on meshes of this size or more.
    mixed_nodes : float
        From this size, it pays to look for a few combinations of the exact kernel's products.
    """

    objects: int = 2_000_000
    pairs: float = 8e6
    oriented_pairs: float = 2e6
    cells: tuple[int, int] = (24, 128)
    centres: int = 2048
    neighbours: int = 40
    shell_neighbours: int = 4
    ring_growth: float = 0.09
    cell_growth: float = 0.08
    innermost_ring: float = 3e-4
    radial_step: float = 0.5
    knot_growth: float = 0.2
    radians: float = 1.2
    extra_degrees: int = 8
    shells_per_octave: int = 3
    images: int = 8
    few_modes: float = 10_000
    table_rows: int = 1500
    table_entries: float = 5e7
    variance_noise: float = 0.012
    draws: float = 5e7
    trial_pairs: int = 3000
    trial_neighbours: int = 32
    series_stride: int = 8
    nodes: int = 2000
    rays: int = 16
    overlap_pairs: float = 8e6
    shortcut_nodes: float = 4e6
    mixed_nodes: float = 1e6

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            for number in value if isinstance(value, tuple) else [value]:
                positive(name, number)

    @staticmethod
    def current() -> Accuracy:
        """That of the innermost ``with`` block, or else the default."""
        return _in_use[-1]

    def __enter__(self) -> Accuracy:
        _in_use.append(self)
        return self

    def __exit__(self, *error: object) -> None:
        _in_use.pop()

    def for_covariance(self) -> Accuracy:
        """With a tenth of a matrix's samples, whose noise of 1% is ample for an error bar."""
        return replace(self, pairs=self.pairs / 10, centres=self.centres // 10 + 1)


_in_use = [Accuracy()]
