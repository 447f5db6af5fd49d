"""Formulas, through formulaic."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from joblib import wrap_non_picklable_objects

from .columns import is_categorical, refuse_missing

_BRACKET = re.compile(r"\[([^\[\]~]+)~([^\[\]]*)\]")


def split(formula: str) -> tuple[dict[str, str], bool]:
    """The parts of "y ~ x + [z ~ q]", and whether it has the bracket."""
    parts, bracket = {}, _BRACKET.search(formula)
    if bracket:
        parts = {"z": bracket[1], "q": bracket[2]}
        before, after = formula[: bracket.start()].rstrip(), formula[bracket.end() :]
        formula = (
            before.removesuffix("+") + ("" if before.endswith("+") else " 1") + after
        )
    left, tilde, right = formula.partition("~")
    if not (tilde and left.strip() and right.strip()):
        raise ValueError(f"The formula must read 'y ~ x1 + x2'; got {formula!r}.")
    parts |= {"y": left, "x": right}
    return {role: text for role, text in parts.items() if text.strip()}, bool(bracket)


class Design:
    """The columns of each part of a formula, for the fitted data or new ones."""

    def __init__(self, parts: dict[str, str], context: Mapping[str, Any]) -> None:
        self.parts = parts
        self.specs: dict[str, ModelSpec] = {}
        words = set(re.findall(r"[A-Za-z_]\w*", " ".join(parts.values())))
        # Not arrays: a stray local must not stand in for a column.
        used = {
            word: context[word]
            for word in words
            if word in context
            and not isinstance(context[word], pd.Series | pd.DataFrame | np.ndarray)
        }
        self.context = wrap_non_picklable_objects(used)
        self.constant = True

    def _check(self, text: str, data: pd.DataFrame) -> None:
        outside = re.sub(r"\bC\([^()]*\)", " ", text)
        for name in _columns_in(text, data):
            column, where = data[name], f"Column {name!r}"
            refuse_missing(column.isna().to_numpy(), column, where)
            if name in _columns_in(outside, data, bare=True):
                is_categorical(column, where)

    def build(self, role: str, data: pd.DataFrame) -> pd.DataFrame:
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a DataFrame, not {type(data).__name__}.")
        text = self.parts[role]
        self._check(text, data)
        # formulaic knows only numpy's dtypes well.
        plain = pd.DataFrame(
            {name: _plain(data[name]) for name in _columns_in(text, data)}
        )
        plain = plain.reindex(pd.RangeIndex(len(data)))
        context = dict(self.context.items())
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                if role in self.specs:
                    matrix = self.specs[role].get_model_matrix(plain, context=context)
                else:
                    matrix = Formula(text).get_model_matrix(
                        plain, context=context, na_action="raise"
                    )
        except (FormulaicError, DataMismatchWarning, ValueError) as error:
            raise ValueError(f"Cannot evaluate {text.strip()!r}: {error}") from error
        if not hasattr(matrix, "columns"):
            raise ValueError(f"{text.strip()!r} must be one sum of terms.")
        self.specs.setdefault(role, matrix.model_spec)
        frame = pd.DataFrame(
            np.asarray(matrix, float), data.index, list(matrix.columns)
        )
        has_intercept = any(str(term) == "1" for term in matrix.model_spec.formula)
        if role == "x":
            self.constant = has_intercept
        return frame.iloc[:, 1:] if has_intercept else frame


def _columns_in(text: str, data: pd.DataFrame, bare: bool = False) -> list[str]:
    """The data's columns that `text` names; if `bare`, not as `name.attribute`."""
    pattern = r"`([^`]+)`|(?:Q\(['\"])([^'\"]+)|([^\W\d][\w.]*)"
    words = {"".join(groups) for groups in re.findall(pattern, text)}
    if not bare:
        words |= {word.split(".")[0] for word in words}
    return [name for name in data.columns if name in words]


def _plain(column: pd.Series) -> pd.Series:
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if pd.api.types.is_string_dtype(column):
        return column.astype(object)
    if column.dtype == object or not isinstance(column.dtype, np.dtype):
        return pd.Series(column.tolist())
    return column
