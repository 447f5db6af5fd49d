"""This module splits a formula's text into parts, and finds the columns named."""

import re
from collections.abc import Iterable, Mapping
from itertools import accumulate
from types import ModuleType
from typing import Any

# This ends the name of a function that a variable of the same name would hide.
ALIAS_SUFFIX = "__function"
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_BRACKET = re.compile(r"\[((?:[^\[\]~]|\[[^\[\]~]*\])+)~((?:[^\[\]]|\[[^\[\]]*\])*)\]")
_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
_WORD = re.compile(
    rf"`([^`]+)`|Q(?:{ALIAS_SUFFIX})?\(['\"]([^'\"]+)"
    r"|([^\W\d][\w.]*)(?=(\s*(?:\(|=(?!=)))?)"
)
_CALLED = re.compile(r"(?<![\w.])([^\W\d]\w*)(?=\s*\(|\.(\w+)(\(\))?)")
_LAG = re.compile(r"(?<![\w.])lag\s*\(")


def _masked(text: str) -> str:
    """Return the text with anything quoted blanked out, to leave only syntax."""
    return _QUOTED.sub(lambda found: "_" * len(found[0]), text)


def split(formula: str) -> dict[str, str]:
    """Map the roles y, x, z, q and absorb to their parts of a formula.

    The full form is "y ~ x + [z ~ q] | a + b". A role that it lacks is left out.
    """
    parts, masked = {}, _masked(formula)
    if brackets := list(_BRACKET.finditer(masked)):
        found = brackets[0]
        before, after = formula[: found.start()].rstrip(), formula[found.end() :]
        nested = masked[: found.start()].count("(") > masked[: found.start()].count(")")
        alone = before.endswith(("+", "~")) and after.strip()[:1] in ("", "+", "-", "|")
        if len(brackets) > 1 or nested or not alone:
            raise ValueError(
                "The bracket [z ~ q] must be one whole term, added to the others. Put "
                "every endogenous term inside it, interactions too, as in "
                "'y ~ x + [z + z:x ~ q + q:x]'."
            )
        parts = {
            "z": formula[slice(*found.span(1))],
            "q": formula[slice(*found.span(2))],
        }
        formula = (
            before.removesuffix("+") + ("" if before.endswith("+") else " 1") + after
        )
    tilde = _masked(formula).find("~")
    left, right = formula[:tilde], formula[tilde + 1 :]
    if tilde < 0 or not (left.strip() and right.strip()):
        raise ValueError(f"The formula must read 'y ~ x1 + x2'; got {formula!r}.")
    masked = _masked(right)
    for bar in re.finditer(r"\|", masked):
        if masked.count("(", 0, bar.start()) == masked.count(")", 0, bar.start()):
            right, parts["absorb"] = (
                right[: bar.start()].strip() or "1",
                right[bar.end() :],
            )
            break
    parts |= {"y": left, "x": right}
    return {role: text for role, text in parts.items() if text.strip()}


def _pieces(text: str, separators: str) -> list[str]:
    """Split the text at any of these separators that is not quoted."""
    cuts = [j for j, letter in enumerate(_masked(text)) if letter in separators]
    starts = [0, *(cut + 1 for cut in cuts)]
    return [text[a:b].strip() for a, b in zip(starts, [*cuts, len(text)], strict=True)]


def _column_name(text: str) -> str:
    """Return a column's name without C() or backticks around it."""
    if text.startswith("C("):
        text = text.removeprefix("C(").removesuffix(")").strip()
    return text.strip("`")


def crossed_in(term: str) -> list[str]:
    """Return the names of the columns in "a^b" or "a:b"."""
    return [_column_name(piece) for piece in _pieces(term, "^:")]


def effects_in(text: str) -> list[str]:
    """Return the terms after a formula's bar: names, or names that are crossed."""
    terms = _pieces(text, "+")
    return [term if crossed_in(term)[1:] else _column_name(term) for term in terms]


def has_dot(text: str) -> bool:
    """Say whether the text uses "." for all the remaining columns."""
    return bool(_DOT.search(_masked(text)))


def without_dot(text: str, names: Iterable[str]) -> str:
    """Return the text with each "." replaced by the sum of these columns."""
    terms = " + ".join(f"`{name}`" for name in names) or "1"
    for found in reversed(list(_DOT.finditer(_masked(text)))):
        text = f"{text[: found.start()]}({terms}){text[found.end() :]}"
    return text


def columns_in(text: str, columns: Iterable[Any], bare: bool = False) -> list[str]:
    """Return those of the columns that the text names.

    A function that is called and a keyword argument are not columns. With `bare`,
    neither is a name that is only used as in `name.attribute`.
    """
    words = set()
    for quoted, in_q, word, call_or_keyword in _WORD.findall(text):
        if "." in word or not call_or_keyword:
            words.add(quoted or in_q or word)
    if not bare:
        words |= {word.split(".")[0] for word in words}
    return [name for name in dict.fromkeys(columns) if name in words]


def lags_as_columns(text: str) -> tuple[str, dict[str, str]]:
    """Put the quoted name of a column in place of each call of lag().

    The dict maps these names, which are the calls as typed, to their code. A lag within
    another comes before it.
    """
    calls = {}
    for found in reversed(list(_LAG.finditer(_masked(text)))):
        start, masked = found.start(), _masked(text)
        depths = accumulate((v == "(") - (v == ")") for v in masked[found.end() :])
        end = next((j for j, v in enumerate(depths, found.end()) if v < 0), len(text))
        call = text[start : end + 1]
        name = call.replace("`", "")
        calls[name] = call
        text = f"{text[:start]}`{name}`{text[end + 1 :]}"
    return text, calls


def with_aliases(text: str, hidden: Mapping[str, Any]) -> str:
    """Rename the `hidden` functions and modules where the text uses them as such.

    In "I + I(x**2)" the first I is a column and the second a function, but Python gives
    a name one meaning. So the second becomes I__function.
    """
    for found in reversed(list(_CALLED.finditer(_masked(text)))):
        name, attribute, no_arguments = found.groups()
        # In np.max() with no arguments, np can only be the column.
        if name not in hidden or (
            no_arguments and isinstance(hidden[name], ModuleType)
        ):
            continue
        is_namespace = isinstance(hidden[name], ModuleType | type)
        if attribute is None or (is_namespace and hasattr(hidden[name], attribute)):
            text = text[: found.end()] + ALIAS_SUFFIX + text[found.end() :]
    return text


def as_typed(text: str) -> str:
    """Undo `with_aliases`, in a term or in a column's name."""
    return text.replace(ALIAS_SUFFIX, "")
