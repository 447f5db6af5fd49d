"""What a fitted model holds: spreg's attributes, read off the estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from .._base import options
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._inference.predict import fitted_offset, reduced_form
from .._inputs.design import Design
from .._inputs.prepare import Prepared
from .._progress.line import watched
from .._tables.coefficients import coefficient_frame, standard_errors, unique_names


@dataclass(frozen=True)
class Method:
    """How a class fits data, and so how the tests and the bootstrap refit them."""

    title: str
    estimator: Callable[[Data], Estimate]
    # The likelihood with z exogenous, for the likelihood-ratio test.
    restricted: Callable[[Data], Estimate] | None = None
    # Whether the model says that W is built from z.
    w_from_z: bool = False


Call = TypeVar("Call", bound=Callable[..., Any])


def watched_method(method: Call) -> Call:
    """A model's method that shows its progress if it takes long."""

    @wraps(method)
    def call(self: "Attributes", *arguments: Any, **named: Any) -> Any:
        with watched(f"{type(self).__name__}.{method.__name__}", self._progress):
            return method(self, *arguments, **named)

    return cast(Call, call)


class Attributes:
    _progress = True

    _design: Design | None = None

    def _store(self, prepared: Prepared, method: Method, fit: Estimate) -> None:
        self._prepared, self._method, self._fit = prepared, method, fit
        self._data = data = prepared.data
        self.n, self.k = data.n, len(fit.betas)
        self.title, self.index = method.title, prepared.units.index
        self.constant, self.slx_lags = data.constant, data.slx_lags
        self.name_y, self.name_x = data.name_y, unique_names(fit.blocks.names)
        self.name_q = list(data.q.names)
        self.betas, self.vm = fit.betas[:, None].copy(), (fit.vm + fit.vm.T) / 2
        self.std_err = standard_errors(self.vm.diagonal())
        self.y, self.u, self.xi = (
            v[:, None].copy() for v in (data.y, data.net_of_effects(fit.u), fit.xi)
        )
        self.predy = self.y - self.u
        self.mean_y, self.std_y = float(data.y.mean()), float(data.y.std(ddof=1))
        self.sig2, self.converged = float(data.variance(fit.xi)), bool(fit.converged)
        self.rho = fit.rho if fit.betas[fit.blocks.rho].size else None
        self.lam = fit.lam if fit.betas[fit.blocks.lam].size else None
        self.delta = fit.delta.copy()
        self.first_stage = fit.stage.table if fit.stage else None
        self.n_params, self.logll, self.aic, self.schwarz = self.k, None, None, None
        if fit.ml is not None and fit.ml.logll is not None:
            if fit.ml.joint and self.first_stage is not None:
                variances = data.z.k * (data.z.k + 1) // 2
                self.n_params += (
                    self.first_stage.betas.size + variances + data.z.k * data.z_lag
                )
            self.logll = fit.ml.logll
            self.aic = 2 * self.n_params - 2 * self.logll
            self.schwarz = float(np.log(data.df()) * self.n_params - 2 * self.logll)

    @property
    def _joint_with(self) -> Array:
        """The variables besides y whose density is in the likelihood."""
        joint = self._fit.ml is not None and self._fit.ml.joint
        return self._data.z.values if joint else np.empty((self.n, 0))

    @property
    def _places(self) -> dict[str, int]:
        """Where each name that a user may write is in `betas`."""
        places = {name: j for j, name in enumerate(self.name_x)}
        if self.rho is not None:
            places.setdefault("rho", self._fit.blocks.rho.start)
        if self.lam is not None:
            places.setdefault("lam", self._fit.blocks.lam.start)
        return places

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
    def _stable(self) -> bool:
        return self._data.w.reach(self._fit.psi(self._data.z.values)) < 1

    @cached_property
    def predy_e(self) -> Array:
        """The reduced form (n x 1); NaN if the estimate is not stable."""
        return self._reduced_form(rough=False)

    def _reduced_form(self, rough: bool) -> Array:
        if not self._stable:
            return np.full((self.n, 1), np.nan)
        data, fit = self._data, self._fit
        x, z, offset = data.x.values, data.z.values, fitted_offset(data, fit)
        return reduced_form(data, fit, x, z, data.w, offset, rough=rough)[:, None]

    @property
    def e_pred(self) -> Array:
        """`y` less `predy_e`."""
        return self.y - self.predy_e

    @property
    def rho_bounds(self) -> tuple[float, float]:
        """The stable range of rho (of psi, under heterogeneity), from W's spectrum."""
        return self._data.w.spectrum.stable_range()

    @property
    def lam_bounds(self) -> tuple[float, float]:
        """The stable range of lambda and kappa, from M's spectrum."""
        return self._data.m.spectrum.stable_range()

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The absorbed effects, by name. The first set holds the constant."""
        if (absorbed := self._data.absorbed) is None:
            return {}
        pairs = zip(absorbed.own.effects(self._fit.u), absorbed.levels, strict=True)
        return {str(v.name): pd.Series(a, v.copy(), name="effect") for a, v in pairs}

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
            Columns ``estimate, std_err, z, p, lower, upper``.
        """
        index = pd.Index(self.name_x, name="variable")
        return coefficient_frame(self.betas[:, 0], self.std_err, index, level)
