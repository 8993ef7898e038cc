"""HDF5 tables."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Collection, Iterator

import h5py
import hdf5plugin  # noqa: F401 (it teaches h5py the compressions, such as Blosc, that DESI uses)
import numpy as np
from numpy.typing import NDArray

from ...parallel.collective import Comm, shared_errors
from .tables import Columns, FileTable, astropy_units, own_rows, pick_table

_UNIT_ATTRS = ("unit", "units")
_NULL_ATTRS = ("_FillValue", "missing_value")
_ASTROPY_DESCRIPTION = "__table_column_meta__"


def _opened(path: Path) -> Any:
    """For reading, without the lock that many parallel file systems refuse."""
    try:
        return h5py.File(path, "r", locking=False)
    except (TypeError, ValueError):  # an older h5py or HDF5, which reads this at each opening
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    except OSError:  # this process may have it open already, with a lock
        pass
    return h5py.File(path, "r")


def _walk(group: Any, path: str = "", above: tuple = ()) -> Iterator[tuple[str, Any, str, Any]]:
    """Each group's path, the group, and the name and object of each member, through links.

    The object of a broken link is None.
    """
    for name in group:
        member = group.get(name)
        if not isinstance(member, h5py.Group):
            yield path or "/", group, name, member
        elif member not in (group, *above):
            yield from _walk(member, f"{path}/{name}", (group, *above))


def linked_files(path: Path) -> list[Path]:
    """The other files that hold datasets of the one at ``path``."""
    found = set()
    with suppress(OSError), _opened(path) as file:  # a damaged file is reported when it is read
        for *_, member in _walk(file):
            if isinstance(member, h5py.Dataset):
                found.add(Path(member.file.filename))
                sources = member.virtual_sources() if member.is_virtual else ()
                found.update(path.parent / source.file_name for source in sources)
    return sorted(other for other in found if other.is_file() and not other.samefile(path))


class HdfTable(FileTable):
    """A group with a dataset for each column, or one dataset with named fields.

    The parameters are `open_table`'s.
    """

    def __init__(self, path: Path, wanted: Collection[str], table: str | None) -> None:
        tables: dict[str, list[str]] = {}
        first_paths: dict[Any, str] = {}  # a table that is linked twice is no choice
        with _opened(path) as file:
            for place, group, name, member in _walk(file):
                fields = getattr(getattr(member, "dtype", None), "names", None)
                if fields:
                    place = f"{place.rstrip('/')}/{name}"
                if table or first_paths.setdefault(member if fields else group, place) == place:
                    tables.setdefault(place, []).extend(fields or [name])
            self.table = pick_table(tables, wanted, table)
            self.units = _units(file, self.table)
        self.path = path
        self.names = tables[self.table]

    def read(self, names: list[str], comm: Comm) -> Columns:
        with shared_errors(comm), _opened(self.path) as file:
            table = file[self.table]
            if isinstance(table, h5py.Dataset):
                rows = own_rows([len(table)], comm)
                return {name: table.fields(name)[rows] for name in names}
            for name in names:
                if table.get(name) is None:
                    raise ValueError(f"column {name!r} is a link to something that is not there")
            rows = own_rows([len(table[name]) for name in names], comm)
            return {name: _physical(table[name], rows) for name in names}


def _as_text(value: Any) -> str:
    lines = np.atleast_1d(value).tolist()
    return "\n".join(line.decode() if isinstance(line, bytes) else str(line) for line in lines)


def _units(file: Any, place: str) -> dict[str, str]:
    table = file[place]
    if isinstance(table, h5py.Dataset):
        description = file.get(f"{place}.{_ASTROPY_DESCRIPTION}")
        return {} if description is None else astropy_units(_as_text(description[()]))
    attrs = {name: getattr(table.get(name), "attrs", {}) for name in table}
    return {
        name: _as_text(attrs[name][key])
        for name in attrs
        for key in attrs[name]
        if key.lower() in _UNIT_ATTRS
    }


def _physical(dataset: Any, rows: slice) -> NDArray:
    """With the scaling and the nulls that netCDF and xarray record."""
    stored = dataset[rows]
    attrs = dataset.attrs
    if stored.dtype.kind not in "iuf" or not {"scale_factor", "add_offset", *_NULL_ATTRS} & {
        *attrs
    }:
        return stored
    values = stored.astype(float) * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    for key in _NULL_ATTRS:
        if key in attrs:
            values[np.isin(stored, attrs[key])] = np.nan
    return values
