"""This package simulates the designs of the five papers, and flows and panels.

Each function returns a :class:`Sample`. Its ``seed`` is an integer, a numpy
``Generator``, or None for fresh random numbers.
"""

from ._control import copula, ehsar, endog_w
from ._panel_design import panel
from ._sample import Sample
from ._sarar import flows, heteroskedastic, many_iv

__all__ = [
    "Sample",
    "copula",
    "ehsar",
    "endog_w",
    "flows",
    "heteroskedastic",
    "many_iv",
    "panel",
]
