"""This module turns each part of a formula into columns, through formulaic.

It keeps what the transforms learned from the fitted data, such as a mean or a set of
categories, so that new data are treated in the same way.
"""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from joblib import wrap_non_picklable_objects

from ..._base.notes import Note, warn
from ..._base.typing import Array
from ...exceptions import FormulaWarning
from ..option_limits import too_deep
from ..rows.read_columns import (
    as_floats,
    category_codes,
    is_categorical,
    preview,
    refuse_missing,
    refuse_repeats,
    with_index_levels,
)
from .formula_size import check_size
from .formula_text import (
    ALIAS_SUFFIX,
    as_typed,
    columns_in,
    lags_as_columns,
    with_aliases,
)
from .lags import Lag
from .other_rows import FactorCode, reads_other_rows


@dataclass(frozen=True)
class _Part:
    """This class holds one part of a formula as it was fitted.

    `data` has the variables that the part uses, `spec` is formulaic's record of the
    transforms, and `names` are the columns that came out, with any intercept.
    """

    data: pd.DataFrame
    spec: ModelSpec
    names: list[str]

    @cached_property
    def dtypes(self) -> dict[Any, Any]:
        """Map each of the part's variables to its type in the fit."""
        return dict(self.data.dtypes)


@dataclass(frozen=True)
class _Held:
    """This class holds one part of a formula in the form that new data need.

    Summaries of the sample, such as x.mean(), are held at their values in the fit.
    """

    spec: ModelSpec
    summaries: dict[str, Any]
    # The factors that still read other rows, such as a rank, and their variables.
    across_rows: dict[str, list[str]]


class FormulaDesign:
    """A design makes a model's columns from a formula and a table.

    `parts` maps each role (y, x, z or yend, and q) to its text. `context` holds the
    caller's functions and constants, of which those that the text names are kept.
    `lags` describes the calls of lag(). To a design each is a variable like any other,
    which the table must hold under the name of the call.
    """

    def __init__(
        self,
        parts: dict[str, str],
        context: Mapping[str, Any],
        lags: dict[str, Lag] | None = None,
    ) -> None:
        self.parts = parts
        self.lags = lags or {}
        # The functions that a column or a constant of the same name would hide.
        self._hidden: set[str] = set()
        self.fitted: dict[str, _Part] = {}
        self._held_parts: dict[str, _Held] = {}
        words = set(re.findall(r"[A-Za-z_]\w*", " ".join(parts.values())))
        # Not arrays: a stray local must not stand in for a column.
        used = {
            word: context[word]
            for word in words
            if word in context
            and not isinstance(context[word], pd.Series | pd.DataFrame | np.ndarray)
        }
        self.context = wrap_non_picklable_objects(used)

    @property
    def constant(self) -> bool:
        """Say whether the formula of x has an intercept."""
        return _has_intercept(self.fitted["x"].spec)

    def _scope(self) -> dict[str, Any]:
        """Return the caller's functions and constants, with the aliases."""
        aliases = {name + ALIAS_SUFFIX: self._function(name) for name in self._hidden}
        return dict(self.context.items()) | aliases

    def _function(self, name: str) -> Any:
        """Return the caller's or formulaic's function or module, or None."""
        own = dict(self.context.items()).get(name)
        return own if _is_code(own) else TRANSFORMS.get(name)

    def text(self, role: str) -> str:
        """Return a part's text, in which each call of lag() is the name of a column."""
        text = self.parts[role].strip()
        return lags_as_columns(text)[0] if self.lags else text

    def _code(self, role: str, columns: pd.Index) -> str:
        """Return a part's text for formulaic, once its size has been checked."""
        text = self.text(role)
        used = columns_in(text, columns)
        check_size(text, {k: v for k, v in self.context.items() if k not in used})
        names = [*used, *(k for k, v in self.context.items() if not _is_code(v))]
        hidden = {k: v for k in names if (v := self._function(k)) is not None}
        self._hidden |= hidden.keys()
        return with_aliases(text, hidden) if hidden else text

    def _evaluate(
        self,
        role: str,
        source: Formula | ModelSpec | str,
        plain: pd.DataFrame,
        known: pd.Index,
        summaries: Mapping[str, Any] | None = None,
        na_action: str = "raise",
    ) -> Any:
        """Return formulaic's model matrix, or raise an error that names the text.

        `plain` is the data, and `known` the column names to list if a name is unknown.
        """
        text = self.parts[role].strip()
        context = {**self._scope(), **(summaries or {})}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                source = Formula(source) if isinstance(source, str) else source
                matrix = source.get_model_matrix(
                    plain, context=context, na_action=na_action
                )
        except RecursionError:
            raise too_deep("the formula") from None
        except (FormulaicError, DataMismatchWarning, SyntaxError, ValueError) as error:
            listed = ""
            if "NameError" in str(error):
                listed = f" The data have {preview(known, 40)}."
            if "null values" in str(error):
                listed = " To leave those rows out, fit with missing='drop'."
                if re.search(r"\.(shift|diff)\(", text):
                    listed = " For a unit's earlier value in a panel, write lag(x)."
            if isinstance(error, DataMismatchWarning):
                found = str(error).split(" They are being")[0]
                raise ValueError(
                    f"{text!r} has a category that the fit never saw, and so has no "
                    f"coefficient for: {found}"
                ) from error
            raise ValueError(
                f"Cannot evaluate {text!r}: {as_typed(str(error))}{listed}"
            ) from error
        if not hasattr(matrix, "columns"):
            raise ValueError(f"{text!r} must be one sum of terms.")
        return matrix

    def build(
        self, role: str, data: pd.DataFrame, na_action: str = "raise"
    ) -> pd.DataFrame:
        """Return a part's columns for the fitted data, and keep its transforms.

        With `na_action="drop"`, the result lacks the rows in which a term is NaN.
        """
        text = self._code(role, data.columns)
        plain = _plain(data, columns_in(text, data.columns), text)
        # Integers overflow, so the numbers come from floats. But they name categories
        # (k[T.2], not k[T.2.0]), and a few operations need them.
        forms, tried = [plain], []
        if whole := [name for name in plain if plain[name].dtype.kind in "iu"]:
            forms.insert(0, plain.astype(dict.fromkeys(whole, float)))
        for form in forms:
            try:
                matrix = self._evaluate(role, text, form, data.columns, None, na_action)
                tried.append((form, matrix))
            except ValueError:
                if form is plain and not tried:
                    raise
        names = [as_typed(name) for name in tried[-1][1].columns]
        for lag in self.lags:
            names = [name.replace(f"`{lag}`", lag) for name in names]
        form, matrix = next(pair for pair in tried if pair[1].shape[1] == len(names))
        self.fitted[role] = _Part(form.copy(), matrix.model_spec, names)
        if len(matrix) < len(data):
            data = data.iloc[matrix.index]
        return self._frame(role, matrix, data)

    def _held(self, role: str) -> _Held:
        """Fix a part's summaries, and find the factors that read other rows.

        Only new data need this, so it is done at first use.
        """
        if role in self._held_parts:
            return self._held_parts[role]
        part = self.fitted[role]
        context = self._scope()
        factors = {f.expr: f for term in part.spec.formula for f in term.factors}
        summaries: dict[str, Any] = {}
        across_rows = {}
        for code, factor in factors.items():
            if factor.eval_method is not Factor.EvalMethod.PYTHON:
                continue
            expression = FactorCode(code, part.data, context)
            if expression.is_plainly_by_row():
                continue
            held_code = expression.with_summaries_held(summaries)
            factors[code] = Factor(held_code, eval_method="python")
            if self._reads_other_rows(role, factors[code], summaries):
                across_rows[code] = columns_in(code, part.dtypes)
        terms = [Term([factors[f.expr] for f in t.factors]) for t in part.spec.formula]
        spec = self._spec_of(role, terms, summaries) if summaries else part.spec
        self._held_parts[role] = _Held(spec, summaries, across_rows)
        return self._held_parts[role]

    def _spec_of(
        self, role: str, terms: list[Term], summaries: Mapping[str, Any]
    ) -> ModelSpec:
        """Return formulaic's record of these terms on the fitted data."""
        data = self.fitted[role].data
        formula = Formula(terms, _ordering="none")
        return self._evaluate(role, formula, data, data.columns, summaries).model_spec

    def _reads_other_rows(
        self, role: str, factor: Factor, summaries: Mapping[str, Any]
    ) -> bool:
        """Say whether a factor's value in one row depends on other rows."""
        spec = self._spec_of(role, [Term([factor])], summaries)

        def evaluate(data: pd.DataFrame) -> Array:
            matrix = self._evaluate(role, spec, data, data.columns, summaries)
            return np.asarray(matrix, float)

        return reads_other_rows(evaluate, self.fitted[role].data)

    def across_rows(self, role: str) -> dict[str, list[str]]:
        """Map each factor that depends on other rows to its variables."""
        return {as_typed(k): v for k, v in self._held(role).across_rows.items()}

    def _as_fitted(self, role: str, data: pd.DataFrame) -> pd.DataFrame:
        """Return the variables that a part needs, in the fit's types."""
        part = self.fitted[role]
        if absent := [name for name in part.dtypes if name not in data]:
            raise ValueError(
                f"The new data lack the columns {absent} of the formula; they have "
                f"{preview(data.columns, 40)}."
            )
        plain = _plain(data, list(part.dtypes), "")
        for name, dtype in part.dtypes.items():
            plain[name] = _in_type(plain[name], dtype, f"Column {name!r}")
        return plain

    def columns(self, role: str, data: pd.DataFrame) -> pd.DataFrame:
        """Return a part's columns for other data, by the fit's transforms."""
        held = self._held(role)
        plain = self._as_fitted(role, data)
        matrix = self._evaluate(role, held.spec, plain, data.columns, held.summaries)
        return self._frame(role, matrix, data)

    def rebuild(self, role: str, data: pd.DataFrame) -> pd.DataFrame:
        """Return `columns` for the user's new data, after checking the terms.

        A term that reads other rows, such as a rank, is refused if the number of rows
        has changed. Otherwise it gets a warning, unless its values are as fitted.
        """
        data = with_index_levels(data, self.parts[role])
        for code, names in self._held(role).across_rows.items():
            text = (
                f"The term {as_typed(code)} depends on other rows, so it cannot be "
                "evaluated as it was in the fit. Use center() or scale(), which keep "
                "the fit's values, or make the term a column of the data."
            )
            if len(data) != len(self.fitted[role].data):
                raise ValueError(text)
            if not self._is_as_fitted(role, code, names, data):
                warn([(FormulaWarning, f"{text} It was computed from the new rows.")])
        return self.columns(role, data)

    def _is_as_fitted(
        self, role: str, code: str, names: list[str], data: pd.DataFrame
    ) -> bool:
        """Say whether the rows, in any order, give a factor its fitted values."""
        spec = self._spec_of(role, [Term([Factor(code, eval_method="python")])], {})
        results = []
        for plain in (self.fitted[role].data, self._as_fitted(role, data)):
            values = np.asarray(self._evaluate(role, spec, plain, data.columns), float)
            keys = pd.util.hash_pandas_object(plain[names], index=False).to_numpy()
            order = np.lexsort([*values.T, keys])
            results.append((keys[order], values[order]))
        (old_keys, old), (new_keys, new) = results
        rounding = 1e-10 * np.abs(old).max(axis=0)
        return bool((old_keys == new_keys).all() and (abs(new - old) <= rounding).all())

    def _frame(self, role: str, matrix: Any, data: pd.DataFrame) -> pd.DataFrame:
        """Return a model matrix as a labelled frame, without its intercept."""
        part = self.fitted[role]
        first = int(_has_intercept(part.spec))
        values = np.array(matrix, float)[:, first:]
        frame = pd.DataFrame(values, data.index, part.names[first:], copy=False)
        # An untouched narrow column stays narrow, so that its rounding is allowed for.
        untouched = {k: data[k].dtype for k in part.dtypes if k in part.names}
        narrow = {
            k: v for k, v in untouched.items() if v.kind == "f" and v != "float64"
        }
        frame = frame.astype(narrow) if narrow else frame
        frame.attrs = dict(data.attrs)
        return frame

    def variables(self, role: str) -> dict[str, frozenset[str]]:
        """Map each term of a part to the columns of the data that it uses."""
        if role not in self.fitted:
            return {}
        part, out = self.fitted[role], {}
        for term in part.spec.formula:
            texts = [factor.expr for factor in term.factors]
            bare = [text for text in texts if text in part.dtypes]
            inside = " ".join(text for text in texts if text not in bare)
            out[str(term)] = frozenset([*bare, *columns_in(inside, part.dtypes)])
        return out

    def is_plain(self, role: str) -> bool:
        """Say whether a part's columns are untransformed columns of the data."""
        part = self.fitted[role]
        return set(part.names[_has_intercept(part.spec) :]) == set(part.dtypes)

    def shared(self, *roles: str) -> list[str]:
        """Return the variables that are in several terms of these parts."""
        terms = [names for role in roles for names in self.variables(role).values()]
        counts = Counter(name for names in terms for name in sorted(names))
        return [name for name, count in counts.items() if count > 1]

    def require_lags_in(self, table: pd.DataFrame) -> None:
        """Refuse new values of a variable that come without those of its lags."""
        for name, lag in self.lags.items():
            if name not in table and (passed := sorted(lag.variables & set(table))):
                raise ValueError(
                    f"The new data hold {passed[0]}, but {name} is not computed again "
                    f"from them. Add its new values as a column named {name!r}, or "
                    "pass only variables that have no lag()."
                )

    def reads_outcome(self, name: str) -> bool:
        """Say whether a variable is a lag of something from which y is made."""
        in_y = self.fitted["y"].dtypes.keys()
        return name in self.lags and bool(self.lags[name].variables & in_y)

    @property
    def lags_of_outcome(self) -> dict[str, int | None]:
        """Map each regressor's term that reads a lag of y to its number of periods.

        That number is None unless the term is the outcome itself in an earlier period,
        as lag(np.log(y)) and np.log(lag(y)) are for np.log(y).
        """
        outcome = str(self.fitted["y"].names[-1])
        found: dict[str, int | None] = {}
        for role in ("x", "z", "yend") if self.lags else ():
            for term, names in self.variables(role).items():
                if not any(map(self.reads_outcome, names)):
                    continue
                lags = {name: self.lags[name] for name in names if name in self.lags}
                label = now = as_typed(term).replace("`", "")
                for name, lag in lags.items():
                    now = now.replace(name, lag.argument)
                k, *others = {lag.k for lag in lags.values()}
                same = _bare(now) == _bare(outcome) and names == set(lags)
                found[label] = k if same and not others else None
        return found

    def notes(self, z_role: str) -> list[Note]:
        """Return a warning for each exogenous term made from an endogenous one."""
        return [
            (
                FormulaWarning,
                f"The term {as_typed(term)} of {role} is made from the endogenous "
                f"{as_typed(own)}, but is treated as exogenous. Put it among the "
                "endogenous terms, as in [z + z:x ~ q + q:x]. A variable cannot "
                "instrument itself.",
            )
            for own, behind in self.variables(z_role).items()
            for role in ("x", "q")
            for term, names in self.variables(role).items()
            if behind and behind <= names and term != own
        ]


def _bare(term: str) -> str:
    """Return a term's text without spaces, backticks or an I() around it."""
    return re.sub(r"^I\((.*)\)$", r"\1", re.sub(r"[ `]", "", as_typed(term)))


def _is_code(value: Any) -> bool:
    """Say whether a caller's variable is a function or a module, and no constant."""
    return callable(value) or isinstance(value, ModuleType)


def _has_intercept(spec: ModelSpec) -> bool:
    """Say whether a part has the term 1."""
    return any(str(term) == "1" for term in spec.formula)


def _plain(data: pd.DataFrame, names: list[str], text: str) -> pd.DataFrame:
    """Return the named columns, checked, in the types that formulaic knows.

    Those are float64, int64, bool, object and pandas' categorical. The index is
    dropped.
    """
    refuse_repeats(data, names, "data")
    bare = columns_in(re.sub(r"\bC\([^()]*\)", " ", as_typed(text)), names, bare=True)
    out = {}
    for name in names:
        column, where = data[name], f"Column {name!r}"
        refuse_missing(column.isna().to_numpy(), column, where)
        if name in bare:
            is_categorical(column, where)
        column = column.reset_index(drop=True)
        if "dictionary" in str(column.dtype):
            column = pd.Series(pd.Categorical(column.tolist()))
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
        elif pd.api.types.is_string_dtype(column):
            column = column.astype(object)
        elif column.dtype == object or not isinstance(column.dtype, np.dtype):
            column = pd.Series(column.tolist())
            if pd.api.types.infer_dtype(column) == "decimal":
                column = column.astype(float)
        elif column.dtype.kind in "iuf" and column.dtype != np.uint64:
            column = column.astype(float if column.dtype.kind == "f" else np.int64)
        out[name] = column
    return pd.DataFrame(out, pd.RangeIndex(len(data)))


def _in_type(column: pd.Series, dtype: Any, where: str) -> pd.Series:
    """Return new values in the fit's type, which decides how they are coded."""
    if isinstance(dtype, pd.CategoricalDtype):
        codes = category_codes(column, dtype.categories, where)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.tolist())
    if dtype.kind not in "biuf":
        return column.astype(object) if dtype.kind == "O" else column
    if is_categorical(column, where):
        raise ValueError(f"{where} is categorical, but was numeric in the fit.")
    exact = dtype.kind != "f" and (column.astype(dtype) == column).all()
    return column.astype(dtype) if exact else pd.Series(as_floats(column))
