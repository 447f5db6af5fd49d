"""This module holds the limits on options whose cost grows without bound.

Each limit is far above real use. A request beyond one is refused with a
`SizeLimitError` before anything is allocated. docs/inputs.md states the same limits.
"""

import ast
from typing import Any

from .._base import options
from .._data.data import Data
from .._linalg.limits import require_memory
from ..exceptions import SizeLimitError

MOST = {
    "w_lags": 100,
    "slx_lags": 100,
    "z_spline": 100,
    "control_degree": 20,
    "factors": 100,
}
# The lags that w_lags makes of one column, which multiply with several matrices.
MOST_MATRIX_PRODUCTS = 1_000
# The links that economic_weights chooses itself: every pair, or each unit's k nearest.
MOST_PAIRS = 100_000_000

MOST_CHARACTERS = 100_000
MOST_DEPTH = 200
MOST_TERMS = 10_000
# formulaic expands (a + b + c)**p by listing all 3**p products.
MOST_TERM_PRODUCTS = 100_000
MOST_POWER = 1_000
# The arguments of poly, bs, cr, cs and cc, and of hashed.
MOST_OF_ARGUMENT = {"degree": 100, "df": 1_000, "levels": 10_000}

_BYTES_A_LINK = 60
# A fit holds each column, its copy net of the effects, and an orthonormal basis.
_BYTES_AN_ENTRY = 24


def require_at_most(what: str, value: float, most: int, remedy: str = "") -> None:
    """Raise a SizeLimitError if `value`, which `what` describes, exceeds `most`."""
    if value > most:
        shown = f"{value:,.0f}" if value < 10**15 else "over 10**15"
        text = f"{what} is {shown}, and the limit is {most:,}. {remedy}"
        raise SizeLimitError(text.strip())


def limited_count(name: str, value: Any, least: int) -> int:
    """Return an option that must be an integer from `least` up to its limit."""
    count = options.count(name, value, least)
    require_at_most(name, count, MOST[name])
    return count


def require_room_for_columns(n: int, columns: int, option: str) -> None:
    """Refuse an option that adds more columns of n rows than the memory can hold."""
    what = f"The {columns:,} columns of {option}"
    require_memory(_BYTES_AN_ENTRY * n * columns, what, f"Lower {option}.")


def require_room_for_links(count: int, how: str, remedy: str) -> None:
    """Refuse to build so many links. `how` says how they were chosen."""
    if count > MOST_PAIRS:
        raise SizeLimitError(
            f"{how} makes {count:,} links, and the limit is {MOST_PAIRS:,}. {remedy}"
        )
    require_memory(_BYTES_A_LINK * count, f"Linking all {count:,} pairs", remedy)


def check_orders(data: Data, w_lags: Any, control_degree: Any) -> None:
    """Refuse a `w_lags` or `control_degree` that is invalid or too large.

    With m lag matrices, `w_lags` = p makes m + m^2 + ... + m^p lags of each column.
    """
    degree = limited_count("control_degree", control_degree, 1)
    require_room_for_columns(data.n, degree * data.z.k, "control_degree")
    orders = limited_count("w_lags", w_lags, 1)
    matrices = len(data.ws)
    products = sum(matrices**order for order in range(1, orders + 1))
    require_at_most(
        f"With w_lags={orders} and {matrices} matrices, the number of their products",
        products,
        MOST_MATRIX_PRODUCTS,
        "Lower w_lags.",
    )
    columns = products * (data.x.k + data.q.k) * data.n_regimes
    # Some lags may be redundant, so the estimator judges a small excess by their rank.
    if orders > 2 and columns > max(data.n, MOST_MATRIX_PRODUCTS):
        raise SizeLimitError(
            f"w_lags={orders} makes {columns:,} instruments for {data.n:,} "
            "observations, so they would fit anything. Lower w_lags."
        )
    require_room_for_columns(data.n, columns, "w_lags")


def require_short(text: str, what: str) -> None:
    """Refuse a text with too many characters. `what` names it, as "the formula"."""
    require_at_most(f"The length of {what}", len(text), MOST_CHARACTERS)


def too_deep(what: str) -> SizeLimitError:
    """Return the error for an expression that is nested beyond the limit."""
    return SizeLimitError(
        f"An expression in {what} is nested more than {MOST_DEPTH} deep, which is the "
        "limit. Each + or other operator in a chain counts as one level."
    )


def parse_expression(text: str, what: str) -> ast.Expression:
    """Parse a Python expression that is short and shallow enough to walk by recursion.

    `what` names the text in messages. Invalid Python raises a SyntaxError.
    """
    require_short(text, what)
    try:
        tree = ast.parse(text, mode="eval")
    except (RecursionError, MemoryError):
        raise too_deep(what) from None
    level: list[ast.AST] = [tree.body]
    for _ in range(MOST_DEPTH + 1):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return tree
    raise too_deep(what)
