"""This module finds the factors of a formula that read other rows than their own.

In x - x.mean(), the mean belongs to the fit: it is computed once and then held fixed,
as center() does. A rank, a group's mean or a lag cannot be held in that way.
"""

import ast
import re
from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..._base.typing import Array
from .formula_text import ALIAS_SUFFIX

_QUOTED_COLUMN = re.compile(rf"`([^`]+)`|\bQ(?:{ALIAS_SUFFIX})?\(['\"]([^'\"]+)['\"]\)")
_ALIAS = re.compile(r"\b_column_(\d+)\b")
# These keep what they learn from the fit's rows, or learn nothing.
_BY_ROW = ("C", "I", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class FactorCode:
    """This class holds a factor's Python code, with the fit's data and functions."""

    def __init__(
        self, code: str, data: pd.DataFrame, context: Mapping[str, Any]
    ) -> None:
        self._names = list(data)
        self._n = len(data)
        aliased = {f"_column_{j}": data[name] for j, name in enumerate(self._names)}
        self._columns = {name: data[name] for name in self._names} | aliased
        self._scope = {**TRANSFORMS, **context, **self._columns}
        self._code = _QUOTED_COLUMN.sub(self._alias, code).strip()

    def _alias(self, quoted: re.Match[str]) -> str:
        """Return a valid Python name for a column that is quoted in the code."""
        name = quoted[1] or quoted[2]
        if name in self._names:
            return f"_column_{self._names.index(name)}"
        # Anything else in quotes must not become code.
        return name if quoted[1] and name.isidentifier() else quoted[0]

    def evaluate(self, code: str | None = None) -> Any:
        """Return the value of the code, or of the given piece of it."""
        with np.errstate(all="ignore"):
            return eval(code or self._code, dict(self._scope))

    def _value(self, node: ast.expr) -> Any:
        """Evaluate one piece of the code, or return None if that fails."""
        try:
            return self.evaluate(ast.unparse(node))
        except Exception:  # The user's own functions may raise anything.
            return None

    def is_plainly_by_row(self) -> bool:
        """Say whether the code is sure to treat each row by itself.

        It is if it has only arithmetic, numpy's ufuncs and formulaic's transforms.
        """
        known = [TRANSFORMS[name] for name in _BY_ROW if name in TRANSFORMS]
        for node in ast.walk(ast.parse(self._code, mode="eval")):
            if isinstance(node, (ast.MatMult, ast.Subscript, *_SCOPES)):
                return False
            if isinstance(node, ast.Attribute) and self._reads_data(node):
                return False
            if isinstance(node, ast.Call):
                function = self._value(node.func)
                is_known = any(function is transform for transform in known)
                if not (is_known or isinstance(function, np.ufunc)):
                    return False
        return True

    def _reads_data(self, node: ast.AST) -> bool:
        """Say whether a piece of the code names any column."""
        names = (each.id for each in ast.walk(node) if isinstance(each, ast.Name))
        return any(name in self._columns for name in names)

    def _is_summary(self, value: Any) -> bool:
        """Say whether a value describes the sample, and is not a column."""
        if isinstance(value, np.ndarray | pd.Series | list | tuple):
            return getattr(value, "ndim", 1) == 0 or len(value) != self._n
        return isinstance(value, Number | str | np.generic | pd.Timestamp)

    def with_summaries_held(self, held: dict[str, Any]) -> str:
        """Return the code with a name in place of each summary.

        The names and their values in the fitted data are added to `held`.
        """

        def holding(node: Any) -> Any:
            if isinstance(node, list):
                return [holding(each) for each in node]
            if not isinstance(node, ast.AST) or isinstance(node, _SCOPES):
                return node
            if isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
                value = self._value(node) if self._reads_data(node) else None
                if self._is_summary(value):
                    name = f"_held_{len(held)}"
                    held[name] = value
                    return ast.Name(name, ast.Load())
            for field, child in ast.iter_fields(node):
                setattr(node, field, holding(child))
            return node

        code = ast.unparse(holding(ast.parse(self._code, mode="eval")))
        return _ALIAS.sub(lambda alias: f"`{self._names[int(alias[1])]}`", code)


def reads_other_rows(
    evaluate: Callable[[pd.DataFrame], Array], data: pd.DataFrame
) -> bool:
    """Say whether a row's result changes when only other rows' values do."""
    fitted = evaluate(data)
    rounding = 1e-10 * np.abs(fitted).max(axis=0)
    n = len(data)
    shuffled = np.random.default_rng(0).permutation(n)
    for kept in (shuffled[: n // 2], shuffled[n // 2 :], shuffled[:1]):
        # Every other row takes the values of one row that is kept.
        sources = np.full(n, kept[0])
        sources[kept] = kept
        try:
            moved = evaluate(data.iloc[sources].reset_index(drop=True))
        except ValueError:
            return True
        if not (np.abs(moved[kept] - fitted[kept]) <= rounding).all():
            return True
    return False
