"""Files as people save them give the clean file's rows, or a message that names the cause."""

import gzip

import fitsio
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from surveys import WORLD

from beyondyamamoto import FileOptions
from beyondyamamoto.files.formula import Formula
from beyondyamamoto.files.reading import read_columns
from beyondyamamoto.messages import on_root

ROWS = np.random.default_rng(0).uniform(
    [100, -10, 0.1], [200, 50, 0.4], (40000, 3)
)  # enough for several ranks
BODY = "".join(f"{ra!r} {dec!r} {z!r}\n" for ra, dec, z in ROWS.tolist())
CLEAN = "RA DEC Z\n" + BODY


def rows_of(path, write, **options):
    on_root(WORLD, lambda: write(path) and None)
    table = read_columns([path], FileOptions(with_nbar=False, **options), WORLD).values
    rows = np.concatenate(
        WORLD.allgather(np.column_stack([table["RA"], table["DEC"], table["Redshift"]]))
    )
    return rows[np.argsort(rows[:, 0])]


def text_rows(folder, content, **options):
    return rows_of(
        folder / "file",
        lambda p: p.write_bytes(content.encode() if isinstance(content, str) else content),
        **options,
    )


VARIANTS = {
    "plain header": CLEAN,
    "commented header": "# " + CLEAN,
    "title": "Mock galaxies, run 7\n\n# made in 2021\n" + CLEAN,
    "title as wide as the table": "My three columns\n#" + CLEAN,
    "units under the header": "RA DEC Z\ndeg deg -\n" + BODY,
    "commas": CLEAN.replace(" ", ","),
    "commas and spaces": CLEAN.replace(" ", ", "),
    "a comma after each row": CLEAN.replace(" ", ",").replace("\n", ",\n"),
    "quoted": '"' + CLEAN.replace(" ", '","').replace("\n", '"\n"')[:-1],
    "tabs": CLEAN.replace(" ", "\t"),
    "semicolons": CLEAN.replace(" ", ";"),
    "decimal commas": CLEAN.replace(" ", ";").replace(".", ","),
    "typeset minus": CLEAN.replace(" -", " \u2212"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "byte-order mark": "\ufeff" + CLEAN,
    "UTF-16": CLEAN.encode("utf-16"),
    "Latin-1 comment": ("# in °\n" + CLEAN).encode("latin-1"),
    "blank lines": "\n" + CLEAN.replace("1\n", "1\n \n") + "\n\n",
    "no final newline": CLEAN[:-1],
    "letter case": "ra Dec REDSHIFT\n" + BODY,
    "gzip": gzip.compress(CLEAN.encode(), 1),
    "a column of names": "name,RA,DEC,Z\n"
    + "".join(f"NGC 1,{line}\n" for line in BODY.replace(" ", ",").splitlines()),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_gives_every_row(folder, name):
    np.testing.assert_array_equal(text_rows(folder, VARIANTS[name]), ROWS[np.argsort(ROWS[:, 0])])


@pytest.mark.parametrize("start", ["", "\ufeff", "# RA DEC Z\n", "A title\n"])
def test_given_names_keep_the_first_row(folder, start):
    assert len(text_rows(folder, start + BODY, names=["ra", "dec", "z"])) == len(ROWS)


FAULTS = {
    "no header": (BODY, {}, "no header.*names="),
    "empty": ("", {}, "no rows"),
    "cut short": (CLEAN + "150.1 20", {}, "line 40002 is not 3 fields"),
    "a second header": (CLEAN + CLEAN, {}, "line 40002"),
    "a gap": (CLEAN.replace(" ", ",") + "150,,0.2\n", {}, "line 40002"),
    "a bad first row": ("RA DEC Z\nN/A N/A 0.2\n" + BODY, {}, "first row"),
    "a bad first row and no header": (
        "N/A N/A 0.2\n" + BODY,
        {"names": ["ra", "dec", "z"]},
        "first row",
    ),
    "a spreadsheet's error": (CLEAN + "#N/A 20 0.2\n", {}, "line 40002"),
    "a spreadsheet's error first": ("RA DEC Z\n#DIV/0! 20 0.2\n" + BODY, {}, "first row"),
    "NaN": (CLEAN + "150 20 nan\n", {"zmin": 0.1}, "'z' of the data holds nan"),
    "a name twice": ("RA ra Z\n" + BODY, {}, "more than one column called 'ra'"),
    "names against the header": (CLEAN, {"names": ["dec", "ra", "z"]}, "another order"),
    "too few names": (BODY, {"names": ["ra", "dec"]}, "3 columns, but 2 names"),
    "gzip cut short": (VARIANTS["gzip"][:-900], {}, "ended before"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_on_every_rank(folder, name):
    content, options, message = FAULTS[name]
    with pytest.raises(ValueError, match=f"cannot use .*file: .*{message}"):
        text_rows(folder, content, **options)


def test_binary_tables_with_vector_columns_and_fewer_rows_than_ranks(folder):
    table = np.zeros(2, [("radec", ">f8", 2), ("z", ">f4")])
    table["radec"] = [[10, 20], [30, 40]]
    table["z"] = 0.25

    def hdf(path):
        with h5py.File(path, "w") as file:
            file["a/galaxies"] = table
            file["b/galaxies"] = table[:1]

    columns = {"ra": "radec[0]", "dec": "RADEC[1]"}
    expected = [[10, 20, 0.25], [30, 40, 0.25]]
    np.testing.assert_array_equal(
        rows_of(folder / "a.fits.gz", lambda path: fitsio.write(path, table), **columns), expected
    )
    np.testing.assert_array_equal(
        rows_of(folder / "b", hdf, **columns, table="a/galaxies"), expected
    )
    with pytest.raises(ValueError, match="name one with table="):
        rows_of(folder / "c", hdf, **columns)
    with pytest.raises(
        ValueError, match=r"several numbers for each object; pick one, as in radec\[0\]"
    ):
        rows_of(
            folder / "d.fits", lambda path: fitsio.write(path, table), ra="radec", dec="radec[1]"
        )


@given(st.floats(0.1, 10), st.floats(0.1, 10))
def test_arithmetic_follows_the_usual_precedence(a, b):
    table = {"a": np.array([a]), "w_b": np.array([b])}
    assert Formula("-A ** 2 + 1e1 / (w_B + 1) * a")(table, 1) == pytest.approx(
        -(a**2) + 10 / (b + 1) * a
    )


@pytest.mark.parametrize(
    "text", ["a.real", "abs(a)", "a if b else c", "'a'", "a[b]", "a +", "a @ b", "[a]", "1j"]
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(ValueError, match="neither a column nor arithmetic"):
        Formula(text)
