"""The line that long work shows."""

import io
import sys
import threading

import pytest

import spreg_endog as se
from spreg_endog._models import base
from spreg_endog._progress import line as _progress

from ..helpers import FITS, every_model, run, table


@pytest.fixture
def slow(monkeypatch):
    """Every fit counts as long, and lasts until its line is drawn, if it has one."""
    drawn, text, alerts = threading.Event(), _progress._Line.text, base.alerts

    def draw(line):
        drawn.set()
        return text(line)

    def wait(*arguments):
        if any(isinstance(t, _progress._Line) for t in threading.enumerate()):
            assert drawn.wait(60)
        return alerts(*arguments)

    monkeypatch.setattr(_progress, "PATIENCE", 0)
    monkeypatch.setattr(_progress._Line, "text", draw)
    monkeypatch.setattr(base, "alerts", wait)


@every_model
@pytest.mark.usefixtures("slow")
def test_long_work_shows_a_line_unless_it_is_turned_off(fit, capsys):
    model = run(fit, table())
    shown = capsys.readouterr()
    assert f"{type(model).__name__} [00:" in shown.err
    assert not shown.out
    assert "IMPACTS" in run(fit, table(), progress=False).summary
    assert capsys.readouterr() == ("", "")


def test_short_work_is_silent_and_a_failure_leaves_no_thread(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "PATIENCE", 3_600)
    assert "IMPACTS" in run(FITS["ml"], table()).summary
    with pytest.raises(ValueError, match="100"):
        run(FITS["ml"], table().iloc[:100])
    assert capsys.readouterr() == ("", "")
    assert not any(isinstance(t, _progress._Line) for t in threading.enumerate())


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def long_fit():
    run(FITS["2siv"], table())


def bootstrap():
    run(FITS["2siv"], table(), progress=False).bootstrap(20, rebuild_w=False)


def monte_carlo():
    se.monte_carlo(se.dgp.endog_w, {"truth": lambda s: s.truth.to_frame("estimate")}, 3)


@pytest.mark.parametrize("work", [long_fit, bootstrap, monte_carlo])
@pytest.mark.parametrize("stream", [io.StringIO, Terminal, Notebook])
@pytest.mark.filterwarnings("ignore::spreg_endog.BootstrapWarning")
@pytest.mark.usefixtures("slow")
def test_only_a_screen_is_redrawn(work, stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    work()
    text = sys.stderr.getvalue()
    if stream is io.StringIO:
        assert "\r" not in text
        assert text.count("\n") == 1
    else:
        assert "\r" in text
