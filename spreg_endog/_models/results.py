"""This module holds the attributes of a fitted model, and binds its methods.

The methods are written in `methods/`, and are thin. They hand the record of the fit to
the folder of their subject.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from .._base import options
from .._base.coefficients import coefficient_frame, standard_errors
from .._base.typing import Array
from .._data.data import Data
from .._data.panel import WITHOUT_LAGS
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from .._inputs.formula.design import FormulaDesign
from .._inputs.prepare import Prepared
from .methods import diagnostic_tests, hypotheses, intervals
from .methods import impacts as impact_methods
from .methods.model import watched_method
from .spreg_view import condition_number

__all__ = ["SpatialResults", "watched_method"]


class SpatialResults:
    """This is the base of every fitted model. It is not made directly.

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
        Observation weights do not scale them.
    weights : Series or None
        The observation weights of the fitted rows.
    n, k : int
        The numbers of rows and of coefficients. `n` includes `n_without_lags` rows that
        count in no statistic.
    sig2, pr2 : float
        The sum of squares of `xi` over n, where n is less the degrees of freedom of any
        fixed effects; and the squared correlation of `y` and `predy`. Both are weighted
        by any observation weights, and a row's variance is then `sig2` over its weight.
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
        scale = fitted.data.scale
        data = fitted.data.unscaled
        fit = fitted.estimate.unscaled(scale)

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
        self.mean_y = float(data.y[data.in_use].mean())
        self.std_y = float(data.y[data.in_use].std(ddof=1))
        self.sig2 = float(data.variance(fitted.estimate.xi)) * scale.typical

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
    def _design(self) -> FormulaDesign | None:
        return self._fitted.design

    @property
    def _joint_with(self) -> Array:
        return self._fitted.joint_with

    # These attributes have the names that spreg and statsmodels give them.

    @property
    def x(self) -> Array:
        """Return the constant, x, the spatial lags of x and any time lags."""
        return self._data.unscaled.exogenous.values.copy()

    @property
    def weights(self) -> pd.Series | None:
        """Return the observation weights on the data's index, or None."""
        weights, name = self._data.weights, self._data.name_weights or None
        if weights is None:
            return None
        return pd.Series(weights, self.index.copy(), name=name, copy=True)

    @property
    def z_stat(self) -> list[tuple[float, float]]:
        """Return each coefficient's z statistic and p-value."""
        return list(self.to_frame()[["z", "p"]].itertuples(index=False, name=None))

    @property
    def output(self) -> pd.DataFrame:
        """Return the coefficient table in spreg's layout."""
        frame = self.to_frame().iloc[:, :4].reset_index()
        return frame.set_axis(
            ["var_names", "coefficients", "std_err", "zt_stat", "prob"], axis=1
        )

    @property
    def utu(self) -> float:
        """Return the sum of squares of `u`."""
        return float(np.sum(self.u**2))

    @property
    def pr2(self) -> float:
        """Return the squared correlation of `y` and `predy`, on the rows in use."""
        return self._squared_correlation(self.predy)

    @cached_property
    def pr2_e(self) -> float:
        """Return the squared correlation of `y` and `predy_e`, on the rows in use."""
        return self._squared_correlation(self._reduced_form(rough=True))

    def _squared_correlation(self, fitted: Array) -> float:
        # A row that is set aside has an effect of its own, which predicts it exactly.
        rows = self._data.in_use
        weights = self._data.scale.values(self.n)[rows] ** 2
        with np.errstate(all="ignore"):
            cov = np.cov(self.y[rows, 0], fitted[rows, 0], aweights=weights)
            return float(np.minimum(cov[0, 1] / cov[0, 0] * cov[0, 1] / cov[1, 1], 1))

    @cached_property
    def predy_e(self) -> Array:
        """Return the reduced form, n by 1. It is NaN if the estimate is not stable."""
        return self._reduced_form(rough=False)

    def _reduced_form(self, rough: bool) -> Array:
        if not self._fitted.is_stable:
            return np.full((self.n, 1), np.nan)
        data, fit = self._data, self._fit
        effects = fit.u - data.net_of_effects(fit.u)
        mean = data.regressors.values @ fit.beta + effects
        solved = fit.spillover(data).solver(rough=rough).solve(mean)
        return data.scale.undo(solved)[:, None]

    @property
    def e_pred(self) -> Array:
        """Return `y` less `predy_e`."""
        return self.y - self.predy_e

    @property
    def rho_bounds(self) -> tuple[float, float] | tuple[Array, Array]:
        """Return the stable range of rho, or of psi, from the eigenvalues of W.

        With several lag matrices each end is an array: each rho's, if the others are
        zero.
        """
        if not self._data.further_w:
            return self._data.w.spectrum.stable_range()
        ranges = np.array([w.spectrum.stable_range() for w in self._data.ws])
        return ranges[:, 0], ranges[:, 1]

    @property
    def lam_bounds(self) -> tuple[float, float]:
        """Return the stable range of lambda and kappa, from the eigenvalues of M."""
        return self._data.m.spectrum.stable_range()

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """Return the absorbed effects, by name. The first set holds the constant."""
        absorbed = self._data.absorbed
        if absorbed is None:
            return {}
        effects = absorbed.own.effects(self._data.scale.undo(self._fit.u))
        pairs = zip(effects, absorbed.levels, strict=True)
        return {
            str(levels.name): pd.Series(values, levels.copy(), name="effect")
            for values, levels in pairs
            if levels.name != WITHOUT_LAGS
        }

    @property
    def factors(self) -> pd.DataFrame | None:
        """Return the common factors by period, each of mean square one, or None."""
        return None if self._fit.common is None else self._fit.common.factors

    @property
    def loadings(self) -> pd.DataFrame | None:
        """Return each unit's loadings on the common factors, or None."""
        return None if self._fit.common is None else self._fit.common.loadings

    @property
    def n_without_lags(self) -> int:
        """Count the rows with no previous period, which are not fitted."""
        return int((~self._data.in_use).sum())

    @property
    def n_singletons(self) -> int:
        """Count the rows that the effects fit exactly, which are only neighbours."""
        return int(self._data.absorbed.singletons.sum()) if self._data.absorbed else 0

    @property
    def params(self) -> pd.Series:
        """Return `betas` by name, as in statsmodels."""
        return pd.Series(self.betas[:, 0], self.name_x, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Return `std_err` by name, as in statsmodels."""
        return pd.Series(self.std_err, self.name_x, copy=True)

    @property
    def pvalues(self) -> pd.Series:
        """Return the coefficients' p-values by name, as in statsmodels."""
        return pd.Series(self.to_frame()["p"].to_numpy(), self.name_x)

    @property
    def resid(self) -> pd.Series:
        """Return `xi` on the data's index."""
        return pd.Series(self.xi[:, 0], self.index.copy(), copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals at level 1 - `alpha`, in the columns 0 and 1."""
        ends = self.to_frame(1 - options.positive("alpha", alpha, 1))[
            ["lower", "upper"]
        ]
        return pd.DataFrame(ends.to_numpy(), self.name_x)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return a table of the coefficients, with a row for each.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.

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

    @property
    def condition_number(self) -> float:
        """Return spreg's condition number of x. Over 30 suggests collinearity."""
        return condition_number(self._data)

    # These methods give impacts and predictions.
    impacts = impact_methods.impacts
    marginal_impacts = impact_methods.marginal_impacts
    impact_path = impact_methods.impact_path
    impacts_table = impact_methods.impacts_table
    unit_impacts = impact_methods.unit_impacts
    predict = impact_methods.predict
    predict_missing = impact_methods.predict_missing

    # These methods test the coefficients and the instruments.
    wald_test = hypotheses.wald_test
    combination = hypotheses.combination
    endogeneity_test = diagnostic_tests.endogeneity_test
    lambda_test = diagnostic_tests.lambda_test
    chow_test = diagnostic_tests.chow_test
    lm_tests = hypotheses.lm_tests
    lr_test = hypotheses.lr_test
    comfac_test = hypotheses.comfac_test
    mundlak_test = hypotheses.mundlak_test
    instrument_strength = diagnostic_tests.instrument_strength
    overidentification_test = diagnostic_tests.overidentification_test

    # These test the residuals.
    heteroskedasticity_test = diagnostic_tests.heteroskedasticity_test
    as_spreg = diagnostic_tests.as_spreg
    normality_test = diagnostic_tests.normality_test
    spatial_dependence_test = diagnostic_tests.spatial_dependence_test
    serial_test = diagnostic_tests.serial_test
    factor_test = diagnostic_tests.factor_test
    curvature_test = diagnostic_tests.curvature_test
    first_stage_dependence_test = diagnostic_tests.first_stage_dependence_test
    diagnostics = diagnostic_tests.diagnostics

    # These give intervals that hold where standard errors mislead.
    profile_interval = intervals.profile_interval
    _anderson_rubin = intervals.anderson_rubin
    anderson_rubin_test = intervals.anderson_rubin_test
    anderson_rubin_set = intervals.anderson_rubin_set
    bootstrap = intervals.bootstrap
