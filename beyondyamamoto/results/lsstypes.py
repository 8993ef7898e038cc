"""HDF5 files in the layout of lsstypes, which desilike reads."""

from __future__ import annotations

import io
from dataclasses import replace
from typing import Any, Sequence

import numpy as np

from .ensemble import Ensemble
from .observable import Observable
from .plain import Result
from .storage import PathLike, on_first_rank, write_file
from .window_matrix import WindowMatrix


def export(thing: Any, path: PathLike) -> None:
    """Write a measurement, a matrix or a covariance for a likelihood code.

    As lsstypes expects, the shot noise is subtracted from P₀ and recorded beside it, and an odd
    P_ℓ is its imaginary part.

    Parameters
    ----------
    thing : Result or WindowMatrix or Ensemble
        A power spectrum or correlation function; what its ``window_matrix`` or ``linear_matrix``
        gives; or what `combine` gives, whose covariance is written with its mean. If it was
        made on several ranks, all of them call this.
    path : path
        The file, usually ending in ``.h5``. A failure leaves an earlier one whole.
    """
    if not isinstance(thing, (WindowMatrix, Ensemble, Result)):
        raise TypeError(
            f"export takes a result, a matrix or what combine gives, not {type(thing).__name__}"
        )
    on_first_rank(getattr(thing, "comm", None), lambda: write_file(path, _as_bytes(thing)))


def _as_bytes(thing: Any) -> bytes:
    import h5py  # which is slow to import, and needed nowhere else in this layer

    stream = io.BytesIO()  # in memory, so that no file system is asked for a lock
    with h5py.File(stream, "w") as file:
        if isinstance(thing, WindowMatrix):
            file["name"] = "window_matrix"
            file["value"] = thing.real_matrix()
            _write_observable(file.create_group("observable"), thing.observable)
            _write_observable(file.create_group("theory"), _theory_of(thing))
        elif isinstance(thing, Ensemble):
            if thing.observable is None:
                raise ValueError("this Ensemble does not know its bins; make it with combine")
            file["name"] = "covariance_matrix"
            file["value"] = thing.covariance
            _write_observable(file.create_group("observable"), thing.observable)
        else:
            _write_observable(file, Observable.of(thing))
    return stream.getvalue()


def _theory_of(matrix: WindowMatrix) -> Observable:
    """The columns' bins, with zeros for the values that the likelihood will supply."""
    x = matrix.theory_x
    return replace(
        matrix.observable,
        is_power=matrix.theory_is_power,
        poles=matrix.theory_poles,
        edges=matrix.theory_edges,
        x=x,
        values=np.zeros((len(matrix.theory_poles), len(x))),
        counts=4 * np.pi / 3 * np.diff(matrix.theory_edges**3),
        norm=1.0,
        shotnoise=0.0,
    )


def _write_observable(group: Any, observable: Observable) -> None:
    kind = "mesh2_spectrum_pole" if observable.is_power else "count2_correlation_pole"
    coordinate = "k" if observable.is_power else "s"
    group["name"] = f"{kind}s"
    group["labels_names"] = "ells"
    group["labels_values"] = _strings([str(ell) for ell in observable.poles])
    norm = np.full(len(observable.x), float(observable.norm))
    for ell, values in zip(observable.poles, observable.values):
        if observable.is_power:
            noise = norm * (observable.shotnoise if ell == 0 else 0)
            columns = {"value": values, "num_shotnoise": noise, "norm": norm}
            columns["nmodes"] = observable.counts
        else:
            columns = {"value": values, "RR0": observable.counts, "norm": norm}
        pole = group.create_group(str(ell))
        pole.update(columns)
        pole["name"] = kind
        pole["meta/ell"] = int(ell)
        pole["values_names"] = _strings(list(columns))
        pole["coords_names"] = _strings([coordinate])
        pole[coordinate] = observable.x
        pole[f"{coordinate}_edges"] = np.column_stack([observable.edges[:-1], observable.edges[1:]])


def _strings(names: Sequence[str]) -> Any:
    import h5py

    return np.array(names, dtype=h5py.string_dtype())
