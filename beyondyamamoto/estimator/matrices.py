"""The methods that carry a result of either statistic to a likelihood."""

from __future__ import annotations

from functools import partial
from typing import Any, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import checked_theory_edges, ordered_poles
from ..messages import named, option, warn
from ..results import WindowMatrix, is_power
from ..results.measurement import Measurement
from ..results.views import View, measurement_of, result_like
from ..survey.regions import Constraint, checked_constraint, shares_of_parts
from ..survey.selection import Randoms
from ..theory.linear import LinearField
from ..theory.multipoles import BesselOrder, FourierBins, LegendreShapes, SeparationBins
from ..window.observation import Observation, TheoryBins
from .parts import Part


class MatrixMethods(View):
    """A result that can be predicted from theory. Each statistic fills in three methods."""

    comm: Any

    def _observation(self, measurement: Any) -> Observation:
        """What a matrix needs to know of this result's ``measurement``."""
        raise NotImplementedError

    def _own_randoms(self) -> tuple[Any, Any]:
        """Those at the two ends, as ``randoms`` and ``randoms2`` take them, or else None."""
        raise NotImplementedError

    def _read_randoms(
        self, randoms: Any, randoms2: Any, regions: str | None
    ) -> tuple[Randoms, Randoms]:
        """The user's randoms or the result's own, checked to be the ones it was measured with."""
        raise NotImplementedError

    def window_matrix(
        self,
        k_edges: ArrayLike,
        poles: Any = (0, 2, 4),
        integral_constraint: bool | str = False,
        *,
        regions: str | None = None,
        shared_regions: Any = False,
        randoms: Any = None,
        randoms2: Any = None,
    ) -> WindowMatrix:
        """The matrix from theory multipoles to the expected measurement. Every rank takes part.

        The theory is about the result's own line of sight, constant within each of its bins,
        0 outside them, and without shot noise.

        Parameters
        ----------
        k_edges : array_like, (theory bins + 1,)
            The edges of the theory's bins, which must cover the result's: in h/Mpc for a power
            spectrum, and separations in Mpc/h for a correlation function.
        poles : sequence of int, default (0, 2, 4)
            The theory's multipoles, in the order of the columns. Two tracers have odd ones too.
        integral_constraint : {False, 'global', 'radial'}, default False
            Which mean densities were taken from the data: that of the survey (also ``True``), or
            that at every distance, as when the randoms have the data's redshifts.
        regions : str, optional
            A column of the randoms, of names or numbers. The constraint holds within each region.
        shared_regions : bool or dict or float, default False
            For regions that reach over several parts of a survey, as DESI's do over both caps.
            On a join, True: a region's name then means one region across all the parts. On one
            part, its share of the galaxies of each such region, by name; or without ``regions``,
            one number.
        randoms, randoms2 : CatalogSource, optional
            For a result that was loaded from a file: the randoms that it was measured with, and
            those of a second tracer. A power spectrum also takes the ``FKPCatalog`` or its mesh.
            For a join, a list with those of each part.

        Returns
        -------
        WindowMatrix
            ``matrix @ theory + offset`` is P_ℓ less its shot noise, or ``corr_ℓ``, pole by pole.
        """
        edges = checked_theory_edges(k_edges)
        poles = ordered_poles(poles)
        constraint = checked_constraint(integral_constraint, regions, shared_regions)
        measurement = measurement_of(self)
        parts = self._parts(measurement, constraint, randoms, randoms2)
        prepare(parts, _multipole_bins(edges, poles, is_power(self)))
        for part in parts:
            part.observation.check_theory_poles(poles, measurement.observable.poles)
        return multipole_matrix(measurement, parts, edges, poles, is_power(self)).checked()

    def linear_matrix(
        self,
        k_edges: ArrayLike,
        bias: Any,
        growth_rate: Any,
        alpha: Any = 0,
        *,
        growth: Any = 1,
        scale_dependent_bias: tuple[Any, ArrayLike] | None = None,
        integral_constraint: bool | str = False,
        regions: str | None = None,
        shared_regions: Any = False,
        randoms: Any = None,
        randoms2: Any = None,
    ) -> WindowMatrix:
        """The matrix from the real-space linear P(k) to the expected measurement, at any angle.

        The field is taken as D [b δ + f (∂²/∂r² + (α/r) ∂/∂r) ∇⁻²δ]. Each of b, f, α and D is a
        number, or a function of an array of distances in Mpc/h, or two of those for two tracers.

        The first call measures the randoms, and every rank takes part. Later calls with the same
        ``k_edges`` take milliseconds and do not communicate, if they change only numbers and the
        amplitudes of functions. A function of a new shape costs another pass, on every rank.

        Parameters
        ----------
        k_edges : array_like, (theory bins + 1,)
            The edges in h/Mpc of the bins in which P(k) is constant. It is 0 outside them.
        bias : float or callable
            The linear bias b.
        growth_rate : float or callable
            The growth rate f.
        alpha : float or callable, default 0
            d ln(r² n̄) / d ln r: 2 for a constant density.
        growth : float or callable, default 1
            The growth factor D, relative to the time at which P(k) is given.
        scale_dependent_bias : (amplitude, shape), optional
            The bias gains ``amplitude``, which is given as ``bias`` is, times ``shape``, which has
            a value for each theory bin. :class:`~beyondyamamoto.LinearTheory` makes them for f_NL.
        integral_constraint, regions, shared_regions : optional
            As for `window_matrix`.
        randoms, randoms2 : CatalogSource, optional
            As for `window_matrix`. They are read only the first time, or if their column of
            ``regions`` has been replaced.

        Returns
        -------
        WindowMatrix
            ``matrix @ P + offset`` is P_ℓ less its shot noise, or ``corr_ℓ``, pole by pole.
        """
        edges = checked_theory_edges(k_edges)
        constraint = checked_constraint(integral_constraint, regions, shared_regions)
        field = LinearField(bias, growth_rate, alpha, growth, scale_dependent_bias, len(edges) - 1)
        if self.attrs.get("shifted"):
            warn(
                "This result is of a reconstructed field, and linear_matrix does not model the "
                "reconstruction. It holds if the randoms were shifted as the galaxies were "
                "(RecSym). If redshift-space distortions were removed, use "
                f"{named('window_matrix')}."
            )

        measurement = measurement_of(self)
        parts = self._parts(measurement, constraint, randoms, randoms2)
        prepare(parts, FourierBins(edges, ()), trust_earlier=True)
        matrices = []
        for part in parts:
            shapes, amplitudes = field.expanded(part.ends, part.kept.setdefault("shapes", []))
            response = part.response(shapes, FourierBins(edges, shapes.orders))
            columns = partial(np.einsum, "tk,lbtk->lbk", amplitudes)
            attrs = {"theory": "linear", **field.attrs()}
            matrices.append(part.as_matrix(response, columns, edges, (0,), attrs))
        return joined_like(measurement, iter(matrices)).checked()

    def region_shares(
        self, regions: str | None = None, *, randoms: Any = None, randoms2: Any = None
    ) -> list[dict[str, float]]:
        """For each part of a join, its share of each region's galaxies. Every rank takes part.

        These are what ``shared_regions=True`` uses. Give one as ``shared_regions`` to model that
        part alone. For two tracers they are the first one's.

        Parameters
        ----------
        regions, randoms, randoms2 : optional
            As for `window_matrix`.
        """
        constraint = checked_constraint(True, regions)
        parts = self._parts(measurement_of(self), constraint, randoms, randoms2)
        for part in parts:
            part.read_randoms()
        return shares_of_parts([part.galaxies() for part in parts])

    def _parts(
        self, measurement: Measurement, constraint: Constraint, randoms: Any, randoms2: Any
    ) -> list[Part]:
        """Those of this result's ``measurement`` that were each measured on their own."""
        count = len(measurement.records)
        if constraint.across_parts and not measurement.is_join:
            raise ValueError(
                f"{option('shared_regions', True)} is for a join, whose parts show how each region "
                f"is shared. For this one part, give {option('shared_regions')} its share of each "
                "region's galaxies"
            )
        if constraint.shares and count > 1:
            raise ValueError(
                "each part of this join has its own share of a region, so give "
                f"{option('shared_regions', True)}. If the regions reach beyond all the parts, "
                "make each part's matrix with its own shares, and join those"
            )
        given = zip(
            _for_each_part("randoms", randoms, count), _for_each_part("randoms2", randoms2, count)
        )
        leaves = self._leaves(measurement)
        return [Part(*leaf, own, constraint) for leaf, own in zip(leaves, given)]

    def _leaves(self, measurement: Measurement) -> Iterator[tuple[MatrixMethods, Measurement]]:
        """Each part of a ``measurement`` that is no join, after the result that has its randoms."""
        if not measurement.is_join:
            yield self, measurement
            return
        if not measurement.parts:
            raise ValueError(
                "this result was joined by release 0.1, which did not keep its parts. Make each "
                f"part's matrix, and combine those with {named('beyondyamamoto.join')}"
            )
        results = vars(self).setdefault("_joined_results", [None] * len(measurement.parts))
        for number, part in enumerate(measurement.parts):
            if not isinstance(results[number], MatrixMethods):  # loaded, plain, or nbodykit's own
                results[number] = result_like(self, part, keep_catalogs=False)
            yield from results[number]._leaves(part)


def prepare(parts: Sequence[Part], theory: TheoryBins, trust_earlier: bool = False) -> None:
    """Check some ``parts`` against a ``theory``, read their randoms, and share out their regions.

    ``trust_earlier`` is as for `Part.read_randoms`.
    """
    for part in parts:
        part.check(theory)
    for part in parts:
        part.read_randoms(trust_earlier)
    if parts[0].constraint.across_parts:
        for part, shares in zip(parts, shares_of_parts([part.galaxies() for part in parts])):
            part.constraint = part.constraint.with_shares(shares)
    for part in parts:
        part.check_shares()


def _multipole_bins(edges: NDArray, poles: tuple[int, ...], in_k: bool) -> TheoryBins:
    if in_k:
        return FourierBins(edges, tuple(BesselOrder(ell) for ell in poles))
    return SeparationBins(edges, len(poles))


def multipole_matrix(
    measurement: Measurement,
    parts: Sequence[Part],
    edges: NDArray,
    poles: tuple[int, ...],
    in_k: bool,
) -> WindowMatrix:
    """The matrix from a theory's multipoles. Collective.

    Parameters
    ----------
    measurement : Measurement
        What is modelled.
    parts : sequence of Part
        Its parts, which have been prepared.
    edges, poles
        The theory's bins and multipoles.
    in_k : bool
        Whether the theory is P_l, and not xi_l.
    """
    from_zero = tuple(sorted({0, *poles}))
    theory = _multipole_bins(edges, from_zero, in_k)
    phases = np.array([(-1j) ** ell if in_k else 1 for ell in poles])

    def columns(rows: NDArray) -> NDArray:
        return rows[:, :, [from_zero.index(ell) for ell in poles]] * phases[:, None]

    matrices = []
    for part in parts:
        shapes = LegendreShapes(part.observation.method.line_of_sight, from_zero)
        response = part.response(shapes, theory)
        matrices.append(part.as_matrix(response, columns, edges, poles, {"theory": "multipoles"}))
    return joined_like(measurement, iter(matrices))


def joined_like(measurement: Measurement, matrices: Iterator[WindowMatrix]) -> WindowMatrix:
    """The ``matrices`` of a ``measurement``'s parts, joined as those were."""
    if not measurement.is_join:
        return next(matrices)
    parts = [joined_like(part, matrices) for part in measurement.parts]
    return WindowMatrix.joined(parts, measurement.compact())


def _for_each_part(name: str, randoms: Any, count: int) -> list[Any]:
    """The user's ``randoms`` under this ``name``, as one for each of ``count`` joined parts."""
    if randoms is None:
        return [None] * count
    listed = list(randoms) if isinstance(randoms, (list, tuple)) else [randoms]
    if len(listed) != count:
        raise ValueError(
            f"this result has {count} part(s), each with its own randoms, but {option(name)} has "
            f"{len(listed)}; give a list with those of each part, in the order of the join"
        )
    return listed
