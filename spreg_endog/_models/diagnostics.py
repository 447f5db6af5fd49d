"""The tests that a fitted model offers."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._inference import dependence, residuals, specification
from .._inference.wald import (
    HypothesisTest,
    NotApplicableError,
    block_test,
    linear_test,
)
from .attributes import Attributes, watched_method

# Past this size a test that refits the model runs only when asked for by name.
REFIT_UP_TO = 250_000

Test = Callable[[], HypothesisTest | dict[str, HypothesisTest]]
# What can stop one statistic without casting doubt on the fit.
FAILURES = (ValueError, ArithmeticError, RuntimeError, MemoryError)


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
        except FAILURES as error:
            failed[call.__name__.strip("_")] = str(error) or type(error).__name__
        else:
            found += result.values() if isinstance(result, dict) else [result]
    for test in found:
        if not np.isfinite(test.statistic):
            failed[test.name] = (
                "these data leave it no variance, or a fit that it needs failed."
            )
    return found, failed


class Diagnostics(Attributes):
    def wald_test(self, restrictions: Any, values: Any = None) -> HypothesisTest:
        """Test linear restrictions on `betas`.

        Parameters
        ----------
        restrictions : str, list of str or array_like
            Equations in the coefficients' names, such as ``"a = 2 * b, rho = 0"``;
            bare names, to test against zero; or the matrix R of ``R b = r``.
            ``rho`` and ``lam`` stand for those coefficients unless a variable
            has that name.
        values : array_like, optional
            The right-hand side r; zero by default.

        Returns
        -------
        HypothesisTest
        """
        return linear_test(self._fit.betas, self.vm, self._places, restrictions, values)

    @watched_method
    def endogeneity_test(self, kind: str = "wald") -> HypothesisTest:
        """Test that z (or yend) is exogenous, and with it a W built from z.

        Without q, it rejects just as well if z affects y directly.

        Parameters
        ----------
        kind : {"wald", "lr"}
            The likelihood ratio, for likelihoods, fits the model a second time.

        Returns
        -------
        HypothesisTest
        """
        if options.choice("kind", kind, ("wald", "lr")) == "wald":
            return specification.wald_endogeneity(self._data, self._fit)
        return specification.lr_endogeneity(
            self._data, self._fit, self._method.restricted
        )

    def lambda_test(self) -> HypothesisTest:
        """The Wald test of lambda = 0: that the error is independent across units."""
        if self.lam is None:
            raise NotApplicableError(
                "This model has no lambda. Pass m, with error_lag=True."
            )
        name = "Dependence in the error (Wald)"
        return block_test(name, "lambda = 0", self._fit, self._fit.blocks.lam)

    def chow_test(self, variable: str | None = None) -> HypothesisTest:
        """The Wald test that the regimes have the same coefficients.

        Parameters
        ----------
        variable : str, optional
            Test only this variable, with its lags, or ``"CONSTANT"``.

        Returns
        -------
        HypothesisTest
        """
        return specification.chow(self._data, self._fit, variable)

    def instrument_strength(self) -> pd.DataFrame:
        """First-stage strength of each endogenous variable, given the others.

        Returns
        -------
        DataFrame
            Sanderson and Windmeijer's F (``statistic``), ``df``, ``pvalue`` and
            ``partial_r2``. Wy has no p-value: its first-stage errors are dependent.
        """
        return specification.instrument_strength(self._fit)

    def overidentification_test(self) -> HypothesisTest:
        """Hansen's J test of the instruments, with the first stage's noise."""
        return specification.overidentification(self._data, self._fit)

    def heteroskedasticity_test(self, kind: str = "koenker") -> HypothesisTest:
        """Test that `xi` has the same variance in every unit.

        Parameters
        ----------
        kind : {"koenker", "breusch_pagan", "white"}
            Koenker's test is on x and z (on x and q, for GS2SLS). The others are
            spreg's: Breusch and Pagan's is on the squares of x and needs normal
            errors, and White's is on x with its squares and products.

        Returns
        -------
        HypothesisTest
        """
        kind = options.choice("kind", kind, list(residuals.KINDS))
        return residuals.heteroskedasticity(self._data, self._fit, kind)

    def _breusch_pagan_test(self) -> HypothesisTest:
        return self.heteroskedasticity_test("breusch_pagan")

    def _white_test(self) -> HypothesisTest:
        return self.heteroskedasticity_test("white")

    def _anselin_kelejian_test(self) -> HypothesisTest:
        return dependence.anselin_kelejian(self._data, self._fit)

    @property
    def condition_number(self) -> float:
        """spreg's, of the exogenous regressors. Over 30 suggests collinearity."""
        return residuals.condition_number(self._data)

    def as_spreg(self) -> SimpleNamespace:
        """The fit as the functions of ``spreg.diagnostics`` expect it.

        Its `u` is `xi` less its mean, and its `x` the exogenous regressors. It suits
        ``jarque_bera``, ``breusch_pagan``, ``koenker_bassett``, ``white``,
        ``condition_index``, ``vif``, ``akaike`` and ``schwarz``.

        Returns
        -------
        SimpleNamespace

        Examples
        --------
        >>> import spreg
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> model = ML_Endog_W(s.y, s.x, s.z, s.w)
        >>> spreg.diagnostics.white(model.as_spreg())["df"]
        2
        """
        return residuals.spreg_view(self._data, self._fit, self.logll, self.n_params)

    def normality_test(self) -> HypothesisTest:
        """The Jarque-Bera test of `xi`."""
        return residuals.normality(self._data, self._fit)

    @watched_method
    def spatial_dependence_test(self, exact: bool = False) -> HypothesisTest:
        """Test for spatial dependence left in `xi`, allowing for the estimation.

        Parameters
        ----------
        exact : bool
            A likelihood takes one trace from seeded probes past 2,000 units, or
            past 1,400 on a network.
            True turns that off, at a cost that grows as n squared.

        Returns
        -------
        HypothesisTest
        """
        return dependence.residual_dependence(self._data, self._fit, exact)

    def first_stage_dependence_test(self) -> dict[str, HypothesisTest]:
        """Moran tests of the first stage's residuals on W's links, by variable."""
        return dependence.first_stage_dependence(self._data, self._fit)

    def _own_tests(self) -> list[Test]:
        return []

    def _every_test(self) -> list[Test]:
        calls: list[Test] = [self.endogeneity_test]
        if self.n < REFIT_UP_TO:
            calls.append(self._likelihood_ratio_test)
        calls += [*self._own_tests(), self.chow_test, self.overidentification_test]
        calls += [self.heteroskedasticity_test, self._breusch_pagan_test]
        calls += [*self._requested_tests(), self.normality_test]
        calls += [self.spatial_dependence_test, self._anselin_kelejian_test]
        return [*calls, self.first_stage_dependence_test]

    def _requested_tests(self) -> list[Test]:
        return []

    def _likelihood_ratio_test(self) -> HypothesisTest:
        return self.endogeneity_test("lr")

    @watched_method
    def diagnostics(self) -> pd.DataFrame:
        """Every test that applies to this model.

        From 250,000 units, tests that refit the model are left out.

        Returns
        -------
        DataFrame
            Columns ``statistic, df, pvalue, null``. ``attrs["left_out"]`` says why
            any test that applies has no value.
        """
        tests, failed = run_tests(self._every_test())
        table = pd.DataFrame(
            [(t.statistic, t.df, t.pvalue, t.null) for t in tests],
            pd.Index([t.name for t in tests], name="test"),
            ["statistic", "df", "pvalue", "null"],
        )
        table.attrs["left_out"] = failed
        return table
