"""What joining and rebinning share: a result of the same class as its source."""

from __future__ import annotations

from typing import Any

from .storage import State


def state_of(result: Any) -> State:
    """The state of a ``result``, with its own attrs and not those that JSON can hold."""
    return {**result.__getstate__(), "attrs": dict(result.attrs)}


def result_like(source: Any, state: State, keep_catalogs: bool) -> Any:
    """A result with another state.

    Parameters
    ----------
    source : Result
        Whose class and communicator it takes.
    state : dict
        Its contents.
    keep_catalogs : bool
        Whether it also keeps the source's catalogues, and all that was measured from them.
    """
    result = object.__new__(type(source))
    if keep_catalogs:
        vars(result).update(vars(source))
    elif hasattr(source, "comm"):
        result.comm = source.comm
    result.__setstate__(state)
    return result
