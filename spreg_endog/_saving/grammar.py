"""This module decides which formulas a file may hold.

formulaic evaluates the factors of a formula as Python code. So a stored formula may use
only columns, constants, operators and the functions that are listed here, none of which
reaches a file, a module or another function. The lists may grow, but never shrink.
"""

import ast
import inspect
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from .._inputs.formula.formula_text import columns_in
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
    unquoted = _QUOTED.sub(lambda found: found[0][1:-1], text)
    if re.search(UNQUOTABLE, unquoted) or "#" in _QUOTED.sub("", text):
        raise ValueError("a file may not hold a comment, or a quote within quotes")
    columns, needed = columns_in(text, names), {}
    for token in DefaultFormulaParser().get_tokens(text):
        if token.kind is Token.Kind.NAME and token.token not in columns:
            needed[token.token] = context.get(token.token)
        if token.kind is not Token.Kind.PYTHON:
            continue
        aliases: dict[str, str] = {}
        code = sanitize_variable_names(token.token, {}, aliases)
        nodes = list(ast.walk(parse_expression(code, "the formula")))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        for node in nodes:
            is_allowed = type(node).__name__ in _SYNTAX
            if isinstance(node, ast.Attribute):
                is_allowed = node.attr in _ATTRIBUTES
            elif isinstance(node, ast.keyword):
                is_allowed = not (node.arg or "_").startswith("_")
            elif isinstance(node, ast.Name):
                name = aliases.get(node.id, node.id)
                if name in columns and node not in called:
                    continue
                value = context.get(name)
                is_code = callable(value) or inspect.ismodule(value)
                is_constant = name in context and not is_code and node not in called
                if is_constant or numpy_name(value):
                    needed[name] = value
                    continue
                is_replaced = is_code and value is not TRANSFORMS.get(name)
                is_allowed = name in _FUNCTIONS and not is_replaced
            if not is_allowed:
                raise ValueError(f"a file may not hold the code {token.token}")
    return needed
