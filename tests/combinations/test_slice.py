"""The first draws of the tester find nothing."""

import pytest

from .draw import make_draw
from .run import run_draw

QUICK = range(25)
# The draws that show a fault which is not yet mended.
OPEN = {34: "After robust scores, Moran's test depends on the order of the rows."}


def slow(number):
    marks = [pytest.mark.slow]
    if number in OPEN:
        marks.append(pytest.mark.xfail(reason=OPEN[number], strict=True))
    return pytest.param(number, marks=marks)


@pytest.mark.parametrize("number", [*QUICK, *map(slow, range(25, 100))])
def test_a_draw_finds_nothing(number):
    report = run_draw(make_draw(number))
    assert list(map(str, report.findings)) == [], str(report.draw)
