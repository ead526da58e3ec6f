"""A user's cut, such as ``quality > 80 and angular_error < 0.01``. It is parsed, and never run."""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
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
_LONGEST, _DEEPEST = 100_000, 50
_ANGLES_DEG = {
    **dict.fromkeys(("zenith", "angular_error", "angular_error_90"), (0, 180)),
    **dict.fromkeys(("azimuth", "ra", "gal_lon"), (0, 360)),
    **dict.fromkeys(("dec", "gal_lat"), (-90, 90)),
}
_ROUNDED_UP = 1.02
"""So that 3.2 may stand for π."""


class Cut:
    def __init__(self, text: str, degrees: bool = False) -> None:
        """`degrees` is the unit of the angles in the text, and of the columns that it will get."""
        for typed, meant in _TYPED.items():
            text = text.replace(typed, meant)
        self.text = " ".join(text.split())
        tree = _parsed(self.text)
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare):
                for pair in pairwise([node.left, *node.comparators]):
                    _check_angle(*pair, degrees)
                    _check_angle(*pair[::-1], degrees)
        is_joined = isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And)
        self._clauses = tree.values if is_joined else [tree]  # type: ignore[attr-defined]

    def clauses(self, columns: Columns) -> dict[str, Array]:
        """What each part between the outermost ``and`` keeps."""
        return {ast.unparse(clause): _is(True, clause, columns) for clause in self._clauses}

    def keeps(self, columns: Columns) -> Array:
        return np.asarray(np.logical_and.reduce([*self.clauses(columns).values()]))


def cut_columns(fits: Array, events: Columns, truth: Columns) -> Columns:
    """What a cut can name."""
    return events | {f"true_{name}": column for name, column in truth.items()} | as_columns(fits)


def as_mask(selection: Any, count: int, name: str = "selection") -> Array:
    mask, index = np.asarray(selection), selection.index if hasattr(selection, "iloc") else None
    if index is not None and index.is_unique and not (index.is_monotonic_increasing or index.name):
        cure = "Call its sort_index(), or its to_numpy() if this order is that of the events."
        raise InputError(f"'{name}' is from a data frame whose rows have been reordered", cure)
    if mask.shape != (count,) or (count and mask.dtype != bool):
        raise InputError(f"'{name}' is not one true or false for each of {count:,} events")
    return mask.astype(bool)


def _parsed(text: str) -> ast.expr:
    cause = f"a cut may have {_LONGEST:,} characters and {_DEEPEST} levels of nesting"
    too_much = InputError(f"{cause}, and this has more", "Give a mask in Python instead.")
    if len(text) > _LONGEST:
        raise too_much
    source = re.sub(r"(?<![<>=!])=(?!=)", "==", text)
    source = re.sub(r"\b(and|or|not)\b", lambda word: word[0].lower(), source, flags=re.I)
    try:
        tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise too_much from None
    except (SyntaxError, ValueError) as error:
        unread = InputError(f"the cut '{text[:200]}' cannot be read", _CURE)
        raise too_much if "too many nested" in str(error) else unread from None
    level: list[ast.AST] = [tree]
    for _ in range(_DEEPEST + 3):  # a comparison, a name and its context are the last three
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_much
    return tree


def _check_angle(column: ast.expr, bound: ast.expr, degrees: bool) -> None:
    """A bound that no angle can reach is in the wrong unit, or of another convention."""
    name = column.id.lower().removeprefix("true_") if isinstance(column, ast.Name) else ""
    if name not in _ANGLES_DEG or isinstance(bound, ast.Name):
        return
    low, high = _ANGLES_DEG[name] if degrees else np.radians(_ANGLES_DEG[name])
    if not _ROUNDED_UP * low <= _value(bound, {}) <= _ROUNDED_UP * high:
        unit, cure = ("degrees", "") if degrees else ("radians", "Only export has --degrees.")
        cause = f"{name} lies between {low:.3g} and {high:.3g} {unit}"
        raise InputError(f"{cause}, and the cut compares it with {ast.unparse(bound)[:200]}", cure)


def _is(wanted: bool, node: ast.expr, columns: Columns) -> Array:
    """Where it is known to be true, or false. As in SQL, a comparison with NaN is neither."""
    if isinstance(node, ast.BoolOp):
        joined = np.logical_and if isinstance(node.op, ast.And) == wanted else np.logical_or
        return np.asarray(reduce(joined, (_is(wanted, clause, columns) for clause in node.values)))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return _is(not wanted, node.operand, columns)
    if isinstance(node, ast.Name) and (flag := _value(node, columns)).dtype == bool:
        return np.asarray(flag == wanted)
    if not isinstance(node, ast.Compare) or not {*map(type, node.ops)} <= set(_COMPARISONS):
        raise InputError(f"'{ast.unparse(node)[:200]}' is not a comparison", _CURE)
    values = [_value(operand, columns) for operand in (node.left, *node.comparators)]
    if not any(np.ndim(value) for value in values):
        raise InputError(f"'{ast.unparse(node)[:200]}' names no column", _CURE)
    links = (
        (_COMPARISONS[type(sign)](left, right) == wanted) & (left == left) & (right == right)
        for sign, left, right in zip(node.ops, values, values[1:], strict=False)
    )
    return np.asarray(reduce(np.logical_and if wanted else np.logical_or, links))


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
