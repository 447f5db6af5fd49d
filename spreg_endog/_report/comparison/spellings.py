"""This module finds the names in several models that spell the same term.

For example, a:b, b:a and I(a * b) are one term, and so are g[T.1] and C(g)[T.1]. A
comparison shows such a term in one row, under the first spelling that it meets.
"""

import ast
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping

from .fit_record import ComparedFit

# Other programs, and other classes of spreg's, use these names.
_SYNONYMS = {"Intercept": "CONSTANT", "sig2_u": "sigma2_u"}


def _split_interaction(term: str) -> list[str]:
    """Split a term at each colon that is outside all brackets."""
    factors = [""]
    depth = 0
    for character in term:
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += character
    return factors


def _multiplicands(node: ast.expr) -> list[str]:
    """Return the text of each factor of a product, without any I() or Q() round it."""
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
            return _multiplicands(inner)
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return [name]
        case ast.BinOp(op=ast.Mult()):
            return _multiplicands(node.left) + _multiplicands(node.right)
    return [re.sub(r"(?<![\w.])(np|numpy)\.(?=\w+\()", "", ast.unparse(node))]


def _standard_factors(factor: str) -> list[str]:
    """Return one factor of an interaction, or its own factors, in a standard form."""
    factor = factor.strip()
    if factor.endswith("]"):
        # This is a category's dummy, which C() does not change unless it has options.
        return [re.sub(r"^C\((\w+)\)\[", r"\1[", factor)]
    # Only code is parsed. A name such as "2020" or "a b" is compared as it is.
    if not re.fullmatch(r"[\w\s.,*/+()'\"=-]{1,200}", factor) or not (
        {"(", "*"} & set(factor)
    ):
        return [_SYNONYMS.get(factor, factor)]
    try:
        return _multiplicands(ast.parse(factor, mode="eval").body)
    except (SyntaxError, ValueError):
        return [factor]


def _meaning(name: str, fit: ComparedFit) -> Hashable:
    """Return a value that is equal for all spellings of one of this fit's terms."""
    # A spatial lag, a regime or a control term puts a prefix before a regressor's name.
    matches = [v for v in fit.regressors if name == v or name.endswith(f"_{v}")]
    term = max(matches, key=len, default=name)
    parts = _split_interaction(term)
    # Without a formula, male:female might be a ratio, unless both are regressors too.
    if len(parts) > 1 and not (fit.has_formula or set(parts) <= set(fit.regressors)):
        return name
    factors = [factor for part in parts for factor in _standard_factors(part)]
    return name.removesuffix(term), *sorted(factors)


def common_spellings(
    names: Mapping[str, Iterable[str]], fits: Mapping[str, ComparedFit]
) -> dict[str, dict[str, str]]:
    """Return, for each model, the names that must change and what they change to.

    Both arguments and the result are keyed by the models' headings. If any one model
    has a term under two spellings, that term keeps all its spellings, so two numbers
    of one model never share a row.
    """
    meanings = {
        heading: {name: _meaning(name, fits[heading]) for name in own}
        for heading, own in names.items()
    }
    first: dict[Hashable, str] = {}
    repeated = set()
    for own in meanings.values():
        repeated |= {key for key, count in Counter(own.values()).items() if count > 1}
        for name, meaning in own.items():
            first.setdefault(meaning, name)

    changes: dict[str, dict[str, str]] = {heading: {} for heading in meanings}
    for heading, own in meanings.items():
        taken = set(own)
        for name, meaning in own.items():
            if meaning not in repeated and first[meaning] not in taken:
                changes[heading][name] = first[meaning]
                taken.add(first[meaning])
    return changes
