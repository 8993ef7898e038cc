"""The library's messages, in the command's words."""

from __future__ import annotations

import re
import traceback
import warnings
from contextlib import contextmanager
from typing import Iterator

from ..exceptions import AccuracyWarning

_EXPECTED_ERRORS = (ValueError, OSError, MemoryError)  # which need no traceback
_SAME_NAME = (
    "table names ra dec redshift position weight randoms_weight nbar nbar_table fkp_weight zmin "
    "zmax area poles los order series tolerance resampler norm cellsize count_below kmin kmax dk "
    "edges randoms randoms2 shifted shifted2 P0 Nmu Nmesh BoxSize BoxPad"
).split()
_OTHER_NAME = {"k_edges": "edges", "shifted1": "shifted", "comp_weight": "weight"}
# An argument stands alone, which a part of a file's name such as z=0.5/mock.fits does not.
_ARGUMENT = re.compile(
    rf"(?<![^\s(])({'|'.join([*_SAME_NAME, *_OTHER_NAME])})="
    r"(?:'(\w*)'|\[([^\]]*)\]|(-?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf|nan))|)(?=[,.;:)]?(?:\s|$))"
)
_BARE = "Nmesh|BoxSize|BoxPad|k_edges|count_below|kmax|dk|cellsize"
_BARE_ARGUMENT = re.compile(rf"(?<![^\s(])({_BARE})(?=[,.;:)]?(?:\s|$))")
_CATALOGUES = {
    "data1": "the data",
    "randoms1": "the randoms",
    "shifted1": "the shifted randoms",
    "data2": "the data of the second tracer",
    "randoms2": "the randoms of the second tracer",
}
_PHRASES = {
    "window_matrix": "its window matrix",
    "beyondyamamoto.join": "beyondyamamoto join",
    "of first and second": "of the two tracers",
    "of first": "of the first tracer",
    "of second": "of the second tracer",
    "; WindowMatrix.load opens it": "",
    "this BoxCenter": "its centre",
    "the nbar column": "--nbar",
    **_CATALOGUES,
}
_PHRASE = re.compile(rf"(?<![\w/.(-])({'|'.join(map(re.escape, _PHRASES))})(?=[,.;:]?(?:\s|$))")


def flag(argument: str) -> str:
    """The flag that sets a Python ``argument``."""
    return "--" + _OTHER_NAME.get(argument, argument).lower().replace("_", "-")


def with_flags(message: str) -> str:
    """The ``message``, with each Python argument that it names replaced by its flag."""

    def with_value(match: re.Match) -> str:
        value = match[2] or match[3] or match[4] or ""
        return " ".join([flag(match[1]), *re.findall(r"[^\s,']+", value)])

    message = _ARGUMENT.sub(with_value, message)
    message = _BARE_ARGUMENT.sub(lambda match: flag(match[1]), message)
    return _PHRASE.sub(lambda match: _PHRASES[match[1]], message)


def explain(error: Exception) -> str:
    """What to tell the user about an ``error``."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"cannot use {error.filename}: {error.strerror}"
    if isinstance(error, _EXPECTED_ERRORS):
        return with_flags(str(error))
    return "".join(traceback.format_exception(type(error), error, error.__traceback__))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that gets this package's warnings, once each and with flags, as the block ends."""
    notices: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        yield notices
    ours = (str(entry.message) for entry in caught if issubclass(entry.category, AccuracyWarning))
    notices += map(with_flags, dict.fromkeys(ours))
