"""This module holds what the tables share: their sizes, and how a time is written."""

from collections.abc import Iterator

Rows = Iterator[list[str]]
LARGE = 316**2
LIKELIHOODS = ("ML_Endog_W", "Copula ML")
AGAINST = ["Work", "Ours", "Against", "Its time", "Ratio"]


def seconds(value: float | None) -> str:
    return "not installed" if value is None else f"{value:.3g} s"


def against(work: str, ours: float, other: str, theirs: float) -> list[str]:
    """Return a row under `AGAINST`. The ratio is our time over the other's."""
    return [work, seconds(ours), other, seconds(theirs), f"{ours / theirs:.3g}"]
