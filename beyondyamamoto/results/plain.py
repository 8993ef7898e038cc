"""A saved result as plain arrays."""

from __future__ import annotations

from .bins import BinnedTable
from .correlation_tables import PAIR_COUNTS, SHIFTED_COUNT
from .covariance import Resampled, matrix_class
from .curves import Result  # noqa: F401 (scripts import it from here too)
from .storage import PathLike, State, encode_leniently, read_state, write_state


class PlainResult(Resampled):
    """A power spectrum or correlation function that needs neither MPI nor nbodykit.

    Parameters
    ----------
    state : dict
        The contents of a saved file. `read` is the usual way to get one.

    Attributes
    ----------
    attrs : dict
        As in the measurement. A cosmology is a dictionary of its parameters.
    poles, terms : BinnedTable or None
        As in the measurement.
    corr, D1D2, D1R2, D2R1, R1R2 : BinnedTable
        For a correlation function only.
    """

    def __init__(self, state: State) -> None:
        self.__setstate__(state)

    def __getstate__(self) -> State:
        state = {name: value for name, value in self._stored.items() if name != "parts"}
        if self.poles is not None:
            state["poles"] = self.poles.state()
        return self._whole_state({**state, "attrs": self.attrs})

    def __setstate__(self, state: State) -> None:
        self._stored = state
        self.attrs = state["attrs"]
        is_correlation = "corr" in state
        poles = state.get("poles") if is_correlation else state["poles"]
        self.poles = BinnedTable(**poles) if poles else None
        self.terms = BinnedTable(**state["terms"]) if state.get("terms") else None
        names = [name for name in ("corr", *PAIR_COUNTS, SHIFTED_COUNT) if name in state]
        for name in names:
            attrs = state.get("count_attrs", {}).get(name)
            setattr(
                self, name, BinnedTable(state["dims"], state["edges"], state[name], attrs=attrs)
            )

    def save(self, output: PathLike) -> None:
        """Write the result as JSON. A failure leaves an earlier file whole.

        Parameters
        ----------
        output : path
            The file.
        """
        write_state(output, self.__getstate__(), encode_leniently)


def read(path: PathLike) -> PlainResult:
    """Open a saved result without starting MPI.

    Parameters
    ----------
    path : path
        A file saved by either class, by the command, or by nbodykit.

    Returns
    -------
    PlainResult
    """
    state = read_state(path)
    if "members" in state:
        raise ValueError(f"{path} holds a stack, not one result; in Python, Stack.load opens it")
    kind = matrix_class(state)
    if kind:
        raise ValueError(
            f"{path} holds a matrix, not a result; in Python, {kind.__name__}.load opens it"
        )
    try:
        return PlainResult(state)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a whole result ({error!r})") from None
