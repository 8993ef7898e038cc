"""FITS tables."""

from __future__ import annotations

from pathlib import Path
from typing import Collection

import fitsio
from numpy.typing import NDArray

from .tables import own_rows, pick_table

FITS_SIGNATURE = b"SIMPLE  ="


class FitsTable:
    """One extension, chosen by name or number. The parameters are `open_table`'s."""

    def __init__(self, path: Path, wanted: Collection[str], table: str | None) -> None:
        self.path = path
        by_name = table is not None and not table.isdigit()
        with fitsio.FITS(path) as file:
            extensions = {
                hdu.get_extname() if by_name else str(hdu.get_extnum()): hdu
                for hdu in file
                if hdu.get_exttype() != "IMAGE_HDU"
            }
            columns = {name: hdu.get_colnames() for name, hdu in extensions.items()}
            chosen = pick_table(columns, wanted, table)
            self.names = columns[chosen]
            self.number = extensions[chosen].get_extnum()

    def read(self, names: list[str], rank: int, ranks: int) -> dict[str, NDArray]:
        with fitsio.FITS(self.path) as file:
            hdu = file[self.number]
            rows = own_rows([hdu.get_nrows()], rank, ranks)
            # fitsio refuses an empty slice.
            table = hdu[names][rows] if rows.stop > rows.start else hdu[names][0:1][:0]
        return {name: table[name] for name in names}
