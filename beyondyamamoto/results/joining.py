"""Joining the parts of a survey, such as its two galactic caps."""

from __future__ import annotations

from typing import Any, Iterable

from .comparing import Use, check_alike
from .matrix_file import SavedMatrix
from .stacking import Stack
from .views import measurement_of, result_like


def join(parts: Iterable[Any]) -> Any:
    """Combine measurements of separate parts of a survey, or their matrices.

    Spectra are averaged with their ``attrs['norm']`` as weights. For a correlation function,
    each part's DR and RR are scaled to its own total of DD, so that the density of its randoms
    drops out, and the counts are added. Matrices are combined as their results are. Pairs
    between parts are left out.

    Parameters
    ----------
    parts : list
        Power spectra, correlation functions, windows, Gaussian covariances or stacks of those, all
        of one kind.
        A difference between them is refused, or brings a warning if it may be meant.

    Returns
    -------
    object
        Of the first part's class. ``attrs['parts']`` holds the attrs of each.
    """
    parts = list(parts)
    if not parts:
        raise ValueError("join needs one or more results or matrices")
    if any(isinstance(part, Stack) for part in parts):
        if len({(type(part), *getattr(part, "members", ())) for part in parts}) > 1:
            raise ValueError("stacks can be joined only with stacks of the same kind and names")
        members = {name: join(part[name] for part in parts) for name in parts[0].members}
        return parts[0].joined(parts, members)
    for part in parts:
        if not hasattr(part, "attrs"):
            raise TypeError(
                f"join takes results or matrices, not {type(part).__name__}; load it first"
            )
    labels = [f"part {number}" for number in range(1, len(parts) + 1)]
    if any(isinstance(part, SavedMatrix) for part in parts):
        if len(set(map(type, parts))) > 1:
            kinds = (
                "results" if not all(isinstance(p, SavedMatrix) for p in parts) else "covariances"
            )
            raise ValueError(f"some parts are matrices and some are {kinds}; join each kind apart")
        check_alike([part.observable for part in parts], labels, Use.JOIN)
        return parts[0].joined(parts).checked()

    measurements = [measurement_of(part) for part in parts]
    check_alike([each.observable for each in measurements], labels, Use.JOIN)
    measurement = measurements[0].joined(measurements)
    measurement.check()
    joined = result_like(parts[0], measurement, keep_catalogs=False)
    joined._joined_results = parts  # which have the randoms, for the matrices
    return joined
