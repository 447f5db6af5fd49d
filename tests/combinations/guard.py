"""This module runs one call, and records what it did that a user should never see."""

import ast
import dis
import re
import signal
import traceback
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

import spreg_endog as se

PACKAGE = Path(se.__file__).parent
# An ordinary call takes well under a second.
CPU_SECONDS = 60

# The package catches some errors and prints them in a report. These are the words of
# the errors that Python, numpy, scipy and pandas raise most often.
_FOREIGN_WORDS = re.compile(
    r"Singular matrix|Matrix is not positive|leading minor|SVD did not|Eigenvalues did"
    r"|infs or NaNs|cannot convert float|could not be broadcast|zero-size array"
    r"|division by zero|math domain|must have different signs|exactly singular"
    r"|mismatch in its core|arg(min|max) of an empty|is out of bounds|cannot reshape"
)


@dataclass(frozen=True)
class Finding:
    """One fault: its kind, the call that showed it, and what was seen."""

    kind: str
    call: str
    detail: str

    def __str__(self):
        return f"{self.kind} in {self.call}: {self.detail}"


@dataclass
class Outcome:
    """What one call did. It has a `value`, a `refusal`, or else it `crashed`."""

    value: object = None
    refusal: Exception | None = None
    crashed: bool = False
    warnings: list = field(default_factory=list)
    findings: list = field(default_factory=list)

    @property
    def succeeded(self):
        """Say whether the call returned."""
        return self.refusal is None and not self.crashed


class _Hang(BaseException):
    """The time is up. No ``except Exception`` in the package can catch this."""


@contextmanager
def _time_limit(seconds):
    """Interrupt the block after this much CPU time, except on Windows, which cannot."""
    if not hasattr(signal, "setitimer"):
        yield
        return

    def interrupt(*_):
        raise _Hang

    before = signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def is_ours(error):
    """Say whether a ``raise`` in the package made this ValueError or TypeError."""
    if not isinstance(error, ValueError | TypeError) or not str(error):
        return False
    if isinstance(error, np.linalg.LinAlgError) or _FOREIGN_WORDS.search(str(error)):
        return False
    last = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    code = last.tb_frame.f_code
    # A compiled function has no frame, so its error seems to come from its caller.
    is_raise = dis.opname[code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return is_raise and PACKAGE in Path(code.co_filename).parents


def _place(error):
    """Return the last line of the package that an error passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if PACKAGE in Path(frame.filename).parents]
    frame = (ours or frames)[-1]
    return f"{'/'.join(Path(frame.filename).parts[-2:])}:{frame.lineno}"


@cache
def _our_strings():
    """Return every string in the package's source."""
    trees = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree))
    texts = (node.value for node in nodes if isinstance(node, ast.Constant))
    return {text for text in texts if isinstance(text, str)}


def _is_our_text(reason):
    """Say whether a reason was written in the package, as far as its words show."""
    if _FOREIGN_WORDS.search(reason):
        return False
    is_long = (text for text in _our_strings() if text.count(" ") >= 3)
    return reason in _our_strings() or any(text in reason for text in is_long)


def _reprinted_errors(value):
    """Return the errors that are not ours among the reasons that a result gives."""
    if isinstance(value, str):
        return [found[0] for found in _FOREIGN_WORDS.finditer(value)]
    reasons = list(getattr(value, "attrs", {}).get("left_out", {}).values())
    if isinstance(value, se.Rivals):
        reasons += value.failures.values()
    if isinstance(value, se.BootstrapResult):
        reasons += value.failures
    return [reason for reason in reasons if not _is_our_text(reason)]


def attempt(name, call, seconds=CPU_SECONDS):
    """Run a function that takes no arguments, and return its `Outcome`."""
    outcome = Outcome()

    def report(kind, detail):
        outcome.findings.append(Finding(kind, name, detail))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with _time_limit(seconds):
                outcome.value = call()
        except _Hang as error:
            outcome.crashed = True
            report("hang", f"over {seconds} CPU seconds, at {_place(error)}")
        except Exception as error:
            if is_ours(error):
                outcome.refusal = error
            else:
                outcome.crashed = True
                report("foreign error", f"{error!r} at {_place(error)}")
    foreign = set()
    for warning in caught:
        if issubclass(warning.category, se.SpregEndogWarning):
            outcome.warnings.append(f"{warning.category.__name__}: {warning.message}")
        else:
            place = f"{Path(warning.filename).name}:{warning.lineno}"
            foreign.add(f"{warning.message!r} at {place}")
    for text in sorted(foreign):
        report("foreign warning", text)
    for text in _reprinted_errors(outcome.value):
        report("reprinted foreign error", text)
    return outcome
