"""Opening a saved result as an object of the class that measured it."""

from __future__ import annotations

from typing import Any

from nbodykit import CurrentMPIComm

from .correlation.algorithm import PairwiseFFT2PCF
from .power.algorithm import PairwiseFFTPower
from .results.covariance import matrix_class
from .results.stacking import Stack
from .results.storage import PathLike, State
from .saving import load_state, restore


@CurrentMPIComm.enable
def load(path: PathLike, comm: Any = None) -> Any:
    """Open a saved power spectrum, correlation function, window matrix, covariance or stack.

    `beyondyamamoto.results.read` opens the same files without starting MPI.

    Parameters
    ----------
    path : path
        A file saved by either class, by the command, or by nbodykit.
    comm : MPI.Comm, optional
        The ranks, which must all call this. By default, nbodykit's current ones.

    Returns
    -------
    PairwiseFFTPower or PairwiseFFT2PCF or WindowMatrix or GaussianCovariance or Stack
    """

    def restored(state: State) -> Any:
        if "members" in state:
            return Stack.from_state(state, restored)
        cls = matrix_class(state) or (PairwiseFFT2PCF if "corr" in state else PairwiseFFTPower)
        return restore(cls, cls.__setstate__, state, path, comm)

    return restored(load_state(comm, path))
