"""The public face of a fitted model: its attributes, and the tools that follow a fit.

Those tools are written in `methods/`, and are thin. The work is in `_inference`, on the
record that the model holds.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from .._base import options
from .._base.coefficients import coefficient_frame, standard_errors
from .._base.typing import Array
from .._data.data import Data
from .._data.panel import WITHOUT_LAGS
from .._diagnostics import residual_shape as residuals
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from .._inputs.formula.design import Design
from .._inputs.prepare import Prepared
from .diagnostics import Battery
from .methods import hypotheses, intervals
from .methods import impacts as impact_methods
from .methods import residuals as residual_tests
from .methods.model import watched_method

__all__ = ["SpatialResults", "watched_method"]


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

    @property
    def condition_number(self) -> float:
        """spreg's, of the exogenous regressors. Over 30 suggests collinearity."""
        return residuals.condition_number(self._data)

    def _battery(self) -> Battery:
        """The tests of `diagnostics` and of the summary."""
        return Battery(self._fitted)

    # Impacts and prediction.
    impacts = impact_methods.impacts
    marginal_impacts = impact_methods.marginal_impacts
    impact_path = impact_methods.impact_path
    impacts_table = impact_methods.impacts_table
    unit_impacts = impact_methods.unit_impacts
    predict = impact_methods.predict

    # Tests of coefficients and instruments.
    wald_test = hypotheses.wald_test
    endogeneity_test = hypotheses.endogeneity_test
    lambda_test = hypotheses.lambda_test
    chow_test = hypotheses.chow_test
    lm_tests = hypotheses.lm_tests
    lr_test = hypotheses.lr_test
    comfac_test = hypotheses.comfac_test
    mundlak_test = hypotheses.mundlak_test
    instrument_strength = hypotheses.instrument_strength
    overidentification_test = hypotheses.overidentification_test

    # Tests of residuals.
    heteroskedasticity_test = residual_tests.heteroskedasticity_test
    as_spreg = residual_tests.as_spreg
    normality_test = residual_tests.normality_test
    spatial_dependence_test = residual_tests.spatial_dependence_test
    serial_test = residual_tests.serial_test
    factor_test = residual_tests.factor_test
    curvature_test = residual_tests.curvature_test
    first_stage_dependence_test = residual_tests.first_stage_dependence_test
    diagnostics = residual_tests.diagnostics

    # Intervals that hold where standard errors mislead.
    profile_interval = intervals.profile_interval
    _anderson_rubin = intervals.anderson_rubin
    anderson_rubin_test = intervals.anderson_rubin_test
    anderson_rubin_set = intervals.anderson_rubin_set
    bootstrap = intervals.bootstrap
