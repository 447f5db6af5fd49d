"""The line that long work shows."""

import io
import sys
import threading

import pytest

import spreg_endog as se

from ..helpers import FITS, every_model, run, table, using_thresholds


@pytest.fixture
def slow():
    """Every fit counts as long."""
    with using_thresholds(progress_seconds=0):
        yield


@every_model
@pytest.mark.usefixtures("slow")
def test_long_work_shows_a_line_unless_it_is_turned_off(fit, capsys):
    model = run(fit, table())
    shown = capsys.readouterr()
    assert f"{type(model).__name__} [00:" in shown.err
    assert not shown.out
    assert "IMPACTS" in run(fit, table(), progress=False).summary
    assert capsys.readouterr() == ("", "")


@using_thresholds(progress_seconds=3_600)
def test_short_work_is_silent_and_a_failure_leaves_no_thread(capsys):
    threads = set(threading.enumerate())
    assert "IMPACTS" in run(FITS["ml"], table()).summary
    with pytest.raises(ValueError, match="100"):
        run(FITS["ml"], table().iloc[:100])
    assert capsys.readouterr() == ("", "")
    assert set(threading.enumerate()) <= threads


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
