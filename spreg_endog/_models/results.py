"""The public face of a fitted model: its attributes, and the tools that follow a fit.

The methods are thin. The work is in `_inference`, on the record that the model holds.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, wraps
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from .._base import options
from .._base.notes import warn
from .._base.typing import Array
from .._data.data import Data
from .._data.panel import WITHOUT_LAGS
from .._estimators.estimate import Estimate
from .._inference import curvature, dependence, residuals, specification
from .._inference.anderson_rubin import AndersonRubin
from .._inference.bootstrap import BootstrapResult, bootstrap
from .._inference.confidence_set import ConfidenceSet, invert_test
from .._inference.entries import standard_errors_of
from .._inference.factor_test import common_factor
from .._inference.fitted import Fitted
from .._inference.over_time import impact_path
from .._inference.predict import predict
from .._inference.profile import profile_interval
from .._inference.wald import (
    HypothesisTest,
    NotApplicableError,
    block_test,
    linear_test,
)
from .._inputs.design import Design
from .._inputs.formula import read_frame
from .._inputs.prepare import Prepared
from .._progress.line import watched
from .._tables.coefficients import coefficient_frame, standard_errors
from .._tables.export import Table
from ..exceptions import SpecificationWarning
from . import effects
from .diagnostics import Battery

Call = TypeVar("Call", bound=Callable[..., Any])


def watched_method(method: Call) -> Call:
    """A model's method that shows its progress if it takes long."""

    @wraps(method)
    def call(self: "SpatialResults", *arguments: Any, **named: Any) -> Any:
        with watched(f"{type(self).__name__}.{method.__name__}", self._progress):
            return method(self, *arguments, **named)

    return cast(Call, call)


class SpatialResults:
    """What every fitted model holds and can do. Not made directly.

    Attributes
    ----------
    betas : ndarray, k x 1
        Constant, x, lagged x, time lags, z or yend, control terms, index
        coefficients, rho, lambda.
    vm, std_err : ndarray
        Covariance (k x k) and standard errors (k) of `betas`.
    df_t : ndarray or None
        Each coefficient's degrees of freedom where its statistic is Student's t, as
        under clusters; None where it is normal. P-values and intervals follow it.
    z_stat : list of (z, p)
    name_x : list of str
        The name of every entry of `betas`. Rho is ``"W_" + name_y``, as in spreg.
    rho, lam : float or None
        The coefficient on Wy, and the error parameter. With several lag matrices,
        `rho` is an array.
    delta : ndarray
        The control coefficients.
    y, predy, u, xi : ndarray, n x 1
        The outcome; its structural part, Wy and fixed effects included; their
        difference; and what is left of that after the control terms or the filter.
    n, k : int
    sig2, pr2 : float
        The mean square of `xi`, and the squared correlation of `y` and `predy`.
    logll, aic, schwarz, n_params : float or None
        For likelihoods. As in spreg, the variance of `xi` is not counted.
    first_stage : FirstStage or None
    index : pandas.Index
        The label of each row: the data's index, or else the ids of W.
    converged : bool
    warnings : list of str
        What the fit warned about.
    summary : str

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> model = GM_Endog_W(s.y, s.x, s.z, s.w)
    >>> model.name_x
    ['CONSTANT', 'x', 'control_z', 'W_y']
    >>> model.wald_test("rho = 0.2").df
    1
    >>> model.impacts().columns.tolist()
    ['direct', 'indirect', 'total', 'direct_se', 'indirect_se', 'total_se']
    """

    _progress = True

    def _store(self, fitted: Fitted) -> None:
        """Hold the record, and copy spreg's attributes from it."""
        self._fitted = fitted
        data = fitted.data
        fit = fitted.estimate

        self.title = fitted.method.title
        self.index = fitted.prepared.units.index
        self.n = data.n
        self.k = len(fit.betas)
        self.constant = data.constant
        self.slx_lags = data.slx_lags
        self.name_y = data.name_y
        self.name_x = fitted.names
        self.name_q = list(data.q.names)

        self.betas = fit.betas[:, None].copy()
        self.vm = (fit.vm + fit.vm.T) / 2
        self.std_err = standard_errors(self.vm.diagonal())
        self.df_t = None if fit.df is None else fit.df.copy()
        self.rho = fitted.rho
        self.lam = fit.lam if fitted.has_lambda else None
        self.delta = fit.delta.copy()
        self.first_stage = fit.stage.table if fit.stage else None
        self.converged = bool(fit.converged)

        self.y = data.y[:, None].copy()
        self.u = data.net_of_effects(fit.u)[:, None].copy()
        self.xi = fit.xi[:, None].copy()
        self.predy = self.y - self.u
        self.mean_y = float(data.y.mean())
        self.std_y = float(data.y.std(ddof=1))
        self.sig2 = float(data.variance(fit.xi))

        self.n_params = fitted.n_params
        self.logll = fitted.logll
        self.aic = self.schwarz = None
        if self.logll is not None:
            self.aic = 2 * self.n_params - 2 * self.logll
            self.schwarz = float(np.log(data.df()) * self.n_params - 2 * self.logll)

    @property
    def _fit(self) -> Estimate:
        return self._fitted.estimate

    @property
    def _data(self) -> Data:
        return self._fitted.data

    @property
    def _prepared(self) -> Prepared:
        return self._fitted.prepared

    @property
    def _design(self) -> Design | None:
        return self._fitted.design

    @property
    def _joint_with(self) -> Array:
        return self._fitted.joint_with

    # spreg's and statsmodels' attributes.

    @property
    def x(self) -> Array:
        """The constant, x and lagged x."""
        return self._data.exogenous.values.copy()

    @property
    def z_stat(self) -> list[tuple[float, float]]:
        """Each coefficient's z statistic and p-value."""
        return list(self.to_frame()[["z", "p"]].itertuples(index=False, name=None))

    @property
    def output(self) -> pd.DataFrame:
        """The coefficient table in spreg's layout."""
        frame = self.to_frame().iloc[:, :4].reset_index()
        return frame.set_axis(
            ["var_names", "coefficients", "std_err", "zt_stat", "prob"], axis=1
        )

    @property
    def utu(self) -> float:
        """The sum of squares of `u`."""
        return float(np.sum(self.u**2))

    @property
    def pr2(self) -> float:
        """Squared correlation of `y` and `predy`."""
        return self._squared_correlation(self.predy)

    @cached_property
    def pr2_e(self) -> float:
        """Squared correlation of `y` and `predy_e`."""
        return self._squared_correlation(self._reduced_form(rough=True))

    def _squared_correlation(self, fitted: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.corrcoef(self.y[:, 0], fitted[:, 0])[0, 1] ** 2)

    @cached_property
    def predy_e(self) -> Array:
        """The reduced form (n x 1); NaN if the estimate is not stable."""
        return self._reduced_form(rough=False)

    def _reduced_form(self, rough: bool) -> Array:
        if not self._fitted.is_stable:
            return np.full((self.n, 1), np.nan)
        data, fit = self._data, self._fit
        effects = fit.u - data.net_of_effects(fit.u)
        mean = data.regressors.values @ fit.beta + effects
        return fit.spillover(data).solver(rough=rough).solve(mean)[:, None]

    @property
    def e_pred(self) -> Array:
        """`y` less `predy_e`."""
        return self.y - self.predy_e

    @property
    def rho_bounds(self) -> tuple[float, float] | tuple[Array, Array]:
        """The stable range of rho (of psi, under heterogeneity), from W's spectrum.

        With several lag matrices each end is an array: each rho's, if the others are
        zero.
        """
        if not self._data.further_w:
            return self._data.w.spectrum.stable_range()
        ranges = np.array([w.spectrum.stable_range() for w in self._data.ws])
        return ranges[:, 0], ranges[:, 1]

    @property
    def lam_bounds(self) -> tuple[float, float]:
        """The stable range of lambda and kappa, from M's spectrum."""
        return self._data.m.spectrum.stable_range()

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The absorbed effects, by name. The first set holds the constant."""
        absorbed = self._data.absorbed
        if absorbed is None:
            return {}
        pairs = zip(absorbed.own.effects(self._fit.u), absorbed.levels, strict=True)
        return {
            str(levels.name): pd.Series(values, levels.copy(), name="effect")
            for values, levels in pairs
            if levels.name != WITHOUT_LAGS
        }

    @property
    def factors(self) -> pd.DataFrame | None:
        """The common factors by period, each of mean square one; None without any."""
        return None if self._fit.common is None else self._fit.common.factors

    @property
    def loadings(self) -> pd.DataFrame | None:
        """Each unit's loadings on the common factors; None without any."""
        return None if self._fit.common is None else self._fit.common.loadings

    @property
    def n_without_lags(self) -> int:
        """Rows with no previous period, which serve only as neighbours and as lags."""
        return 0 if self._data.past is None else self._data.past.n_without_lags

    @property
    def n_singletons(self) -> int:
        """Rows that the effects fit exactly. They count only as others' neighbours."""
        return int(self._data.absorbed.singletons.sum()) if self._data.absorbed else 0

    @property
    def params(self) -> pd.Series:
        """`betas` by name, as in statsmodels."""
        return pd.Series(self.betas[:, 0], self.name_x, copy=True)

    @property
    def bse(self) -> pd.Series:
        """`std_err` by name, as in statsmodels."""
        return pd.Series(self.std_err, self.name_x, copy=True)

    @property
    def pvalues(self) -> pd.Series:
        """The coefficients' p-values, as in statsmodels."""
        return pd.Series(self.to_frame()["p"].to_numpy(), self.name_x)

    @property
    def resid(self) -> pd.Series:
        """`xi` on the data's index."""
        return pd.Series(self.xi[:, 0], self.index.copy(), copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients' intervals at level 1 - `alpha`, in the columns 0 and 1."""
        ends = self.to_frame(1 - options.positive("alpha", alpha, 1))[
            ["lower", "upper"]
        ]
        return pd.DataFrame(ends.to_numpy(), self.name_x)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients by name.

        Parameters
        ----------
        level : float
            Of the confidence interval.

        Returns
        -------
        DataFrame
            Columns ``estimate, std_err, z, p, lower, upper``. With `df_t`, ``z`` is a
            t statistic.
        """
        index = pd.Index(self.name_x, name="variable")
        return coefficient_frame(
            self.betas[:, 0], self.std_err, index, level, self.df_t
        )

    # Impacts and prediction.

    @watched_method
    def impacts(
        self,
        level: float | None = None,
        *,
        method: str = "auto",
        horizon: str = "short",
    ) -> pd.DataFrame:
        """Average direct, indirect and total impacts, with their standard errors.

        W, psi and the control terms are held fixed, also for a z that drives them.
        So are the other terms: the row of ``age`` leaves out that of ``age**2``.

        Parameters
        ----------
        level : float, optional
            Add ``_lower`` and ``_upper`` columns for this confidence level.
        method : {"auto", "exact", "approx"}
            "approx" uses seeded probes. "auto" does so, to within 0.02 standard
            errors, where exact factors would cost much more.
        horizon : {"short", "long"}
            With `time_lag`: within the period, or once a lasting change has settled.

        Returns
        -------
        DataFrame
            By variable. ``attrs["approximation_error"]`` is the standard error
            that probes add to the direct and indirect impacts; 0 if exact.
            ``attrs["note"]`` names any variable that is in several terms.
        """
        return effects.average(self._fitted, level, method, horizon)

    @watched_method
    def marginal_impacts(
        self,
        level: float | None = None,
        *,
        method: str = "auto",
        horizon: str = "short",
    ) -> pd.DataFrame:
        """Average impacts of each variable of the data, through all its terms.

        Squares, logs, interactions, lags and regimes are followed, and so is the path
        from z through psi. A category's row is the switch to it from the first.
        W and the control terms are held fixed. Without a formula, each column is a
        variable.

        Parameters
        ----------
        level : float, optional
            Add intervals for this confidence level.
        method : {"auto", "exact", "approx"}
            As for :meth:`impacts`.
        horizon : {"short", "long"}
            With `time_lag`: within the period, or once a lasting change has settled.

        Returns
        -------
        DataFrame
            With the columns of :meth:`impacts`. ``attrs["left_out"]`` names any
            variable that has no row, with the reason, and so does a warning.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> model = ML_Endog_W.from_formula("y ~ x + I(x**2)", s.to_frame(), s.w, z="z")
        >>> model.marginal_impacts().index.tolist()
        ['x']
        """
        return effects.marginal(self._fitted, level, method, horizon)

    @watched_method
    def impact_path(self, periods: int = 20, level: float = 0.95) -> pd.DataFrame:
        """With `time_lag`: the average impacts of a lasting change, period by period.

        The change starts in period 0, and the path tends to the long-run impacts.

        Parameters
        ----------
        periods : int
        level : float
            Of the intervals.

        Returns
        -------
        DataFrame
            By variable and period, with the columns of :meth:`impacts`.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.panel(49, 10, gamma=0.4, seed=0)
        >>> model = ML_Endog_W(s.y, s.x, s.z, s.w, absorb="unit", time_lag="system")
        >>> model.impact_path(5).loc["x"].index.tolist()
        [0, 1, 2, 3, 4, 5]
        """
        level = options.positive("level", level, 1)
        return impact_path(self._data, self._fit, periods, level)

    def impacts_table(self, *, marginal: bool = False, horizon: str = "short") -> Table:
        """The impacts as a table for a paper, with stars and notes.

        Parameters
        ----------
        marginal : bool
            Show :meth:`marginal_impacts` in place of :meth:`impacts`.
        horizon : {"short", "long"}

        Returns
        -------
        Table
        """
        is_marginal = options.flag("marginal", marginal)
        compute = self.marginal_impacts if is_marginal else self.impacts
        frame = compute(horizon=horizon)
        return effects.as_table(self._fitted, frame, standard_errors_of(self))

    @watched_method
    def unit_impacts(
        self,
        variable: str | None = None,
        level: float | None = None,
        *,
        horizon: str = "short",
    ) -> pd.DataFrame:
        """Each unit's exact impacts, on the data's index.

        Direct is the response to the unit's own x, total the response to a rise
        everywhere, and indirect their difference.

        Parameters
        ----------
        variable : str, optional
            By default all, with each column prefixed by its variable's name.
        level : float, optional
            Add intervals for this confidence level.
        horizon : {"short", "long"}
            With `time_lag`: within the period, or once a lasting change has settled.

        Returns
        -------
        DataFrame
            With the columns of :meth:`impacts`.
        """
        return effects.by_unit(self._fitted, variable, level, horizon)

    @watched_method
    def predict(
        self,
        x: Any = None,
        w: Any = None,
        *,
        z: Any = None,
        yend: Any = None,
        data: Any = None,
        ids: Any = None,
        regimes: Any = None,
    ) -> Array:
        """The reduced form, with the control terms and the error at zero.

        It includes any fixed effects. Time lags are as observed, unless the new data
        hold another y or `w` is new.

        Parameters
        ----------
        x, z, yend : array_like or DataFrame, optional
            New values, in the form given to the fit. Those left out stay as fitted.
            A formula's transforms and categories are applied to them.
        w : libpysal W, WSP or Graph, or scipy sparse matrix, optional
            New weights; for several matrices, a list or a dict. A new z does not
            rebuild them, and warns if it should have.
        data : DataFrame, optional
            For a model from a formula: new values of all its variables.
        ids : array_like or str, optional
            Each new row's id in the weights. By default the rows are matched by
            their index, or by the column that gave the fit its ids.
        regimes : array_like or str, optional
            Each new row's regime. By default it is read from the column or index
            level that gave the fit's, if the new data have that; else it is as fitted.

        Returns
        -------
        ndarray, n x 1
            In the order of the new data.
        """
        new = {"x": x, "z": z, "yend": yend}
        if data is not None and (self._design is None or x is not None):
            raise ValueError("data replaces x, and only for a model from a formula.")
        frame = None if data is None else read_frame(data)
        return predict(
            self._prepared, self._fit, self._design, new, frame, w, ids, regimes
        )[:, None]

    # Tests.

    def wald_test(self, restrictions: Any, values: Any = None) -> HypothesisTest:
        """Test linear restrictions on `betas`.

        Parameters
        ----------
        restrictions : str, list of str or array_like
            Equations in the coefficients' names, such as ``"a = 2 * b, rho = 0"``;
            bare names, to test against zero; or the matrix R of ``R b = r``.
            ``rho`` and ``lam`` stand for those coefficients unless a variable
            has that name, or there are several lag matrices.
        values : array_like, optional
            The right-hand side r; zero by default.

        Returns
        -------
        HypothesisTest
        """
        return linear_test(
            self._fit.betas,
            self.vm,
            self._fitted.places,
            restrictions,
            values,
            self.df_t,
        )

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
            self._data, self._fit, self._fitted.method.restricted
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
            errors, and White's is on x with its squares and products. Under clusters,
            Koenker's allows for them and the others warn.

        Returns
        -------
        HypothesisTest
        """
        kind = options.choice("kind", kind, list(residuals.KINDS))
        self._warn_of(residuals.objection(self._data, kind))
        return residuals.heteroskedasticity(self._data, self._fit, kind)

    def _warn_of(self, objection: str) -> None:
        if objection:
            warn([(SpecificationWarning, f"Do not rely on this test: {objection}")])

    @property
    def condition_number(self) -> float:
        """spreg's, of the exogenous regressors. Over 30 suggests collinearity."""
        return residuals.condition_number(self._data)

    def as_spreg(self) -> SimpleNamespace:
        """The fit as the functions of ``spreg.diagnostics`` expect it.

        Its `u` is `xi` less its mean, and its `x` the exogenous regressors, without any
        time lags. It suits ``jarque_bera``, ``breusch_pagan``, ``koenker_bassett``,
        ``white``, ``condition_index``, ``vif``, ``akaike`` and ``schwarz``.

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
        """The Jarque-Bera test of `xi`. It warns under clusters."""
        self._warn_of(residuals.objection(self._data, "normality"))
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

    def serial_test(self) -> HypothesisTest:
        """Test that a panel's `xi` is uncorrelated from one period to the next.

        It allows for the correlation that absorbing creates, for gaps, for time lags
        and for unequal variances. With unit effects it needs three periods, and four
        if a unit's variance changes over time.

        Returns
        -------
        HypothesisTest
            An F test, with a degree of freedom for each unit but one.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.panel(49, 5, seed=0)
        >>> model = ML_Endog_W(s.y, s.x, s.z, s.w, absorb=["unit", "period"])
        >>> test = model.serial_test()
        >>> test.df_resid, test.pvalue < 0.05
        (48, False)
        """
        return self._battery().serial_test()

    def factor_test(self, seed: int = 0) -> HypothesisTest:
        """Test that a panel's `xi` has no common factor, beyond any that was fitted.

        It removes a pooled AR(1), and standardises the units and the periods. The
        statistic is the share of the variance in the first principal component. It is
        compared with 199 tables in which each unit's series is rotated in time, so the
        least p-value is 0.005. Large panels are cut to 200 units and 60 periods.
        Strong dependence among neighbours rejects too, and so can a persistence that
        changes over time.

        Parameters
        ----------
        seed : int
            Of the rotations, and of the units that are drawn.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.panel(49, 10, seed=0)
        >>> model = ML_Endog_W(s.y, s.x, s.z, s.w, absorb=["unit", "period"])
        >>> model.factor_test().pvalue < 0.05
        False
        """
        seed = options.count("seed", seed, 0)
        return common_factor(self._data, self._fit, self._fitted.panel, seed)

    def curvature_test(self) -> HypothesisTest:
        """Test that z has no curve of its own in y's equation, beyond its line.

        Where W links units alike in z, such a curve passes for a spillover. This is the
        score test of four spline terms for each z, with the model's effects, filter
        and kind of standard errors. With `z_spline` it is the fitted terms' Wald test.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> curved = s.y + s.z["z"] ** 2
        >>> ML_Endog_W(curved, s.x, s.z, s.w).curvature_test().pvalue < 0.01
        True
        """
        return curvature.curvature(self._data, self._fit)

    def first_stage_dependence_test(self) -> dict[str, HypothesisTest]:
        """Moran tests of the first stage's residuals on W's links, by variable."""
        return dependence.first_stage_dependence(self._fitted)

    def _battery(self) -> Battery:
        """The tests of `diagnostics` and of the summary."""
        return Battery(self._fitted)

    @watched_method
    def diagnostics(self) -> pd.DataFrame:
        """Every test that applies to this model.

        From 250,000 units, tests that refit the model are left out.

        Returns
        -------
        DataFrame
            Columns ``statistic, df, pvalue, null`` and, for an F test, ``df_resid``.
            ``attrs["left_out"]`` says why any test that applies has no value.
        """
        return self._battery().run().to_frame()

    # Intervals that hold where standard errors mislead.

    @watched_method
    def profile_interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """A likelihood's interval for one coefficient, by the likelihood ratio.

        Under ``robust="qml"``, and for the copula, the ratio is scaled by what the
        standard error has beyond the Hessian's.

        Parameters
        ----------
        name : str
            A name in `name_x`, ``"rho"`` or ``"lam"``.
        level : float

        Returns
        -------
        tuple of float
            The lowest and highest values accepted. Either may be infinite.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> model = ML_Endog_W(s.y, s.x, s.z, s.w)
        >>> [round(end, 2) for end in model.profile_interval("rho")]
        [0.07, 0.23]
        """
        if name not in self._fitted.places:
            raise ValueError(
                f"{name!r} is not among the coefficients {list(self._fitted.places)}."
            )
        level = options.positive("level", level, 1)
        return profile_interval(self._data, self._fit, self._fitted.places[name], level)

    def _anderson_rubin(self, robust: bool | None) -> AndersonRubin:
        robust = None if robust is None else options.flag("robust", robust)
        return AndersonRubin(self._data, self._fit, robust)

    def anderson_rubin_test(
        self, hypothesis: str | Mapping[str, float], *, robust: bool | None = None
    ) -> HypothesisTest:
        """Test all the endogenous coefficients, however weak the instruments.

        Parameters
        ----------
        hypothesis : str or mapping
            A value for rho and each endogenous regressor: ``"rho = 0.6, z = 1"``.
        robust : bool, optional
            Whether to allow for unequal variances. By default the test has the
            model's kind of standard errors, clustered and HAC included.

        Returns
        -------
        HypothesisTest
            An F test.

        Examples
        --------
        >>> from spreg_endog import GS2SLS_ManyIV, dgp
        >>> s = dgp.many_iv(r2=0.7, seed=0)
        >>> model = GS2SLS_ManyIV(s.y, None, s.z, s.q, s.w, w_lags=2)
        >>> model.anderson_rubin_test("rho = 0, z = 1").pvalue < 0.001
        True
        """
        test = self._anderson_rubin(robust)
        return test(*test.read(hypothesis, self._fitted.places, self.k))

    @watched_method
    def anderson_rubin_set(
        self, level: float = 0.95, *, robust: bool | None = None
    ) -> ConfidenceSet:
        """The values that :meth:`anderson_rubin_test` does not reject.

        It takes a few thousand tests. The set may be unbounded, split or empty.

        Parameters
        ----------
        level : float
        robust : bool, optional
            As for the test.

        Returns
        -------
        ConfidenceSet
        """
        test = self._anderson_rubin(robust)
        level = options.positive("level", level, 1)
        places = test.places
        limits = {self.name_x[j]: (-np.inf, np.inf) for j in places}
        if isinstance(self.rho, float):
            low, high = self._data.w.spectrum.stable_range()
            # An end that could not be found sets no limit.
            limits[self.name_x[places[-1]]] = (
                -np.inf if np.isnan(low) else low,
                np.inf if np.isnan(high) else high,
            )
        estimates = self._fit.betas[places]
        return invert_test(test, limits, estimates, self.std_err[places], level)

    def bootstrap(
        self,
        draws: int = 499,
        *,
        seed: int = 0,
        n_jobs: int | None = None,
        wild: bool | None = None,
        rebuild_w: Callable[[pd.DataFrame], Any] | bool | None = None,
        impacts: bool = False,
        progress: bool = True,
    ) -> BootstrapResult:
        """Refit on samples drawn from the fitted model, z and the error together.

        Parameters
        ----------
        draws : int
        seed : int
            The result does not depend on the number of workers.
        n_jobs : int, optional
            As in joblib, whose ``parallel_config`` also picks the backend.
        wild : bool, optional
            Flip the signs of each unit, or cluster, instead of resampling. By default,
            under ``robust="white"`` or ``"cluster"``. A kernel and two-way clusters
            are refused.
        rebuild_w : callable or False, optional
            A function from a DataFrame of new z to its weights, or False to hold
            W fixed. Weights from :func:`economic_weights` rebuild themselves. For
            several lag matrices it returns them all, in a list or a dict.
        impacts : bool
            Also draw the average impacts.
        progress : bool
            Show a progress bar.

        Returns
        -------
        BootstrapResult
        """
        if wild is None:
            wild = self._fitted.allows_unequal_variances
        return bootstrap(
            self._fitted,
            draws=options.count("draws", draws, 2),
            seed=options.count("seed", seed, 0),
            n_jobs=n_jobs,
            wild=options.flag("wild", wild),
            rebuild_w=rebuild_w,
            impacts=impacts,
            progress=progress,
        )
