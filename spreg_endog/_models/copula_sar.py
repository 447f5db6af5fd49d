"""Lin and Song's instrument-free copula estimator."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._base.typing import Array, Names
from .._estimators.control.lin_song import CopulaEstimate, three_stage
from .._estimators.control.qu_lee_ml import plain_ml
from .._fit.fitted import Method
from .._inputs.covariance_options import IV_KINDS, LIKELIHOOD_KINDS, Errors
from .._inputs.panel.factor_grid import read_count
from .._inputs.panel.timeline import read_time_lag
from .._inputs.picking import pick
from .._inputs.prepare import Prepared, prepare
from .._inputs.weights.error_weights import Dependence
from .._inputs.z_options import ZOptions
from .._report import summary
from .base import fitting
from .common_factors import around
from .families import ControlModel
from .report import Display


def _in_copula(prepared: Prepared, chosen: Any) -> Array:
    """A mask over the model's x, from names or positions in the user's."""
    x = prepared.data.x
    if chosen is None:
        return (
            (x.values != x.values.min(axis=0)) & (x.values != x.values.max(axis=0))
        ).any(axis=0)
    return pick(
        chosen,
        "copula_x",
        prepared.name_x,
        prepared.encodings.get("x"),
        prepared.kept_x,
    )


class Copula_SAR(ControlModel):
    """Spatial lag model with an endogenous z and no instrument.

    A Gaussian copula ties z to the error (Lin and Song 2023). The control is the
    residual of z's normal scores on those of x. Besides the attributes of
    :class:`SpatialResults` it has those below.

    Parameters
    ----------
    {y}
    z : array_like, Series or DataFrame
        Continuous endogenous variables: behind W, regressors, or both.
    {several_w}
    method : {"iv", "ml"}
        The third stage.
    z_in_x : bool
        Make z a regressor. Its coefficient is then identified only as far as z,
        or an x related to it, is not normal.
    copula_x : sequence of str or int, optional
        The columns of x in the copula; by default all but the binary ones.
    w_lags : int
        Spatial lags of the regressors and the control among the instruments.
    se : {"corrected", "paper"}
        "corrected" carries the noise of the ranks and of the second stage.
        "paper" leaves out the ranks, and for ML the second stage too.
    robust : {None, "white", "hac", "cluster", "qml"}
        As in :class:`GM_Endog_W` for "iv", and as in :class:`ML_Endog_W` for "ml".
    {gwk}
    {logdet}
    {m}
    z_spline : int
        Refused: the control is itself a curve in z.
    z_slopes : bool
        Add each x times centred z, and with them z as a regressor.
    {absorb}
    {time_lag}
    {factors}
    {shared}
    name_z : list of str, optional
        Labels for the columns of z.

    Attributes
    ----------
    corr : ndarray
        The implied correlation of the error with each z's normal score.
    sigma_v : float
        The error's standard deviation. :meth:`error_moments` adds their standard
        errors. Both are NaN with `z_lag`, under which no one correlation describes it.
    identification : Series
        With `z_in_x`, n times the share of each z's variation that its control
        does not explain. It is a few units for normal data; below 10 the fit warns.

    Examples
    --------
    >>> from spreg_endog import Copula_SAR, dgp
    >>> s = dgp.copula(seed=0)
    >>> model = Copula_SAR(s.y, s.x, s.z, s.w)
    >>> round(model.rho, 1), model.corr.round(1)
    (0.8, array([0.5]))
    """

    _fit: CopulaEstimate

    @fitting
    def __init__(
        self,
        y: Any,
        x: Any,
        z: Any,
        w: Any,
        *,
        method: str = "iv",
        z_in_x: bool = False,
        z_spline: int = 0,
        z_slopes: bool = False,
        copula_x: Sequence[str | int] | None = None,
        w_lags: int = 2,
        se: str = "corrected",
        robust: str | None = None,
        gwk: Any = None,
        clusters: Any = None,
        logdet: str = "auto",
        m: Any = None,
        error_lag: bool = True,
        z_lag: bool = True,
        absorb: Any = None,
        time_lag: bool | str = False,
        factors: int | str = 0,
        ids: Any = None,
        constant: bool = True,
        slx_lags: int = 0,
        slx_vars: Any = None,
        regimes: Any = None,
        spat_diag: bool = True,
        spat_impacts: str | Sequence[str] | None = "full",
        white_test: bool = False,
        vm: bool = False,
        latex: bool = False,
        progress: bool = True,
        name_y: str | None = None,
        name_x: Names = None,
        name_z: Names = None,
        name_w: str | None = None,
        name_ds: str | None = None,
    ) -> None:
        self.method = options.choice("method", method, ("iv", "ml"))
        by_likelihood = self.method == "ml"
        kinds = LIKELIHOOD_KINDS if by_likelihood else IV_KINDS
        errors = Errors.asked(robust, kinds, gwk, clusters, corrected=by_likelihood)
        self.robust = errors.robust
        if options.count("z_spline", z_spline, 0):
            raise ValueError(
                "The copula's control is itself a curve in z, which a spline would "
                "span, so z_spline is refused. Use ML_Endog_W or GM_Endog_W with it."
            )
        display = Display(
            spat_diag, spat_impacts, white_test, vm, latex, progress, name_ds, name_w
        )
        dependence = Dependence.asked(m, error_lag, z_lag)
        if read_time_lag(time_lag) == "system":
            raise ValueError(
                "The copula ties z's rank to the error, and a rank has no linear "
                "recursion: where z has a past, its rank holds that past as well as "
                "its innovation. Use time_lag='system' in ML_Endog_W or GM_Endog_W, "
                "or time_lag=True if z has no past."
            )
        n_factors = read_count(factors)
        prepared = prepare(
            {"y": (y, name_y), "x": (x, name_x), "z": (z, name_z)},
            w,
            dependence,
            ids=ids,
            constant=constant,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            regimes=regimes,
            z_in_x=z_in_x,
            errors=errors,
            z_terms=ZOptions.asked(z_spline, z_slopes, linear_control=False),
            absorb=absorb,
            time_lag=time_lag,
            two_way=n_factors != 0,
            several_w=True,
        )
        self.se = options.choice("se", se, ("corrected", "paper"))
        logdet = options.choice("logdet", logdet, ("auto", "exact", "approx"))
        estimator = partial(
            three_stage,
            inside=_in_copula(prepared, copula_x),
            method=self.method,
            w_lags=options.count("w_lags", w_lags, 1),
            corrected=self.se == "corrected",
            logdet=logdet,
        )
        title = f"SPATIAL LAG WITH A COPULA CONTROL ({self.method.upper()})"
        restricted = partial(plain_ml, logdet=logdet) if self.method == "ml" else None
        fitted_by = Method(title, estimator, restricted, not z_in_x)
        self._run(*around(prepared, fitted_by, n_factors), display)
        implied = self._fit.implied
        values = implied.values if implied else np.full(len(self.name_z) + 1, np.nan)
        self.corr, self.sigma_v = values[:-1].copy(), float(values[-1])
        names = self.name_z if prepared.data.z_in_x else []
        self.identification = pd.Series(
            self._fit.identification, names, float, copy=True
        )

    def _details(self) -> str:
        text = "Standard errors: " + (
            "they carry the noise of the ranks and of the second stage\n"
            if self.se == "corrected"
            else "the paper's, which are too small\n"
        )
        if self.method == "ml":
            text += self._likelihood_line()
        elif self.robust:
            text += f"  and are {self._data.covariance.label}\n"
        values = [f"{name} {value:.1f}" for name, value in self.identification.items()]
        text += summary.listing(
            "Identification by non-normality (weak below 10)", values
        )
        dropped = self._fit.copula.equation.redundant
        text += summary.listing("Left out of the copula for repeating ranks", dropped)
        return text + "The first stage is in normal scores\n"
