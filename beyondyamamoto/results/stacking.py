"""Several results as one data vector, with their matrices and their joint covariance."""

from __future__ import annotations

from typing import Any, Callable, Iterator, Mapping, NamedTuple, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.linalg import block_diag
from scipy.stats import chi2

from ..messages import on_root, option
from .bins import Regrouping, same_edges
from .covariance import GaussianCovariance, checked_covariance, matrix_class
from .matrix_file import SavedMatrix
from .measurement import Observable
from .plain import PlainResult
from .rows import Rows
from .storage import FORMAT_VERSION, PathLike, State, encode_leniently, read_state, write_state
from .views import measurement_of
from .window_matrix import WindowMatrix


def stack(things: Any) -> Stack:
    """Several results, or their matrices, as one data vector: the rows of a joint covariance.

    Parameters
    ----------
    things : list or dict
        Power spectra and correlation functions, or else their window or linear matrices. A dict
        gives them the names under which they are exported. Otherwise those are ``result1``,
        ``result2`` and so on.

    Returns
    -------
    Stack
    """
    if isinstance(things, Stack):
        return things
    if not isinstance(things, (Mapping, list, tuple)) or not things:
        raise ValueError("stack needs a list or a dict of one or more results, or of matrices")
    if not isinstance(things, Mapping):
        things = {f"result{number}": each for number, each in enumerate(things, start=1)}
    for each in things.values():
        if isinstance(each, GaussianCovariance):
            raise TypeError(
                "separate covariances do not say how their results vary together. Make a joint "
                "one by beyondyamamoto.gaussian_covariance, or by GaussianCovariance.from_matrix"
            )
        if not hasattr(each, "attrs"):
            raise TypeError(f"stack takes results or matrices, not {type(each).__name__}")
    if len({isinstance(each, WindowMatrix) for each in things.values()}) > 1:
        raise ValueError("some of these are matrices and some are results; stack each kind apart")
    return Stack(things)


def _observable(member: Any) -> Observable:
    return (member if isinstance(member, SavedMatrix) else measurement_of(member)).observable


class Stack:
    """What `stack` gives. It needs neither MPI nor nbodykit.

    ``stacked[name]`` or ``stacked[number]`` is a member. The rows go member by member, then pole by
    pole. An odd P_ℓ stands for its imaginary part, so all the numbers are real.

    Parameters
    ----------
    members : dict
        Under their names. It is kept as the attribute ``members``.
    """

    def __init__(self, members: Mapping[str, Any]) -> None:
        self.members = dict(members)

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.members.values())

    def __getitem__(self, key: str | int) -> Any:
        return self.members[key] if isinstance(key, str) else list(self)[key]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {list(self.members)}: {len(self.values)} rows>"

    @property
    def comm(self) -> Any:
        """The ranks that it was made on, if any."""
        return getattr(self[0], "comm", None)

    @property
    def values(self) -> NDArray:
        """The data vector, with the shot noise subtracted."""
        return np.concatenate([_observable(each).values.ravel() for each in self])

    @property
    def rows(self) -> dict[str, slice]:
        """Those of each member."""
        edges = np.cumsum([0, *(_observable(each).values.size for each in self)]).tolist()
        return dict(zip(self.members, map(slice, edges, edges[1:])))

    def _matrices(self) -> list[WindowMatrix]:
        if not isinstance(self[0], WindowMatrix):
            raise AttributeError("only a stack of window or linear matrices has that")
        return list(self)

    @property
    def matrix(self) -> NDArray:
        """For matrices: all in one, which multiplies their theories, one after another."""
        return block_diag(*(each.real_matrix() for each in self._matrices()))

    @property
    def offset(self) -> NDArray:
        """For matrices: what is added to that product."""
        return np.concatenate([each.real_offset().ravel() for each in self._matrices()])

    def _for_each(self, name: str, value: Any, dimensions: int = 0) -> list[Any]:
        """The option ``name`` for each member. One ``value`` for all has so many ``dimensions``."""
        if isinstance(value, Mapping) and set(value) <= set(self.members):
            return [value.get(each) for each in self.members]
        is_list = isinstance(value, (list, tuple, np.ndarray))
        if not isinstance(value, Mapping) and (not is_list or np.ndim(value[0]) < dimensions):
            return [value] * len(self)
        if not is_list or len(value) != len(self):
            raise ValueError(
                f"{option(name)} must be one for all, or a list or a dict for {list(self.members)}"
            )
        return list(value)

    def _in_bins(self, regroupings: Sequence[Regrouping]) -> Any:
        regrouped = (each._regrouped(own) for each, own in zip(self, regroupings))
        return Stack(dict(zip(self.members, regrouped)))

    def cut(self, low: Any = None, high: Any = None) -> Any:
        """The bins that lie wholly within a range. The original is left as it is.

        Parameters
        ----------
        low, high : float or list or dict, optional
            In h/Mpc or Mpc/h: one for all the members, or one for each, by place or by name.
        """
        limits = zip(self, self._for_each("low", low), self._for_each("high", high))
        return self._in_bins([Regrouping.within(each._bin_edges(), *own) for each, *own in limits])

    def rebin(self, factor: Any = None, *, edges: Any = None) -> Any:
        """What measurements in wider bins would have given. The original is left as it is.

        Parameters
        ----------
        factor : int or list or dict, optional
            So many bins become one, in all the members or in each.
        edges : array_like or list or dict, optional
            In its place, the new edges, which must be some of the old.
        """
        if (factor is None) == (edges is None):
            raise TypeError(f"rebin takes either a factor or {option('edges')}")
        regroupings = []
        given = zip(self._for_each("factor", factor), self._for_each("edges", edges, 1))
        for each, (own_factor, own_edges) in zip(self, given):
            old = each._bin_edges()
            if own_edges is None:
                regroupings.append(
                    Regrouping.by_factor(old, 1 if own_factor is None else own_factor)
                )
            else:
                regroupings.append(Regrouping.to_edges(old, own_edges))
        return self._in_bins(regroupings)

    @classmethod
    def joined(cls, parts: Sequence[Stack], members: dict[str, Any]) -> Stack:
        """The stack of a survey, from those of its ``parts`` and their joined ``members``."""
        return cls(members)

    def covariance_from(self, matrix: ArrayLike, mocks: int | None) -> JointCovariance:
        """`GaussianCovariance.from_matrix` with this ``matrix`` and ``mocks``."""
        observables = map(_observable, self)
        used = np.concatenate([np.tile(each.informative, len(each.poles)) for each in observables])
        values = checked_covariance(matrix, used)
        members = {
            name: GaussianCovariance.from_matrix(self[name], values[rows, rows], mocks)
            for name, rows in self.rows.items()
        }
        return JointCovariance.of(members, values)

    def state(self) -> State:
        """As it is stored."""
        members = {name: each.__getstate__() for name, each in self.members.items()}
        return {"members": members, "attrs": {}, "format_version": FORMAT_VERSION}

    def save(self, output: PathLike) -> None:
        """Write it as JSON. If it was made on several ranks, all of them call this.

        Parameters
        ----------
        output : path
            A failure leaves an earlier file whole.
        """
        state = self.state()
        on_root(self.comm, lambda: write_state(output, state, encode_leniently))

    @staticmethod
    def from_state(state: State, member: Callable[[State], Any]) -> Stack:
        """The inverse of `state`, where ``member`` is that of a member's own."""
        members = {name: member(each) for name, each in state["members"].items()}
        return JointCovariance(members, state["between"]) if "between" in state else Stack(members)

    @classmethod
    def load(cls, output: PathLike) -> Stack:
        """Open a saved stack or joint covariance, without MPI. Results are then plain ones.

        Parameters
        ----------
        output : path
            The file.
        """
        state = read_state(output)
        if "members" not in state:
            raise ValueError(
                f"{output} is no stack. beyondyamamoto.load opens any result or matrix"
            )
        return cls.from_state(state, lambda each: (matrix_class(each) or PlainResult)(each))


class NullTest(NamedTuple):
    """The ``chi2`` of a difference, its ``degrees`` of freedom, and the ``chance`` of more."""

    chi2: float
    degrees: int
    chance: float


class JointCovariance(Stack):
    """The covariance of a `Stack` of results. Each member is one result's own covariance.

    It stands for its ``matrix`` wherever an array is expected.

    Parameters
    ----------
    members : dict
        As for a `Stack`.
    between : ndarray
        The covariance of all the members' rows, with 0 within each member.
    """

    def __init__(self, members: Mapping[str, GaussianCovariance], between: NDArray) -> None:
        super().__init__(members)
        self._between = between

    @classmethod
    def of(cls, members: Mapping[str, GaussianCovariance], whole: NDArray) -> JointCovariance:
        """From its ``members``, and the covariance ``whole`` of all their rows."""
        within = block_diag(*(np.ones(each._whole().shape, bool) for each in members.values()))
        return cls(members, np.where(within, 0, whole))

    def _mapped(self, operators: Sequence[Any]) -> NDArray:
        operator = sparse.block_diag(operators, "csr")
        return operator @ (operator @ self._between).T

    @property
    def matrix(self) -> NDArray:
        """The whole matrix, which cannot be edited. The rows of an empty bin are NaN."""
        matrix = block_diag(*(each.matrix for each in self))
        between = self._mapped([each._rows.to_shown() for each in self])
        blank = np.isnan(np.diag(matrix))
        matrix = np.where(blank | blank[:, None], np.nan, matrix + (between + between.T) / 2)
        matrix.flags.writeable = False
        return matrix

    @property
    def error(self) -> NDArray:
        """The error bar of each row."""
        return np.concatenate([each.error.ravel() for each in self])

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return np.array(self.matrix, dtype)

    def _in_bins(self, regroupings: Sequence[Regrouping]) -> JointCovariance:
        operators = [each._rows.regrouped(own)[1] for each, own in zip(self, regroupings)]
        return JointCovariance(super()._in_bins(regroupings).members, self._mapped(operators))

    @classmethod
    def joined(cls, parts: Sequence[Any], members: dict[str, Any]) -> JointCovariance:
        by_member = []
        for name in members:
            sizes = [len(part[name]._whole()) for part in parts]
            _, operator = Rows.joined([part[name]._rows for part in parts])
            by_member.append(np.hsplit(operator.toarray(), np.cumsum(sizes)[:-1]))
        each = [part._mapped(own) for part, own in zip(parts, zip(*by_member))]
        return cls(members, np.sum(each, axis=0))

    def state(self) -> State:
        return {**super().state(), "between": self._between}

    def null_test(
        self, first: str | int = 0, second: str | int = 1, expected: ArrayLike = 0
    ) -> NullTest:
        """The χ² of the difference between two results, which must have the same poles and bins.

        Parameters
        ----------
        first, second : str or int, default 0 and 1
            Their names or their places.
        expected : array_like, optional
            The difference that their models predict, pole by pole. Even for one theory, their
            windows make one.

        Returns
        -------
        NullTest
        """
        names = [
            key if isinstance(key, str) else list(self.members)[key] for key in (first, second)
        ]
        one, two = (self[name].observable for name in names)
        alike = (one.is_power, one.poles) == (two.is_power, two.poles)
        if names[0] == names[1] or not (alike and same_edges(one.edges, two.edges)):
            raise ValueError(f"{names} must be two results with the same statistic, poles and bins")
        if np.size(expected) not in (1, one.values.size):
            raise ValueError(f"{option('expected')} must have {one.values.size} values")
        a, b = (self.rows[name] for name in names)
        matrix = self.matrix
        covariance = matrix[a, a] + matrix[b, b] - matrix[a, b] - matrix[b, a]
        difference = (one.values - two.values).ravel() - np.ravel(expected)
        used = np.isfinite(np.diag(covariance))
        value = difference[used] @ np.linalg.solve(covariance[np.ix_(used, used)], difference[used])
        return NullTest(float(value), int(used.sum()), float(chi2.sf(value, used.sum())))
