"""This module defines the record of a diagnostic.

A diagnostic is about one fault that data can have, such as serial correlation. Its file
holds its tests, the harm that the fault does, the option that allows for it, any
warning and any rival specification. `catalogue.py` lists the diagnostics in order.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.notes import Note
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, delta_test
from .._linalg.operator import REFIT_UP_TO

# The changes to the arguments of a constructor, as ``refit`` takes them.
Changes = dict[str, Any]
Test = Callable[[Fitted], HypothesisTest | dict[str, HypothesisTest]]

LEVEL = 0.05
# A test that gives a warning is stricter, so that few sound fits have one.
WARNING_LEVEL = 0.005
# These errors stop one statistic, and cast no doubt on the fit.
FAILURES = (ValueError, ArithmeticError, RuntimeError, MemoryError)
# A covariance allows for some dependence if it covers this share of the pairs.
NEARLY_ALL = 0.9


def reason_of(error: Exception) -> str:
    """Return the message of an error, or its kind if it has none."""
    return str(error) or type(error).__name__


def listed(words: Sequence[str], last: str = "and") -> str:
    """Join words as in a sentence: "a and b", or "a, b, and c"."""
    if len(words) < 3:
        return f" {last} ".join(words)
    return f"{', '.join(words[:-1])}, {last} {words[-1]}"


def written(changes: Changes) -> str:
    """Write the changes as the arguments of a call."""
    return ", ".join(f"{name}={value!r}" for name, value in changes.items())


@dataclass(frozen=True)
class Problem:
    """A problem is what a test has found in the data, and the model does not allow for.

    The last paragraph of the summary names each problem. It prescribes no option: that
    is the job of ``recommended()``.
    """

    # This completes the sentence "The tests find ...".
    name: str
    # This is false if the estimates hold, and only their standard errors are wrong.
    biases: bool = True
    # This is a further sentence, where the name would leave the reader astray.
    note: str = ""


def always(fitted: Fitted) -> bool:
    """Return True, for a condition that every fit meets."""
    return True


def never(fitted: Fitted) -> bool:
    """Return False, for a condition that no fit meets."""
    return False


def can_refit(fitted: Fitted) -> bool:
    """Tell whether the data are small enough for a summary to fit another model."""
    return fitted.data.n < REFIT_UP_TO


@dataclass(frozen=True)
class Check:
    """A check is a test, with what its rejection means for a fit.

    The test raises `NotApplicableError` where it has nothing to test. If it applies but
    has no value, the reason is reported under the name of its function.
    """

    test: Test
    # This returns the problem that a rejection shows, or None if the model allows for
    # it. The test of a term that the model has, such as lambda, shows no problem.
    problem: Callable[[Fitted], Problem | None] | None = None
    # This tells whether the summary and diagnostics() run the test.
    is_run: Callable[[Fitted], bool] = always
    # A free test is shown even with spat_diag=False: it is cheap, or was asked for.
    is_free: Callable[[Fitted], bool] = never
    # This returns the reason why the test does not hold for a fit, or "".
    objection: Callable[[Fitted], str] | None = None
    # This is true if the problem shows when the test does not reject.
    is_reversed: bool = False
    # A printed model runs only these few tests, which are cheap and matter for rho.
    is_essential: bool = False


@dataclass(frozen=True)
class Rival:
    """A rival is another explanation of a spillover, with the refit that allows for it.

    Without `changes` it is not fitted. `untried` then gives the reason, unless the
    model allows for that explanation already.
    """

    # The key in ``rivals().models``. Programs use it, so it never changes.
    key: str
    changes: Changes
    # From the fit and its refit, this returns p-values. The data call for the refit if
    # any of them is below `LEVEL`.
    evidence: Callable[[Fitted, Fitted], list[float]] | None = None
    untried: str = ""


@dataclass(frozen=True)
class Diagnostic:
    """A diagnostic holds all that the package does about one fault in the data."""

    checks: Sequence[Check] = ()
    # These run with every fit, and return its warnings.
    warnings: Sequence[Callable[[Fitted], list[Note]]] = ()
    # This returns what the summary says of an assumption that no test can check, or "".
    remark: Callable[[Fitted], str] | None = None
    rival: Callable[[Fitted], Rival] | None = None


def results_of(test: Test, fitted: Fitted) -> list[HypothesisTest]:
    """Run a test, and return its results: one in all, or one for each z."""
    with np.errstate(all="ignore"):
        result = test(fitted)
    return list(result.values()) if isinstance(result, dict) else [result]


def pvalues(fitted: Fitted, *tests: Test) -> list[float]:
    """Return the p-values of those tests that can be computed for this fit."""
    found = []
    for test in tests:
        with suppress(*FAILURES):
            found += [result.pvalue for result in results_of(test, fitted)]
    return found


def added_terms(fitted: Fitted, refit: Fitted) -> list[float]:
    """Return the p-value of the Wald test that the refit's new terms are zero."""
    fit = refit.estimate
    rows = np.eye(len(fit.betas))[~np.isin(refit.names, fitted.names)]
    if not len(rows):
        return []
    return pvalues(
        refit, lambda _: delta_test("", "", rows @ fit.betas, rows, fit.vm, fit.df)
    )
