"""Arithmetic on columns, such as ``WEIGHT_SYSTOT * (WEIGHT_NOZ + WEIGHT_CP - 1)``. Nothing is executed."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_OPERATIONS: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.USub: np.negative, ast.UAdd: np.positive,
}  # fmt: skip


class Formula:
    """Columns, numbers, + - * / ** and brackets. ``COLUMN[0]`` is one component of a vector column.

    Text that is itself the name of one of ``available`` means that column, whatever it contains.
    Letter case is ignored.
    """

    def __init__(self, text: str, available: Collection[str] = ()) -> None:
        self.text, self.columns = text, set[str]()
        try:
            self._tree = ast.Name(text) if text.lower() in available else ast.parse(text.strip(), mode="eval").body
            self._check(self._tree)
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(
                f"{text!r} is neither a column nor arithmetic: use columns, numbers, + - * / ** and brackets"
            ) from None

    def _check(self, node: ast.expr) -> None:
        match node:
            case ast.Name(name) | ast.Subscript(ast.Name(name), ast.Constant(int())):
                self.columns.add(name.lower())
            case ast.Constant(int() | float()):
                pass
            case ast.BinOp(left, operation, right) if type(operation) in _OPERATIONS:
                self._check(left)
                self._check(right)
            case ast.UnaryOp(operation, operand) if type(operation) in _OPERATIONS:
                self._check(operand)
            case _:
                raise SyntaxError

    def _value(self, node: Any, table: Mapping[str, NDArray]) -> Any:
        match node:
            case ast.Name(name):
                if table[name.lower()][:1].size > 1:
                    raise ValueError(f"column {name!r} has several numbers for each object; pick one, as in {name}[0]")
                return table[name.lower()].ravel()
            case ast.Subscript(ast.Name(name), ast.Constant(int(index))):
                column = table[name.lower()]
                if column.ndim != 2 or index >= column.shape[1]:
                    raise ValueError(f"column {name!r} has no component {index}")
                return column[:, index]
            case ast.BinOp(left, operation, right):
                return _OPERATIONS[type(operation)](self._value(left, table), self._value(right, table))
            case ast.UnaryOp(operation, operand):
                return _OPERATIONS[type(operation)](self._value(operand, table))
        return float(node.value)

    def __call__(self, table: Mapping[str, NDArray], rows: int) -> NDArray:
        """The value for each row, given float columns under lower-case names."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._value(self._tree, table), rows).astype(float)
