"""This module holds the class for Lin and Song's copula estimator."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._base.typing import Array, Names
from .._estimators.control.lin_song import three_stage
from .._estimators.control.qu_lee_ml import plain_ml
from .._fit.family import Arguments, Family, Method, factors_beside_time_lags
from .._fit.fitted import Fitted
from .._inputs.covariance_options import IV_KINDS, LIKELIHOOD_KINDS, Errors
from .._inputs.model_options import pick
from .._inputs.panel.timeline import read_time_lag
from .._inputs.prepare import Prepared, prepare
from .._inputs.weights.error_weights import Dependence
from .._report import summary_blocks
from .base import fitting
from .control_and_gs2sls import ALWAYS_LAGGED, ControlModel
from .gm_endog_w import MOMENTS
from .ml_endog_w import LIKELIHOOD


def _in_copula(prepared: Prepared, chosen: Any) -> Array:
    """Return a mask of the columns of x in the copula: by default, the non-binary."""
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


def _is_likelihood(given: Arguments) -> bool:
    return bool(options.choice("method", given["method"], ("iv", "ml")) == "ml")


def _conflict(given: Arguments) -> str:
    if options.count("z_spline", given["z_spline"], 0):
        return (
            "The copula's control is itself a curve in z, which a spline would "
            "repeat, so z_spline is refused. Use ML_Endog_W or GM_Endog_W with it."
        )
    if read_time_lag(given["time_lag"]) == "system":
        return (
            "The copula relates z's rank to the error, and a rank has no linear "
            "recursion: if z depends on lagged z, its rank holds that lag as well as "
            "its innovation. Use time_lag='system' in ML_Endog_W or GM_Endog_W, "
            "or time_lag=True if z does not depend on earlier periods."
        )
    return "" if _is_likelihood(given) else factors_beside_time_lags(given)


def _read(given: Arguments) -> tuple[Prepared, Method]:
    is_likelihood = _is_likelihood(given)
    kinds = LIKELIHOOD_KINDS if is_likelihood else IV_KINDS
    prepared = prepare(
        given,
        Errors.asked(given, kinds, corrected=is_likelihood),
        Dependence.asked(given["m"], given["error_lag"], given["z_lag"]),
        linear_control=False,
        several_w=True,
    )
    method = given["method"].lower()
    se = options.choice("se", given["se"], ("corrected", "paper"))
    logdet = options.choice("logdet", given["logdet"], ("auto", "exact", "approx"))
    instruments = options.choice("instruments", given["instruments"], ("all", "x"))
    if is_likelihood and instruments == "x":
        raise ValueError("instruments is for method='iv'. A likelihood has none.")
    estimator = partial(
        three_stage,
        inside=_in_copula(prepared, given["copula_x"]),
        method=method,
        w_lags=int(given["w_lags"]),
        lag_z=instruments == "all",
        corrected=se == "corrected",
        logdet=logdet,
    )
    return prepared, Method(
        f"SPATIAL LAG WITH A COPULA CONTROL ({method.upper()})",
        estimator,
        partial(plain_ml, logdet=logdet) if is_likelihood else None,
        w_from_z=not given["z_in_x"],
        has_quadratic_moments=is_likelihood,
    )


def _without_z(given: Arguments) -> tuple[Family, Arguments]:
    """Return the conventional model, which is the last stage without its control."""
    if _is_likelihood(given):
        family, unused = (
            LIKELIHOOD,
            ("copula_x", "se", "method", "w_lags", "instruments"),
        )
        kept = {name: value for name, value in given.items() if name not in unused}
        kept["lag_y"] = True
    else:
        family = MOMENTS
        kept = {k: v for k, v in given.items() if k not in ("copula_x", "se", "logdet")}
        kept["method"] = "2siv"
    return family, kept | {"control_degree": 1}


COPULA = Family("Copula_SAR", "copula", _read, ALWAYS_LAGGED, _conflict, _without_z)


class Copula_SAR(ControlModel):
    """Fit a spatial lag model with an endogenous z and no instrument.

    A Gaussian copula relates z to the error (Lin and Song 2023). The control is the
    residual of z's normal scores on those of x. Besides the attributes of
    :class:`SpatialResults` it has those below.

    Parameters
    ----------
    {y}
    z : array_like, Series or DataFrame
        Continuous endogenous variables: behind W, regressors, or both.
    {several_w}
    method : {"iv", "ml"}
        How the equation of y is fitted, once the control has been built.
    z_in_x : bool
        Make z a regressor. Its coefficient is then identified only as far as z,
        or an x related to it, is not normal.
    copula_x : sequence of str or int, optional
        The columns of x in the copula; by default all but the binary ones.
    w_lags : int
        Spatial lags of the regressors and the control among the instruments.
    {instruments}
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
        errors. Both are NaN with `z_lag`, fixed effects, observation weights or rows
        that lack their time lags, under which no one correlation describes it.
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

    _family = COPULA
    method: str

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
        instruments: str = "all",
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
        weights: Any = None,
        missing: str = "raise",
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
        self._fit_arguments(locals())

    def _store(self, fitted: Fitted) -> None:
        super()._store(fitted)
        self.se = fitted.specification.arguments["se"].lower()
        assert self._fit.copula is not None
        implied = self._fit.implied
        values = implied.values if implied else np.full(len(self.name_z) + 1, np.nan)
        self.corr, self.sigma_v = values[:-1].copy(), float(values[-1])
        names = self.name_z if fitted.data.z_in_x else []
        self.identification = pd.Series(
            self._fit.copula.identification, names, float, copy=True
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
        text += summary_blocks.listing(
            "Identification by non-normality (weak below 10)", values
        )
        assert self._fit.copula is not None
        dropped = self._fit.copula.equation.redundant
        text += summary_blocks.listing(
            "Left out of the copula for repeating ranks", dropped
        )
        if self._fitted.kappa.size:
            text += "The first stage is in normal scores\n"
        return text
