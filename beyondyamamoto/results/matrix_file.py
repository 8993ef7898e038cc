"""What a window matrix and a covariance share: their bins can be changed, and they have a file."""

from __future__ import annotations

from typing import Any, TypeVar

from numpy.typing import NDArray

from .bins import Binned, Regrouping
from .observable import Observable
from .storage import PathLike, State, on_first_rank, read_state, write_state

Self = TypeVar("Self", bound="SavedMatrix")


class SavedMatrix(Binned):
    """A matrix that is made from the ``state`` in its file."""

    comm: Any = None  # if set, its rank 0 alone saves
    observable: Observable
    _SUBJECT = "The matrix"  # in a warning

    def __init__(self, state: State) -> None:
        self.__setstate__(state)

    def __setstate__(self, state: State) -> None:
        raise NotImplementedError

    def __getstate__(self) -> State:
        raise NotImplementedError

    @property
    def poles(self) -> tuple[int, ...]:
        """The multipoles of the rows."""
        return self.observable.poles

    @property
    def edges(self) -> NDArray:
        """The bin edges of the rows, in h/Mpc or Mpc/h."""
        return self.observable.edges

    def checked(self: Self) -> Self:
        """This matrix, after a warning if it has empty bins."""
        self.observable.name_empty_bins(self._SUBJECT)
        return self

    def in_bins(self: Self, regrouping: Regrouping) -> Self:
        """In the bins of a ``regrouping``, with no warning of empty ones."""
        raise NotImplementedError

    def _bin_edges(self) -> NDArray:
        return self.edges

    def _regrouped(self: Self, regrouping: Regrouping) -> Self:
        return self.in_bins(regrouping).checked()

    def save(self, output: PathLike) -> None:
        """Write the matrix as JSON. If it was made on several ranks, all of them call this.

        Parameters
        ----------
        output : path
            The file. A failure leaves an earlier one whole.
        """
        on_first_rank(self.comm, lambda: write_state(output, self.__getstate__()))

    @classmethod
    def load(cls: type[Self], output: PathLike, comm: Any = None) -> Self:
        """Open a saved matrix.

        Parameters
        ----------
        output : path
            The file.
        comm : MPI.Comm, optional
            If given, only its rank 0 reads the file. Otherwise each caller does, without MPI.
        """
        state = on_first_rank(comm, lambda: read_state(output))
        try:
            matrix = cls(state)
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"{output} is not a whole {cls.__name__} ({error!r}). beyondyamamoto.load opens "
                "any result or matrix"
            ) from None
        matrix.comm = comm
        return matrix
