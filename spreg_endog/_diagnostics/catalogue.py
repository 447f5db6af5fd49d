"""This module lists the diagnostics, and runs them on a fit.

The one list feeds the warnings, ``diagnostics()``, the summary and ``rivals()``.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._base.notes import Note
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError
from . import (
    approximation,
    curvature,
    dynamics,
    endogeneity,
    error_dependence,
    few_clusters,
    hand_made_lags,
    heterogeneity,
    identification,
    instruments,
    lagged_z,
    many_dummies,
    normality,
    outcome_scale,
    recommendation,
    regimes,
    serial_correlation,
    stability,
    unequal_variances,
    unobserved_factors,
    x_alone,
    z_dependence,
    z_from_y,
)
from .record import (
    FAILURES,
    LEVEL,
    Check,
    Problem,
    Rival,
    can_refit,
    listed,
    reason_of,
    results_of,
)

# Tests and rivals appear in this order, on which programs may rely.
DIAGNOSTICS = (
    z_from_y.DIAGNOSTIC,
    hand_made_lags.DIAGNOSTIC,
    outcome_scale.DIAGNOSTIC,
    stability.DIAGNOSTIC,
    endogeneity.DIAGNOSTIC,
    heterogeneity.DIAGNOSTIC,
    error_dependence.IN_THE_MODEL,
    curvature.DIAGNOSTIC,
    regimes.DIAGNOSTIC,
    instruments.DIAGNOSTIC,
    identification.DIAGNOSTIC,
    unequal_variances.DIAGNOSTIC,
    normality.DIAGNOSTIC,
    error_dependence.IN_THE_RESIDUALS,
    z_dependence.DIAGNOSTIC,
    serial_correlation.DIAGNOSTIC,
    unobserved_factors.DIAGNOSTIC,
    lagged_z.DIAGNOSTIC,
    many_dummies.DIAGNOSTIC,
    few_clusters.DIAGNOSTIC,
    approximation.DIAGNOSTIC,
    dynamics.DIAGNOSTIC,
    recommendation.DIAGNOSTIC,
    x_alone.DIAGNOSTIC,
    error_dependence.ERROR,
    error_dependence.DURBIN_ERROR,
)
_PRINTED_LEVEL = 0.01
NO_VALUE = "these data leave it no positive variance, or a fit that it needs failed."


def warnings_of(fitted: Fitted) -> list[Note]:
    """Return all that the diagnostics warn of in this fit."""
    checks = [check for each in DIAGNOSTICS for check in each.warnings]
    return [note for check in checks for note in check(fitted)]


def remarks_on(fitted: Fitted) -> list[str]:
    """Return what the summary says of the assumptions that no test can check."""
    remarks = [each.remark(fitted) for each in DIAGNOSTICS if each.remark]
    return [text for text in remarks if text]


def rivals_of(fitted: Fitted) -> list[Rival]:
    """Return every rival explanation, whether or not this model can take it."""
    return [each.rival(fitted) for each in DIAGNOSTICS if each.rival]


@dataclass(frozen=True)
class Findings:
    """These are the results of a fit's tests, each with the check that it came from."""

    fitted: Fitted
    results: list[tuple[HypothesisTest, Check]]
    # For each test that applies but has no value, this gives the reason.
    left_out: dict[str, str]

    @classmethod
    def of(
        cls, fitted: Fitted, is_wanted: Callable[[Check], bool] = lambda check: True
    ) -> "Findings":
        """Run every test that applies to the fit, or only the wanted ones."""
        findings = cls(fitted, [], {})
        for each in DIAGNOSTICS:
            for check in each.checks:
                if is_wanted(check) and check.is_run(fitted):
                    findings._run(check)
        return findings

    def _run(self, check: Check) -> None:
        try:
            results = results_of(check.test, self.fitted)
        except NotApplicableError:
            return
        except FAILURES as error:
            self.left_out[check.test.__name__] = reason_of(error)
            return
        objection = check.objection(self.fitted) if check.objection else ""
        for result in results:
            if objection:
                result = replace(result, statistic=np.nan)
            if not np.isfinite(result.statistic):
                self.left_out[result.name] = objection or NO_VALUE
            self.results.append((result, check))

    @property
    def tests(self) -> list[HypothesisTest]:
        """Return the tests that have a value."""
        return [test for test, _ in self.results if test.name not in self.left_out]

    def problems(self, level: float = LEVEL) -> list[Problem]:
        """Return each problem that the tests find at this level, once.

        The tests of a fit that has a fault are no guide, so they find none.
        """
        found = [
            check.problem(self.fitted)
            for test, check in self.results
            if check.problem
            and (test.pvalue >= level if check.is_reversed else test.pvalue < level)
            and not self.fitted.fault
        ]
        return list(dict.fromkeys(each for each in found if each))

    def to_frame(self) -> pd.DataFrame:
        """Return the table of ``diagnostics()``, with a row for each test."""
        tests = [test for test, _ in self.results]
        table = pd.DataFrame(
            [
                (t.statistic, t.df, t.pvalue, t.null, t.df_resid or np.nan)
                for t in tests
            ],
            pd.Index([test.name for test in tests], name="test"),
            ["statistic", "df", "pvalue", "null", "df_resid"],
        )
        table.attrs["left_out"] = self.left_out
        return table


def rejection_line(fitted: Fitted) -> str:
    """Return the line that says that a fit's residuals reject it, or "" if they do not.

    A printed model and a comparison show this line. It rests on the essential tests
    alone, at 1%, so that few sound models have it. It neither raises nor warns.
    With ``spat_diag=False`` or very large data it is empty.
    """
    if not (fitted.specification.arguments["spat_diag"] and can_refit(fitted)):
        return ""
    names = []
    with suppress(*FAILURES), warnings.catch_warnings(action="ignore"):
        findings = Findings.of(fitted, lambda check: check.is_essential)
        names = [each.name for each in findings.problems(_PRINTED_LEVEL)]
    line = f"The residuals reject this model: they show {listed(names)}."
    if fitted.specification.recommendation is None:
        line += " See recommended()."
    return line if names else ""
