"""This module decides which formulas a file may hold.

formulaic evaluates the factors of a formula as Python code. So a stored formula may use
only columns, constants, operators and the functions that are listed here, none of which
reaches a file, a module or another function. The lists may grow, but never shrink.
"""

import ast
import builtins
import inspect
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from .._inputs.formula.formula_text import columns_in, lags_as_columns
from .._inputs.option_limits import parse_expression, require_short


def _words(text: str) -> set[str]:
    return set(text.split())


_NUMPY = _words(
    "abs absolute arcsinh arctan ceil clip cos exp exp2 expm1 floor log log10 log1p "
    "log2 maximum minimum ones_like power round sign sin sqrt square tanh where"
)
NUMPY_FUNCTIONS = {name: getattr(np, name) for name in _NUMPY}
_FUNCTIONS = _words(
    "C Diff Helmert I Poly Q Sum Treatment abs bs cc center contr cr cs exp exp10 exp2 "
    "lag log log10 log2 np poly scale standardize"
)
# These may follow a dot, after np, contr or a column.
_ATTRIBUTES = _NUMPY | _words(
    "SAS between diff dt helmert isin max mean median min month pi poly quantile "
    "quarter std sum treatment var year"
)
# These are the names of the classes of Python's syntax tree.
_SYNTAX = _words(
    "Add Attribute BinOp BitAnd BitOr Call Compare Constant Div Eq Expression FloorDiv "
    "Gt GtE Invert List Load Lt LtE Mod Mult Name NotEq Pow Sub Tuple UAdd USub "
    "UnaryOp keyword"
)
# formulaic and this package rewrite quoted names by regular expressions. So no quoted
# text may hold anything that they and Python could read in two ways.
UNQUOTABLE = r"[`'\"\\]|_formulaic_"
_QUOTED = re.compile(r"`[^`]+`|'[^']*[^'(]'|\"[^\"]*[^\"(]\"")


def numpy_name(value: Any) -> str:
    """Return the name of a function that is among `NUMPY_FUNCTIONS`, or else ""."""
    # joblib wraps the functions that a model keeps.
    value = getattr(value, "_obj", value)
    return min((k for k, v in NUMPY_FUNCTIONS.items() if v is value), default="")


def check_grammar(
    text: str, names: Iterable[Any], context: Mapping[str, Any]
) -> dict[str, Any]:
    """Refuse a part of a formula that a file may not hold, without evaluating it.

    `names` are the table's columns and index levels, and `context` has the caller's
    variables. The result holds those of the variables that the text needs.
    """
    require_short(text, "the formula")
    # Each call of lag() is evaluated by itself, and the rest gets it as a column.
    rest, lags = lags_as_columns(text)
    names = [*names, *lags]
    needed: dict[str, Any] = {}
    for part in dict.fromkeys([text, rest, *lags.values()]):
        unquoted = _QUOTED.sub(lambda found: found[0][1:-1], part)
        if re.search(UNQUOTABLE, unquoted) or "#" in _QUOTED.sub("", part):
            raise ValueError("a file may not hold a comment, or a quote within quotes")
        columns = columns_in(part, names)
        if part in lags.values():
            needed |= _check_code(part, columns, context)
        for token in DefaultFormulaParser().get_tokens(part):
            if token.kind is Token.Kind.PYTHON:
                needed |= _check_code(token.token, columns, context)
            elif token.token in context and token.token not in columns:
                needed[token.token] = context[token.token]
    return needed


def _check_code(
    code: str, columns: list[str], context: Mapping[str, Any]
) -> dict[str, Any]:
    """Check the Python code of one factor, and return what it needs of `context`."""
    aliases: dict[str, str] = {}
    tree = parse_expression(sanitize_variable_names(code, {}, aliases), "the formula")
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    needed = {}
    for node in ast.walk(tree):
        is_allowed = type(node).__name__ in _SYNTAX and node not in called
        if isinstance(node, ast.Attribute):
            is_allowed = node.attr in _ATTRIBUTES
        elif isinstance(node, ast.keyword):
            is_allowed = not (node.arg or "_").startswith("_")
        elif isinstance(node, ast.Name):
            name = aliases.get(node.id, node.id)
            if is_allowed and name in columns:
                continue
            value = context.get(name)
            is_code = callable(value) or inspect.ismodule(value)
            # Where a constant is not passed on, Python would take its own function.
            is_constant = name in context and not (is_code or hasattr(builtins, name))
            if (is_allowed and is_constant) or NUMPY_FUNCTIONS.get(name, ...) is value:
                needed[name] = value
                continue
            is_replaced = is_code and value is not TRANSFORMS.get(name)
            is_allowed = name in _FUNCTIONS and not is_replaced
        if not is_allowed:
            raise ValueError(f"a file may not hold the code {code}")
    return needed
