"""This module measures a formula before formulaic expands and evaluates it."""

import ast
import math
import operator
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from ..option_limits import (
    MOST_OF_ARGUMENT,
    MOST_POWER,
    MOST_TERM_PRODUCTS,
    MOST_TERMS,
    parse_expression,
    require_at_most,
    require_short,
    too_deep,
)

# The first parameters of formulaic's transforms that make many columns.
_PARAMETERS = {
    "poly": ("x", "degree"),
    "bs": ("x", "df", "knots", "degree"),
    "hashed": ("x", "levels"),
    **dict.fromkeys(("cr", "cs", "cc"), ("x", "df")),
}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
_PARSER = DefaultFormulaParser(include_intercept=False)


def check_size(text: str, context: Mapping[str, Any]) -> None:
    """Refuse a part of a formula that would take too long or too much memory.

    `context` holds the caller's functions and constants that no column hides. Text
    that cannot be parsed passes, since its evaluation gives the better message.
    """
    require_short(text, "the formula")
    try:
        nodes = [_PARSER.get_ast(text)]
    except (RecursionError, MemoryError):
        raise too_deep("the formula") from None
    except (FormulaicError, SyntaxError):
        return
    # A long sum is a deep tree, so it is walked in a list and not by recursion.
    for node in nodes:
        nodes.extend(node.args if isinstance(node, ASTNode) else ())
    terms: dict[int, int] = {}
    for node in reversed(nodes):
        terms[id(node)] = 1
        if isinstance(node, ASTNode):
            terms[id(node)] = _count_terms(node, [terms[id(v)] for v in node.args])
        elif node is not None and node.kind is Token.Kind.PYTHON:
            _check_code(node.token, context)
        require_at_most(
            "The number of the formula's terms", terms[id(node)], MOST_TERMS
        )


def _count_terms(node: ASTNode, counts: list[int]) -> int:
    """Return an upper bound on the terms that an operator makes of its operands'."""
    symbol = node.operator.symbol
    if symbol in ("*", ":"):
        return math.prod(counts) + (sum(counts) if symbol == "*" else 0)
    if symbol not in ("**", "^"):
        return sum(counts)
    written = node.args[1]
    if not (isinstance(written, Token) and written.token.isdecimal()):
        raise ValueError(
            f"In a formula, {symbol} crosses terms and needs a positive integer after "
            "it. For the power of a variable, write I(x**0.5)."
        )
    require_at_most("A power in the formula", float(written.token), MOST_POWER)
    power = int(written.token)
    require_at_most(
        f"The number of products in {counts[0]} terms to the power {power}",
        counts[0] ** power,
        MOST_TERM_PRODUCTS,
        "Lower the power, or write a * b * c for every interaction.",
    )
    return sum(math.comb(counts[0], size) for size in range(1, power + 1))


def _check_code(code: str, context: Mapping[str, Any]) -> None:
    """Check the depth, the powers and the transforms of one factor's Python code."""
    tree = parse_expression(re.sub(r"`[^`]*`", "_", code).strip(), "the formula")
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            power = _number(node.right, context)
            require_at_most("A power in the formula", power, MOST_POWER)
            if _number(node, context) == math.inf:
                raise ValueError(f"{ast.unparse(node)} in the formula is too large.")
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            continue
        name = node.func.id
        if callable(context.get(name)) or name not in _PARAMETERS:
            continue
        arguments = dict(zip(_PARAMETERS[name], node.args, strict=False))
        arguments |= {str(each.arg): each.value for each in node.keywords}
        for argument in arguments.keys() & MOST_OF_ARGUMENT.keys():
            value = _number(arguments[argument], context)
            what = f"The {argument} of {name}()"
            require_at_most(what, value, MOST_OF_ARGUMENT[argument])


def _number(node: ast.expr, context: Mapping[str, Any]) -> float:
    """Return the value of arithmetic on constants, in floats; NaN for anything else."""
    value = None
    if isinstance(node, ast.Constant):
        value = node.value
    elif isinstance(node, ast.Name):
        value = context.get(node.id)
    try:
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            left, right = _number(node.left, context), _number(node.right, context)
            return float(_ARITHMETIC[type(node.op)](left, right))
        return float(value) if isinstance(value, Real) else math.nan
    except OverflowError:
        return math.inf
    except (ValueError, ZeroDivisionError):
        return math.nan
