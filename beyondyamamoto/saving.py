"""Saving and loading the nbodykit subclasses. Rank 0 does the work, and all share its errors."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
from mpi4py import MPI
from nbodykit import CurrentMPIComm
from nbodykit.utils import JSONDecoder, JSONEncoder

from .messages import on_root
from .parallel.collective import Comm
from .results.storage import PathLike, State, encode_leniently, read_state, write_state


def _encode(value: Any) -> Any:
    if isinstance(value, (np.bool_, np.complexfloating)):  # which nbodykit's encoder refuses
        return value.item()
    try:
        return JSONEncoder().default(value)
    except TypeError:
        return encode_leniently(value)


def comm_of_copy() -> Comm:
    """The ranks of a result that is unpickled, which each rank does alone."""
    current = CurrentMPIComm.get()
    return current if current.size == 1 else MPI.COMM_SELF


def save_state(comm: Comm, state: State, path: PathLike) -> None:
    """Write a result's ``state`` to ``path``. Collective over ``comm``."""
    on_root(comm, lambda: write_state(path, state, _encode))


def load_state(comm: Comm, path: PathLike) -> State:
    """The state saved at ``path``, on every rank of ``comm``."""
    return on_root(comm, lambda: read_state(path, JSONDecoder.hook))


def restore(
    cls: type, setter: Callable[[Any, State], None], state: State, path: PathLike, comm: Comm
) -> Any:
    """Make a result from a saved state.

    Parameters
    ----------
    cls : type
        The result's class.
    setter : callable
        Its ``__setstate__``, or the like.
    state : dict
        What was saved.
    path : path
        Where, for messages.
    comm : MPI.Comm
        The ranks that the result is to have.
    """
    result: Any = object.__new__(cls)
    try:
        setter(result, state)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is not a whole {cls.__name__} result ({error!r}). "
            "beyondyamamoto.load opens either statistic"
        ) from None
    result.comm = comm
    return result
