"""The first draws of the tester find nothing."""

import pytest

from .choices import SINCE_0_4
from .draw import make_draw
from .run import run_draw

FIRST = range(SINCE_0_4, SINCE_0_4 + 20)
# Each of these once found a fault.
MENDED = [
    135,
    403,
    458,
    507,
    735,
    782,
    949,
    3057,
    3132,
    10184,
    10189,
    10817,
    12039,
    12057,
    12183,
    14072,
    14718,
    14863,
    20303,
    30636,
    30748,
    40411,
    51734,
    60610,
    70110,
    70348,
    71054,
    71318,
    80160,
    80185,
]
FURTHER = (*range(100), *range(SINCE_0_4 + 20, SINCE_0_4 + 60))
SLOW = [
    pytest.param(k, marks=pytest.mark.slow) for k in (*FIRST[1::2], *FURTHER, *MENDED)
]


@pytest.mark.parametrize("number", [*FIRST[::2], *SLOW])
def test_a_draw_finds_nothing(number):
    report = run_draw(make_draw(number))
    assert list(map(str, report.findings)) == [], str(report.draw)
