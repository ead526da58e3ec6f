"""A user's cut, such as ``quality > 80 and angular_error < 0.01``. It is parsed, and never run."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns, as_columns
from nemo_reco._support.errors import InputError, suggest

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_TYPED = {"−": "-", "–": "-", "≤": "<=", "≥": ">=", "≠": "!=", "&&": " and ", "||": " or "}
_CURE = 'Compare columns with numbers, as in "quality > 80 and (n_strings >= 3 or not selected)".'
_LONGEST = 2000


class Cut:
    def __init__(self, text: str) -> None:
        for typed, meant in _TYPED.items():
            text = text.replace(typed, meant)
        self.text = " ".join(text.split())
        source = re.sub(r"(?<![<>=!])=(?!=)", "==", self.text)
        source = re.sub(r"\b(and|or|not)\b", lambda word: word[0].lower(), source, flags=re.I)
        try:
            tree = ast.parse(source if len(source) < _LONGEST else "", mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"the cut '{self.text[:200]}' cannot be read", _CURE) from None
        is_joined = isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And)
        self._clauses = tree.values if is_joined else [tree]  # type: ignore[attr-defined]

    def clauses(self, columns: Columns) -> dict[str, Array]:
        """What each part between the outermost ``and`` keeps. NaN fails every comparison."""
        return {ast.unparse(clause): _holds(clause, columns) for clause in self._clauses}

    def keeps(self, columns: Columns) -> Array:
        return np.asarray(np.logical_and.reduce([*self.clauses(columns).values()]))


def cut_columns(fits: Array, events: Columns, truth: Columns) -> Columns:
    """What a cut can name."""
    return events | {f"true_{name}": column for name, column in truth.items()} | as_columns(fits)


def as_mask(selection: Any, count: int, name: str = "selection") -> Array:
    mask = np.asarray(selection)
    if mask.shape != (count,) or (count and mask.dtype != bool):
        raise InputError(f"'{name}' is not one true or false for each of {count:,} events")
    return mask.astype(bool)


def _holds(node: ast.expr, columns: Columns) -> Array:
    if isinstance(node, ast.BoolOp):
        joined = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
        return np.asarray(joined.reduce([_holds(clause, columns) for clause in node.values]))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return ~_holds(node.operand, columns)
    if isinstance(node, ast.Name) and (flag := _value(node, columns)).dtype == bool:
        return np.asarray(flag)
    if not isinstance(node, ast.Compare) or not {*map(type, node.ops)} <= set(_COMPARISONS):
        raise InputError(f"'{ast.unparse(node)[:200]}' is not a comparison", _CURE)
    values = [_value(operand, columns) for operand in (node.left, *node.comparators)]
    if not any(np.ndim(value) for value in values):
        raise InputError(f"'{ast.unparse(node)[:200]}' names no column", _CURE)
    holds: Any = True
    for sign, left, right in zip(node.ops, values, values[1:], strict=False):
        holds = holds & _COMPARISONS[type(sign)](left, right) & (left == left) & (right == right)
    return np.asarray(holds)


def _value(node: ast.expr, columns: Columns) -> Any:
    if isinstance(node, ast.Name):
        known = {
            name.lower(): column for name, column in columns.items() if column.dtype.kind in "biuf"
        }
        if node.id.lower() in known:
            return known[node.id.lower()]
        if node.id.lower() in ("true", "false"):
            return np.float64(node.id.lower() == "true")
        raise InputError(f"the cut names no column '{node.id}'", suggest(node.id, known))
    is_signed = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd)
    number = node.operand if is_signed else node  # type: ignore[attr-defined]
    if isinstance(number, ast.Constant) and isinstance(number.value, int | float):
        value = ast.literal_eval(node) if not isinstance(number.value, bool) else int(number.value)
        return value if abs(value) < 2**63 else float(max(min(value, 1e308), -1e308))
    raise InputError(f"'{ast.unparse(node)[:200]}' is neither a column nor a number", _CURE)
