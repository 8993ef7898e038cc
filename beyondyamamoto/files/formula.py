"""Arithmetic on columns, such as ``WEIGHT_SYSTOT * (WEIGHT_NOZ + WEIGHT_CP - 1)``.

The text is parsed, never executed.
"""

from __future__ import annotations

import ast
from typing import Any, Collection, Mapping

import numpy as np
from numpy.typing import NDArray

_OPERATIONS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


class Formula:
    """Columns, numbers, ``+ - * / **`` and brackets. ``COLUMN[0]`` is a vector's component.

    Parameters
    ----------
    text : str
        The formula. Letter case is ignored.
    available : collection of str, optional
        Lower-case names of columns. Text that is one of them means that column, whatever it
        contains.

    Attributes
    ----------
    columns : set of str
        The lower-case names of the columns that it uses.
    """

    def __init__(self, text: str, available: Collection[str] = ()) -> None:
        self.text = text
        self.columns: set[str] = set()
        try:
            if text.lower() in available:
                self._tree: ast.expr = ast.Name(text, ast.Load())
            else:
                self._tree = ast.parse(text.strip(), mode="eval").body
            self._check(self._tree)
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(
                f"{text!r} is neither a column nor arithmetic: "
                "use columns, numbers, + - * / ** and brackets"
            ) from None

    @property
    def is_one_column(self) -> bool:
        """Whether it is only a column, or one component of a column."""
        return isinstance(self._tree, (ast.Name, ast.Subscript))

    def _check(self, node: ast.expr) -> None:
        if isinstance(node, ast.Name):
            self.columns.add(node.id.lower())
        elif isinstance(node, ast.Subscript) and isinstance(node.value, ast.Name):
            _component(node)
            self.columns.add(node.value.id.lower())
        elif isinstance(node, ast.BinOp) and type(node.op) in _OPERATIONS:
            self._check(node.left)
            self._check(node.right)
        elif isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATIONS:
            self._check(node.operand)
        elif not (isinstance(node, ast.Constant) and isinstance(node.value, (int, float))):
            raise SyntaxError

    def _value(self, node: Any, table: Mapping[str, NDArray]) -> Any:
        if isinstance(node, ast.Name):
            column = table[node.id.lower()]
            if column[:1].size > 1:
                raise ValueError(
                    f"column {node.id!r} has several numbers for each object; "
                    f"pick one, as in {node.id}[0]"
                )
            return column.ravel()
        if isinstance(node, ast.Subscript) and isinstance(node.value, ast.Name):
            column = table[node.value.id.lower()]
            index = _component(node)
            if column.ndim != 2 or index >= column.shape[1]:
                raise ValueError(f"column {node.value.id!r} has no component {index}")
            return column[:, index]
        if isinstance(node, ast.BinOp):
            operation = _OPERATIONS[type(node.op)]
            return operation(self._value(node.left, table), self._value(node.right, table))
        if isinstance(node, ast.UnaryOp):
            return _OPERATIONS[type(node.op)](self._value(node.operand, table))
        return float(node.value)

    def __call__(self, table: Mapping[str, NDArray], rows: int) -> NDArray:
        """The value for each of ``rows`` rows, from a ``table`` of floats by lower-case name."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._value(self._tree, table), rows).astype(float)


def _component(node: ast.Subscript) -> int:
    index: Any = node.slice
    if type(index).__name__ == "Index":  # Python 3.8 wraps it
        index = index.value
    if not (isinstance(index, ast.Constant) and isinstance(index.value, int)):
        raise SyntaxError
    return index.value
