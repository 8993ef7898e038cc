"""One part of a survey on its way to a matrix, and what its result remembers of the randoms.

A sampler may call ``linear_matrix`` on one rank alone. So whatever a repeated call needs is kept
for good, and whether it is still valid is decided from things that are alike on every rank.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Callable, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..constraints.sums import constrained_sums
from ..files.in_memory import column_source
from ..messages import option, warn
from ..pairs.on_sky import chord_of
from ..results import WindowMatrix
from ..results.measurement import Measurement
from ..survey.regions import RADIAL, Constraint
from ..survey.selection import Randoms
from ..theory.linear import LinearShapes
from ..window.observation import Observation, Response, TheoryBins
from ..window.pair_means import EstimatorWeights, PairMeans, measure_pair_means
from ..window.theta_cut import removed_means

_KEPT = 8  # of each kind of sum that all the ranks can make again together
_RECORDED_ATTRS = ("los", "order", "series", "cell_offset", "norm", "theta_cut")
_SAME_SHARE = 0.15  # of the randoms with this part's redshifts: regions' weights explain that much


class _Read(NamedTuple):
    """The randoms at both ends, what they were read from, and what held their regions then."""

    ends: tuple[Randoms, Randoms]
    catalogs: list[Any]
    sources: list[Any]


class Part:
    """A measurement that is no join. Its methods are collective the first time.

    Parameters
    ----------
    result : MatrixMethods
        Which has the randoms, and remembers what is made from them.
    measurement : Measurement
        What is to be modelled. Its bins and its cut may differ from those of ``result``.
    given : tuple
        The user's ``randoms`` and ``randoms2``, each of which may be None.
    constraint : Constraint
        Which mean densities were taken from the data.

    Attributes
    ----------
    observation : Observation
        What the matrix needs of the measurement.
    """

    def __init__(
        self, result: Any, measurement: Measurement, given: tuple[Any, Any], constraint: Constraint
    ) -> None:
        self.result = result
        self.measurement = measurement
        self.constraint = constraint
        self.observation: Observation = result._observation(measurement)
        self.kept: dict[Any, Any] = vars(result).setdefault("_from_randoms", {})
        self._given = given

    def check(self, theory: TheoryBins) -> None:
        """Refuse a ``theory`` that is too short, and warn of what a matrix cannot describe."""
        self.observation.check_coverage(theory)
        self.observation.name_omissions()
        shuffled = self.measurement.records[0].inputs.shuffled_randoms
        if shuffled and self.constraint.kind != RADIAL:
            warn(
                "The randoms of this result have the data's redshifts, which removes the longest "
                "radial waves, by tens of percent of the power on the survey's own scale. The "
                f"matrix leaves that out; give {option('integral_constraint', RADIAL)}."
            )

    def read_randoms(self, trust_earlier: bool = False) -> None:
        """Set ``ends``, the first and the second randoms.

        Any that the user gave are read and checked, unless ``trust_earlier`` is set and some have
        been read already. A column of regions that has been replaced since is always read again.
        """
        regions = self.constraint.regions
        read: Any = self.kept.get(("randoms", regions))
        given = any(each is not None for each in self._given)
        catalogs = list(self._given)
        if not given:
            catalogs = read.catalogs if read else list(self.result._own_randoms())
        sources = [column_source(_randoms_in(each), regions) for each in catalogs]
        same_regions = read and all(new is old for new, old in zip(sources, read.sources))
        if not same_regions or (given and not trust_earlier):
            arguments = self._given if given or not read else catalogs
            ends = self.result._read_randoms(*arguments, regions)
            read = _Read(ends, catalogs if regions else [None, None], sources)
            self.kept["randoms", regions] = read
        self.ends: tuple[Randoms, Randoms] = read.ends
        self.constraint.check_names(self.ends)

    def galaxies(self) -> dict[str, float]:
        """The weight of the first tracer's galaxies in each region."""
        randoms = self.ends[0]
        numbers = self.measurement.attrs["alpha"] * np.array(randoms.region_numbers)
        return dict(zip(randoms.region_names, numbers.tolist()))

    def check_shares(self) -> None:
        """Warn if the constraint's shares are not those that the randoms' redshifts show."""
        found = self.measurement.records[0].inputs.shuffled_share
        if not found or self.constraint.kind != RADIAL:
            return
        randoms = self.ends[0]
        stated = np.average(self.constraint.shares_in(randoms), weights=randoms.region_numbers)
        if abs(found - stated) > _SAME_SHARE:
            warn(
                f"About {found:.0%} of the randoms have the redshift of one of this result's own "
                f"galaxies, but the radial constraint is made for {stated:.0%}, and its size goes "
                "as that share. Where redshifts were drawn over several parts of a survey, as "
                "DESI's are over both caps, make the matrix from the join of those parts with "
                f"{option('shared_regions', True)}, or give {option('shared_regions')} this "
                "part's share of each region. Otherwise omit it."
            )

    def _remembered(self, kind: str, key: Any, make: Callable[[], Any], most: float = _KEPT) -> Any:
        kept = self.kept.setdefault(kind, {})
        if key not in kept:
            with threadpool_limits(1):
                kept[key] = make()
            if len(kept) > most:
                del kept[next(iter(kept))]
        return kept[key]

    def pair_means(self, shapes: Any) -> PairMeans:
        """The sums over the randoms' pairs, for a theory's ``shapes``."""
        observation = self.observation
        weights = EstimatorWeights(
            observation.method, observation.pair_poles, tuple(observation.shift)
        )
        pairs = (observation.comm, self.ends, weights, shapes)
        measure = partial(measure_pair_means, *pairs, observation.on_modes, observation.effort)
        means = self._remembered("pair means", (weights, shapes, observation.effort), measure)
        cut = observation.theta_cut
        if not cut:
            return means
        removed = partial(removed_means, *pairs, chord_of(cut), means.spacing > 0)
        return replace(means, removed=self._remembered("removed", (weights, shapes, cut), removed))

    def response(self, shapes: Any, theory: TheoryBins) -> Response:
        """The expected measurement, for each of a theory's ``shapes`` in the bins ``theory``."""
        key = (
            shapes,
            theory.edges.tobytes(),
            type(theory),
            self.constraint,
            tuple((end.region_names, end.region_numbers) for end in self.ends),
            self.observation.identity(self.ends),
        )
        respond = partial(self._respond, shapes, theory)
        if isinstance(shapes, LinearShapes):
            return self._remembered("linear responses", key, respond, most=np.inf)
        return self._remembered("responses", key, respond)

    def _respond(self, shapes: Any, theory: TheoryBins) -> Response:
        observation, ends = self.observation, self.ends
        means = self.pair_means(shapes)
        if self.constraint.kind is None:
            sums, offset = observation.kept_sums(means, theory), np.zeros(1)
        else:
            sums, offset = constrained_sums(
                self.constraint, observation, ends, means, shapes, theory
            )
        offset = offset + observation.unsubtracted_noise(ends)
        response = observation.normalised(ends, means, sums, offset)
        if not (observation.on_modes and means.removed):
            return response
        removed = observation.removed_sums(means.removed, theory)
        return response._replace(removed=observation.normalised(ends, means, removed, offset).rows)

    def as_matrix(
        self,
        response: Response,
        columns: Callable[[NDArray], NDArray],
        theory_edges: NDArray,
        theory_poles: tuple[int, ...],
        attrs: dict[str, Any],
    ) -> WindowMatrix:
        """The matrix that a user gets.

        Parameters
        ----------
        response : Response
            The expected measurement.
        columns : callable
            Turns its rows' shapes and theory bins into the matrix's columns.
        theory_edges, theory_poles, attrs
            The matrix's. The options of the measurement and the constraint are added to the last.
        """
        measurement = self.measurement
        observable = measurement.observable
        is_odd = np.array(response.poles) % 2 == 1

        def whole(rows: NDArray, offset: NDArray) -> NDArray:
            rows = np.dstack([columns(rows).reshape(*offset.shape, -1), offset])
            if observable.is_power and (is_odd.any() or any(ell % 2 for ell in theory_poles)):
                return rows * np.where(is_odd, 1j, 1)[:, None, None]
            return rows.real

        known = measurement.attrs
        recorded = {name: known[name] for name in _RECORDED_ATTRS if name in known}
        matrix = WindowMatrix.from_rows(
            dict(zip(response.poles, whole(response.rows, response.offset))),
            response.weights.copy(),
            observable,
            theory_edges,
            theory_poles,
            {**recorded, **attrs, **self.constraint.attrs()},
            measurement.compact(),
        )
        if response.removed is not None:
            matrix._removed = whole(response.removed, np.zeros_like(response.offset))
        matrix.comm = self.observation.comm
        return matrix


def _randoms_in(given: Any) -> Any:
    """The catalogue of randoms in an FKP mesh or catalogue, or whatever else was ``given``."""
    source = getattr(given, "source", given)
    return (
        source["randoms"]
        if "randoms" in getattr(source, "attrs", {}).get("species", ())
        else source
    )
