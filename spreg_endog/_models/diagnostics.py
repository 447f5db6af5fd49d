"""The battery: which tests a fitted model runs, each with its advice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._diagnostics import curvature
from .._diagnostics import lagged_z as z_past
from .._diagnostics import model_form as specification
from .._diagnostics import residual_shape as residuals
from .._diagnostics import serial_correlation as serial
from .._diagnostics import spatial_dependence as dependence
from .._diagnostics.unobserved_factors import common_factor
from .._estimators.control.control_terms import ControlEstimate
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError
from .._linalg.operator import REFIT_UP_TO
from .._report import advice

# What can stop one statistic without casting doubt on the fit.
FAILURES = (ValueError, ArithmeticError, RuntimeError, MemoryError)
LEVEL = 0.05

Test = Callable[[], HypothesisTest | dict[str, HypothesisTest]]
Advice = Callable[[Fitted], str]


@dataclass(frozen=True)
class Check:
    """A test, and what to say if it rejects."""

    test: Test
    advice: Advice
    # A headline costs nothing, so the summary shows it even with spat_diag=False.
    headline: bool = False
    # What to say if it does not reject, where that is the finding.
    otherwise: Advice | None = None


class _VoidError(Exception):
    """A test that was computed, but does not hold for this model."""

    def __init__(self, reason: str, test: HypothesisTest) -> None:
        super().__init__(reason)
        self.test = replace(test, statistic=np.nan)


def _unless(objection: str, test: HypothesisTest) -> HypothesisTest:
    if objection:
        raise _VoidError(objection, test)
    return test


def run_tests(calls: Sequence[Test]) -> tuple[list[HypothesisTest], dict[str, str]]:
    """The results of the tests that apply, and why any of those has none."""
    found: list[HypothesisTest] = []
    failed = {}
    for call in calls:
        try:
            with np.errstate(all="ignore"):
                result = call()
        except NotApplicableError:
            continue
        except _VoidError as error:
            found.append(error.test)
            failed[error.test.name] = str(error)
        except FAILURES as error:
            failed[call.__name__.lstrip("_")] = str(error) or type(error).__name__
        else:
            found += result.values() if isinstance(result, dict) else [result]
    for test in found:
        if test.name not in failed and not np.isfinite(test.statistic):
            failed[test.name] = (
                "these data leave it no variance, or a fit that it needs failed."
            )
    return found, failed


@dataclass(frozen=True)
class Findings:
    """The battery's results, and the reason for each test that applies but has none."""

    results: list[tuple[HypothesisTest, Advice]]
    left_out: dict[str, str]
    # By name, the advice for tests that have some when they do not reject.
    otherwise: dict[str, Advice]

    def advised(self, fitted: Fitted) -> list[tuple[HypothesisTest, str]]:
        """The tests that have a value, each with its advice if it rejects."""
        return [
            (test, advise(fitted) if advise else "")
            for test, advise in self._verdicts()
        ]

    def _verdicts(self) -> list[tuple[HypothesisTest, Advice | None]]:
        return [
            (test, advise if test.pvalue < LEVEL else self.otherwise.get(test.name))
            for test, advise in self.results
            if test.name not in self.left_out
        ]

    def rejected(self) -> set[Advice]:
        """The advice that the tests call for."""
        return {advise for _, advise in self._verdicts() if advise}

    def to_frame(self) -> pd.DataFrame:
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


@dataclass(frozen=True)
class Battery:
    """The tests that all classes share, and `class_checks`, which one class adds."""

    fitted: Fitted
    class_checks: Sequence[Check] = ()
    with_white: bool = False

    def checks(self) -> list[Check]:
        """In the order of the summary."""
        has_control = isinstance(self.fitted.estimate, ControlEstimate)
        checks = [Check(self.endogeneity_test, advice.endogeneity, has_control)]
        if self.fitted.data.n < REFIT_UP_TO:
            checks.append(Check(self.likelihood_ratio_test, advice.endogeneity))
        has_spline = bool(self.fitted.data.z_terms.splines)
        checks += [
            *self.class_checks,
            Check(self.curvature_test, advice.curvature, headline=has_spline),
            Check(self.slopes_test, advice.z_slopes, headline=True),
            Check(self.chow_test, advice.regimes),
            Check(self.overidentification_test, advice.instruments),
            Check(self.heteroskedasticity_test, advice.variances),
            Check(self.breusch_pagan_test, advice.breusch_pagan),
        ]
        if self.with_white:
            checks.append(Check(self.white_test, advice.variances, headline=True))
        checks += [
            Check(self.normality_test, advice.normality),
            Check(self.spatial_dependence_test, advice.error_dependence),
            Check(self.anselin_kelejian_test, advice.error_dependence),
            Check(self.first_stage_dependence_test, advice.z_dependence),
            Check(self.serial_test, advice.serial_correlation),
            Check(self.factor_test, advice.common_factor),
        ]
        if not self.fitted.data.z_with_past:
            checks.append(Check(self.own_past_test, advice.z_with_a_past))
            checks.append(Check(self.response_test, advice.z_with_a_past))
        return checks

    def run(self, headline_only: bool = False) -> Findings:
        results: list[tuple[HypothesisTest, Advice]] = []
        left_out: dict[str, str] = {}
        otherwise: dict[str, Advice] = {}
        for check in self.checks():
            if check.headline or not headline_only:
                tests, reasons = run_tests([check.test])
                results += [(test, check.advice) for test in tests]
                left_out |= reasons
                if check.otherwise is not None:
                    otherwise |= {test.name: check.otherwise for test in tests}
        return Findings(results, left_out, otherwise)

    # A test that is left out is reported under the name of its method.

    def endogeneity_test(self) -> HypothesisTest:
        return specification.wald_endogeneity(self.fitted.data, self.fitted.estimate)

    def likelihood_ratio_test(self) -> HypothesisTest:
        return specification.lr_endogeneity(
            self.fitted.data, self.fitted.estimate, self.fitted.method.restricted
        )

    def curvature_test(self) -> HypothesisTest:
        return curvature.curvature(self.fitted.data, self.fitted.estimate)

    def slopes_test(self) -> HypothesisTest:
        return curvature.slopes_in_z(self.fitted.data, self.fitted.estimate)

    def factor_test(self) -> HypothesisTest:
        fitted = self.fitted
        return common_factor(fitted.data, fitted.estimate, fitted.panel)

    def chow_test(self) -> HypothesisTest:
        return specification.chow(self.fitted.data, self.fitted.estimate, None)

    def overidentification_test(self) -> HypothesisTest:
        return specification.overidentification(self.fitted.data, self.fitted.estimate)

    def heteroskedasticity_test(self) -> HypothesisTest:
        return self._variances("koenker")

    def breusch_pagan_test(self) -> HypothesisTest:
        return self._variances("breusch_pagan")

    def white_test(self) -> HypothesisTest:
        return self._variances("white")

    def _variances(self, kind: str) -> HypothesisTest:
        data = self.fitted.data
        test = residuals.heteroskedasticity(data, self.fitted.estimate, kind)
        return _unless(residuals.objection(data, kind), test)

    def normality_test(self) -> HypothesisTest:
        test = residuals.normality(self.fitted.data, self.fitted.estimate)
        return _unless(residuals.objection(self.fitted.data, "normality"), test)

    def spatial_dependence_test(self) -> HypothesisTest:
        return dependence.residual_dependence(
            self.fitted.data, self.fitted.estimate, exact=False
        )

    def anselin_kelejian_test(self) -> HypothesisTest:
        return dependence.anselin_kelejian(self.fitted.data, self.fitted.estimate)

    def first_stage_dependence_test(self) -> dict[str, HypothesisTest]:
        return dependence.first_stage_dependence(self.fitted)

    def serial_test(self) -> HypothesisTest:
        fitted = self.fitted
        return serial.serial_correlation(fitted.data, fitted.estimate, fitted.panel)

    def own_past_test(self) -> dict[str, HypothesisTest]:
        fitted = self.fitted
        return z_past.on_its_own_past(fitted.data, fitted.estimate, fitted.panel)

    def response_test(self) -> dict[str, HypothesisTest]:
        fitted = self.fitted
        return z_past.on_past_of_y(fitted.data, fitted.estimate, fitted.panel)
