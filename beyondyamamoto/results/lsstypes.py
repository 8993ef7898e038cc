"""HDF5 files in the layout of lsstypes, which desilike reads.

A file is first made as nested dictionaries, in which the key 'attrs' holds HDF5 attributes.
"""

from __future__ import annotations

import io
import json
import re
from dataclasses import replace
from typing import Any, Dict, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..checks import MATRIX_ERROR
from ..messages import on_root, option, warn
from .bins import shell_volumes
from .comparing import Use, check_alike
from .correlation import Correlation
from .covariance import GaussianCovariance
from .ensemble import Ensemble, JointEnsemble, check_invertible
from .matrix_file import SavedMatrix
from .measurement import Observable
from .stacking import JointCovariance, Stack
from .storage import PathLike, write_file
from .views import measurement_of
from .window_matrix import WindowMatrix

Tree = Dict[Any, Any]

_DERIVED = (SavedMatrix, Ensemble)  # which hold their data vector, and are not results
_COVARIANCES = (Ensemble, GaussianCovariance)


# lsstypes reads '-' as the end of a label, and keeps these names for itself.
_LABEL = re.compile(r"(?!(name|attrs|meta|labels_\w+)$)\w[\w.]*")


def export(
    thing: Any,
    path: PathLike,
    *,
    window: Any = None,
    covariance: Any = None,
    counts: bool | None = None,
) -> None:
    """Write a measurement, a matrix, a covariance or all three for a likelihood code.

    As lsstypes expects, the shot noise is subtracted from P₀ and recorded beside it, and an odd
    P_ℓ is its imaginary part. The HDF5 attributes hold ``zeff``, ``los``, ``order``,
    ``theta_cut``, ``cosmology`` and ``versions``, and for a covariance from mocks their number,
    ``nobs``. In a file with a matrix, its ``offset`` is subtracted from the data, as shot noise,
    and its theory has the effective redshift as ``z``.

    Parameters
    ----------
    thing : Result, WindowMatrix, GaussianCovariance, Ensemble, JointEnsemble, Stack or dict
        A power spectrum or correlation function; what its ``window_matrix``, ``linear_matrix`` or
        ``gaussian_covariance`` gives; or what `combine` gives, whose covariance is written with
        its mean. A `Stack` or a dict holds several results or matrices by name. If it was
        made on several ranks, all of them call this.
    path : path
        The file, usually ending in ``.h5``. A failure leaves an earlier one whole.
    window, covariance : optional
        With both, the file is lsstypes' ``gaussian_likelihood`` for the result ``thing``: its
        `WindowMatrix`, and its `GaussianCovariance` or the `Ensemble` of its mocks. For several
        results, they are a stack or a dict of matrices, and a `JointCovariance` or a
        `JointEnsemble`, under the same names. They must
        be in the result's bins, and are compared with it as the parts of a join are.
    counts : bool, optional
        Whether to write one correlation function as its pair counts, as RascalC reads them, and
        not as multipoles. By default that is done for one that has a jackknife and stands alone.
    """
    members = _members(thing)
    alone = window is None and hasattr(thing, "D1D2")
    if counts and not alone:
        raise ValueError(f"{option('counts', True)} is for one correlation function on its own")
    if (window is None) != (covariance is None):
        raise ValueError("a likelihood needs both window= and covariance=; or export each alone")
    if window is not None:
        tree = _likelihood(thing, window, covariance)
    elif counts or (alone and counts is None and measurement_of(thing).jackknife):
        tree = _pair_counts(measurement_of(thing))
    elif all(isinstance(each, _COVARIANCES) for each in members.values()):
        tree = _covariance(thing)
    elif all(isinstance(each, WindowMatrix) for each in members.values()):
        tree = _window(thing)
        if any(map(_offset_matters, members.values())):
            warn(
                "lsstypes has no place for a matrix's offset, so it is subtracted from the data "
                "vector in this file. A result that is exported alone still has it: use that data "
                "vector, or export the result with its window and covariance in one file."
            )
    else:
        tree = _measured(_observables(thing, "thing"))
    for name, each in members.items():
        observable = _observable(each)
        observable.name_empty_bins(f"The exported {name or observable.statistic}")
        if observable.zeff is None and not isinstance(each, _DERIVED):
            warn(
                "This result has no effective redshift, as its randoms had no column Redshift or Z "
                "or it is from release 0.1, and a likelihood code may then assume one. "
                "Set attrs['zeff'] before exporting it."
            )
    comm = getattr(next(iter(members.values())), "comm", None)
    on_root(comm, lambda: write_file(path, _as_bytes(tree)))


def _offset_matters(matrix: WindowMatrix) -> bool:
    observable = matrix.observable
    size = abs(observable.values[0] + observable.shotnoise) if observable.is_power else 0
    return bool(np.any(abs(matrix.real_offset()) > MATRIX_ERROR * size))


def _members(thing: Any) -> dict[Any, Any]:
    """Each statistic under its name. One that stands alone has the name None."""
    several = thing.statistics if isinstance(thing, JointEnsemble) else thing
    several = thing.members if isinstance(thing, Stack) else several
    if not isinstance(several, Mapping):
        return {None: thing}
    if not several:
        raise ValueError("there is nothing to export")
    separate = several is thing and any(isinstance(each, _COVARIANCES) for each in several.values())
    if separate and len(several) > 1:
        raise ValueError(
            "each of these covariances is of one statistic, and does not say how several vary "
            "together. Export each alone, or give combine a dict of the mocks, for a joint one"
        )
    for name in several:
        if not isinstance(name, str) or not _LABEL.fullmatch(name):
            raise ValueError(
                f"lsstypes cannot take {name!r} as the name of a statistic; "
                "use another of letters, digits, '_' and '.'"
            )
    return dict(several.items())


def _observable(thing: Any) -> Observable:
    if isinstance(thing, _DERIVED):
        if thing.observable is None:
            raise ValueError("this Ensemble does not know its bins; make it with combine")
        if isinstance(thing, Ensemble):
            return replace(thing.observable, values=thing.mean)  # which follows any edit
        return thing.observable
    if not hasattr(thing, "attrs"):
        raise TypeError(
            f"export takes a result, a matrix or what combine gives, not {type(thing).__name__}"
        )
    return measurement_of(thing).observable


def _observables(thing: Any, argument: str, *kinds: type) -> dict[Any, Observable]:
    """The data vector of each member of an ``argument``: one of some ``kinds``, or a result."""
    members = _members(thing)
    for each in members.values():
        if not isinstance(each, kinds) if kinds else isinstance(each, _DERIVED):
            wanted = " or a ".join(kind.__name__ for kind in kinds) or "result"
            raise TypeError(f"{argument} must be a {wanted} here, not a {type(each).__name__}")
    return {name: _observable(each) for name, each in members.items()}


def _likelihood(result: Any, window: Any, covariance: Any) -> Tree:
    data = _observables(result, "thing")
    gaussian = [
        each for each in _members(covariance).values() if isinstance(each, GaussianCovariance)
    ]
    use = Use.WINDOW if gaussian else Use.COVARIANCE
    for argument, others, purpose in [
        ("window", _observables(window, "window", WindowMatrix), Use.WINDOW),
        ("covariance", _observables(covariance, "covariance", *_COVARIANCES), use),
    ]:
        if set(others) != set(data):
            raise ValueError(
                f"{argument} is for the statistics {list(others)}, but the results are "
                f"{list(data)}; give them the same names"
            )
        for name in data:
            labels = [f"the {each} {name or ''}".strip() for each in ("result", argument)]
            check_alike([data[name], others[name]], labels, purpose)
    for name in data if gaussian else ():
        _check_same_constraint(_members(window)[name], _members(covariance)[name])
    if isinstance(covariance, JointCovariance):  # whose order the others take
        data = {name: data[name] for name in covariance.members}
    if None not in data:
        window = {name: window[name] for name in data}
    if isinstance(covariance, JointEnsemble):
        covariance = JointEnsemble({name: covariance.statistics[name] for name in data})
    # desilike matches the three by their coordinates, so all get the result's.
    measured = _measured(data, _members(window))
    return {
        "name": "gaussian_likelihood",
        "observable": measured,
        "window": {**_window(window, data), "observable": measured},
        "covariance": {**_covariance(covariance), "observable": measured},
        "attrs": measured.get("attrs", {}),
    }


def _check_same_constraint(window: WindowMatrix, covariance: GaussianCovariance) -> None:
    if covariance.attrs["theory"] == "given":  # which does not say
        return
    for name in ("integral_constraint", "regions", "shared_regions"):
        one, two = (each.attrs.get(name) or False for each in (window, covariance))
        if one != two:
            warn(
                f"The window has {option(name, one)}, but the covariance has {option(name, two)}. "
                "Make both with the survey's own."
            )
            return


def _window(thing: Any, data: dict[Any, Observable] | None = None) -> Tree:
    """The matrices in ``thing``. Their theories get the effective redshifts of any ``data``."""
    members = _members(thing)
    data = data or {name: each.observable for name, each in members.items()}
    measured = _measured(_observables(thing, "window", WindowMatrix), members)
    attrs = dict(measured.get("attrs", {}))
    for name in ("theory", "integral_constraint", "shared_regions"):
        values = (str(each.attrs.get(name, False)) for each in members.values())
        attrs[name] = ", ".join(dict.fromkeys(values))
    return {
        "name": "window_matrix",
        "value": block_diag(*(each.real_matrix() for each in members.values())),
        "observable": measured,
        "theory": _by_name(
            {name: _theory(each, data[name].zeff) for name, each in members.items()}
        ),
        "attrs": attrs,
    }


def _covariance(thing: Any) -> Tree:
    mean = _measured(_observables(thing, "covariance", *_COVARIANCES))
    attrs = dict(mean.get("attrs", {}))
    first = next(iter(_members(thing).values()))
    thing = thing if isinstance(thing, (JointEnsemble, JointCovariance)) else first
    if isinstance(first, GaussianCovariance):
        value = thing.matrix  # with any nobs, a likelihood would apply Hartlap's factor to it
        attrs.update({"nobs": first.attrs["mocks"]} if first.attrs.get("mocks") else {})
    else:
        check_invertible(thing)
        value, attrs["nobs"] = thing.covariance, len(thing.values)
    return {"name": "covariance_matrix", "value": value, "observable": mean, "attrs": attrs}


def _theory(matrix: WindowMatrix, zeff: float | None) -> Tree:
    """The columns' bins, with zeros for the values that the likelihood will supply at ``zeff``."""
    x = matrix.theory_x
    meta = {} if zeff is None else {"z": float(zeff)}
    if matrix.attrs["theory"] == "linear":
        # It has no label 'ells', so a code that expects multipoles stops, and takes no monopole.
        leaf = _leaf("leaf_base", "k", x, matrix.theory_edges, {"value": np.zeros(len(x))})
        return _tree("tree_base", "theories", {"linear": {**leaf, "meta": meta} if meta else leaf})
    bins = replace(
        matrix.observable,
        is_power=matrix.theory_is_power,
        poles=matrix.theory_poles,
        edges=matrix.theory_edges,
        x=x,
        values=np.zeros((len(matrix.theory_poles), len(x))),
        counts=shell_volumes(matrix.theory_edges),
        norm=1.0,
        shotnoise=0.0,
        zeff=zeff,
    )
    return _multipoles(bins, None, **meta)


def _measured(observables: dict[Any, Observable], matrices: dict[Any, Any] | None = None) -> Tree:
    """The data vectors. lsstypes has no offset, so that of any ``matrices`` is subtracted."""
    offsets = {name: matrix.real_offset() for name, matrix in (matrices or {}).items()}
    return _by_name(
        {name: _multipoles(each, offsets.get(name)) for name, each in observables.items()}
    )


def _by_name(trees: dict[str | None, Tree]) -> Tree:
    return trees[None] if None in trees else _tree("tree_base", "observables", trees)


def _multipoles(observable: Observable, offsets: NDArray | None = None, **meta: float) -> Tree:
    kind = "mesh2_spectrum_pole" if observable.is_power else "count2_correlation_pole"
    coordinate = "k" if observable.is_power else "s"
    norm = np.full(len(observable.x), float(observable.norm))
    attrs = _attrs(observable)
    poles = {}
    offsets = np.zeros(np.shape(observable.values)) if offsets is None else offsets
    for ell, values, offset in zip(observable.poles, observable.values - offsets, offsets):
        if observable.is_power:
            noise = norm * (offset + (observable.shotnoise if ell == 0 else 0))
            columns = {"value": values, "num_shotnoise": noise, "norm": norm}
            columns["nmodes"] = observable.counts
        else:
            columns = {"value": values, "RR0": observable.counts, "norm": norm}
        leaf = _leaf(kind, coordinate, observable.x, observable.edges, columns)
        poles[int(ell)] = {**leaf, "meta": {"ell": int(ell), **meta}, "attrs": attrs}
    return {**_tree(f"{kind}s", "ells", poles), "attrs": attrs}


def _pair_counts(correlation: Correlation) -> Tree:
    """DD, DR, RD and RR, each by region if there is a jackknife.

    Our wedges are in abs(mu). Each is shared equally between mu and -mu, as pycorr's edges need.
    """
    estimate, jackknife, observable = (
        correlation.pair_sums(),
        correlation.jackknife,
        correlation.observable,
    )
    bins = estimate.bins

    def leaf(wedges: NDArray, total: float) -> Tree:
        values = wedges[0] if bins.Nmu is None else np.vstack([wedges[::-1], wedges]).T / 2
        columns = {"normalized_counts": values / (total or 1), "norm": np.full(values.shape, total)}
        along_s = _leaf("count2", "s", observable.x, bins.edges, columns)
        if bins.Nmu is None:
            return along_s
        edges = np.linspace(-1, 1, 2 * bins.Nmu + 1)
        along_mu = _leaf("count2", "mu", (edges[1:] + edges[:-1]) / 2, edges, columns)
        return {**along_s, **along_mu, "coords_names": ["s", "mu"]}

    def count(name: str) -> Tree:
        if jackknife is None:
            return leaf(estimate.named[name].sums.wedges, estimate.named[name].total)
        wedges, totals = jackknife.wedges(name, estimate), jackknife.counts[name].total
        labels = correlation.attrs.get("jackknife.regions", [None])
        if not all(isinstance(label, int) and label >= 0 for label in labels):
            labels = range(totals.shape[1])
        branches = {
            f"{kind}-{label}": leaf(wedges[row, region], totals[row, region])
            for row, kind in enumerate(["ii", "ij", "ji"])
            for region, label in enumerate(labels)
        }
        return _tree("count2_jackknife", "cross-realization", branches)

    renamed = {"DR": "DS", "RD": "SD"} if estimate.shifted else {}
    names = sorted(estimate.named, key=["DD", "RR", "DR", "RD", "SS"].index)
    kind = "count2_jackknife_correlation" if jackknife else "count2_correlation"
    tree = _tree(kind, "count_names", {renamed.get(name, name): count(name) for name in names})
    return {**tree, "meta": {"estimator": "landyszalay"}, "attrs": _attrs(observable)}


def _attrs(observable: Observable) -> dict[str, Any]:
    """Those that are known."""
    attrs: dict[str, Any] = {"zeff": observable.zeff}
    attrs["versions"] = observable.versions and json.dumps(observable.versions)
    for record in observable.records[:1]:
        relation = record.inputs.relation
        attrs.update(los=record.los, order=str(record.order), cosmology=record.inputs.cosmology)
        attrs["theta_cut"] = record.theta_cut or None
        if relation is not None and record.inputs.cosmology is None:
            attrs["cosmology"] = f"{relation.r[-1]:.7g} Mpc/h at z = {relation.z[-1]:.7g}"
    return {name: value for name, value in attrs.items() if value is not None}


def _leaf(kind: str, coordinate: str, x: NDArray, edges: NDArray, columns: Tree) -> Tree:
    return {
        "name": kind,
        "values_names": list(columns),
        "coords_names": [coordinate],
        coordinate: x,
        f"{coordinate}_edges": np.column_stack([edges[:-1], edges[1:]]),
        **columns,
    }


def _tree(kind: str, label: str, branches: dict[Any, Tree]) -> Tree:
    tree: Tree = {"name": kind, "labels_names": label, "labels_values": list(map(str, branches))}
    if label == "observables":  # without this, lsstypes would read 'z_1' as the pair ('z', 1)
        tree["labels_reprs"] = [[repr(name)] for name in branches]
    return {**tree, **{str(name): branch for name, branch in branches.items()}}


def _as_bytes(tree: Tree) -> bytes:
    import h5py  # which is slow to import, and needed nowhere else in this layer

    def write(group: Any, tree: Tree) -> None:
        for name, value in tree.items():
            if name == "attrs":
                group.attrs.update(value)
            elif isinstance(value, dict):
                write(group.create_group(name), value)
            elif isinstance(value, list):
                group[name] = np.array(value, dtype=h5py.string_dtype())
            else:
                group[name] = value

    stream = io.BytesIO()  # in memory, so that no file system is asked for a lock
    with h5py.File(stream, "w") as file:
        write(file, tree)
    return stream.getvalue()
