"""This module holds the class for Kelejian and Prucha's heteroskedastic GS2SLS."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._base import options
from .._base.typing import Names
from .._estimators.gs2sls.kelejian_prucha import heteroskedastic_gs2sls
from .._fit.family import Arguments, Family, Method
from .._fit.fitted import Fitted
from .._inputs.covariance_options import IV_KINDS, Errors
from .._inputs.panel.timeline import read_time_lag
from .._inputs.prepare import Prepared, prepare
from .._inputs.weights.error_weights import Dependence
from .._inputs.weights.read_weights import named_weights
from .._linalg.operator import Operator
from .base import fitting
from .control_and_gs2sls import WITHOUT_CONTROL, GS2SLSModel
from .gs2sls_w_iv import listed_w_iv, read_further_w_iv


def _conflict(given: Arguments) -> str:
    if read_time_lag(given["time_lag"]) == "system":
        return (
            "time_lag='system' models z's equation, and here yend has none: q "
            "instruments it, even if it depends on earlier periods. Use time_lag=True."
        )
    if str(given["robust"]).lower() == "qml":
        return (
            "robust='qml' repairs a likelihood that assumes normal errors, and IV "
            "assumes none. robust must be one of 'white', 'hac', 'cluster'."
        )
    return ""


def _with_w(given: Arguments) -> Arguments:
    """Let M stand in for a W that was left out, and by which nothing is lagged."""
    if given["w"] is not None:
        return given
    if given["m"] is None:
        raise ValueError("Pass the weights by name: w=..., or m=... for no lag of y.")
    if given["slx_lags"]:
        raise ValueError("slx_lags needs w; add lag_y=False for no lag of y.")
    return {**given, "w": given["m"], "m": None, "lag_y": False}


def _read(given: Arguments) -> tuple[Prepared, Method]:
    given = _with_w(given)
    error_lag = options.flag("error_lag", given["error_lag"])
    lag_y = options.flag("lag_y", given["lag_y"])
    efficient = options.flag("efficient", given["efficient"])
    if given["w_iv"] is not None and not (lag_y or given["slx_lags"]):
        raise ValueError(
            "w_iv instruments lags by W, so it needs w, and lag_y or slx_lags."
        )
    named = named_weights(given["w"], several=True)
    if len(named) > 1 and not lag_y:
        raise ValueError(
            "Several matrices each give a lag of y, and this model has none. Pass "
            "one w, or one m."
        )
    each_w_iv = listed_w_iv(given["w_iv"], named)
    prepared = prepare(
        given,
        Errors.asked({**given, "robust": given["robust"] or "white"}, IV_KINDS[1:]),
        Dependence(given["m"] if error_lag else None, error_lag, False, each_w_iv[0]),
        several_w=True,
    )
    further_w_iv: tuple[Operator, ...] = ()
    if given["w_iv"] is not None and len(named) > 1:
        prepared, further_w_iv = read_further_w_iv(prepared, named, each_w_iv)
    estimator = partial(
        heteroskedastic_gs2sls,
        lag=lag_y,
        w_lags=int(given["w_lags"]),
        lag_q=options.flag("lag_q", given["lag_q"]),
        step1c=options.flag("step1c", given["step1c"]),
        max_iter=options.count("max_iter", given["max_iter"], 1),
        epsilon=options.positive("epsilon", given["epsilon"]),
        efficient=efficient,
        further_w_iv=further_w_iv,
    )
    return prepared, Method(_title(lag_y, error_lag, efficient), estimator)


_LACKS = WITHOUT_CONTROL | {
    "factors": (
        "unobserved common factors are found from the residuals of the equations of y "
        "and z, and yend has no equation. ML_Endog_W and GM_Endog_W take them"
    )
}
HETEROSKEDASTIC = Family("GS2SLS_Het", None, _read, _LACKS, _conflict)


class GS2SLS_Het(GS2SLSModel):
    """Fit a spatial lag and error model under heteroskedasticity of unknown form.

    ``y = rho W y + X beta + u`` with ``u = lambda M u + e`` (Kelejian and Prucha
    2010). :class:`SpatialResults` lists the attributes.

    Parameters
    ----------
    {y}
    yend : array_like, Series or DataFrame, optional
        Endogenous regressors.
    q : array_like, Series or DataFrame, optional
        Their excluded instruments.
    {w}
        A list or a dict of weights gives y a lag, and a rho, for each. The first is
        the default `m`, and lags x.
    m : weights or "links", optional
        The weights of the error; `w` by default. "links" is the links of `w`,
        equally weighted and row-standardised.
    w_lags : int
        Spatial lags of x, and of q, among the instruments.
    lag_q : bool
        Lag q by W as well as x.
    step1c : bool
        Refine the first estimate of lambda by efficient GM, as the paper does.
    max_iter : int
        Rounds of filtered 2SLS and efficient GM.
    epsilon : float
        Stop iterating when lambda moves by less than this share of its range.
    lag_y : bool
        False leaves Wy out, as does passing `m` without `w`. `rho` is then None.
    error_lag : bool
        False leaves lambda out, which is spatial 2SLS. `lam` is then None.
    w_iv : weights or "links", optional
        Exogenous weights that lag the instruments, for a `w` that is endogenous
        (Kelejian and Piras 2014). They are then the default `m` too. Lags of x
        from `slx_lags` are endogenous with such a W, and are instrumented likewise.
        With several matrices in `w`, pass one or one for each, in which an exogenous
        matrix stands for itself; "links" is the links of each.
    efficient : bool
        End with two-step GMM, which weights the instruments by the inverse of their
        covariance of the `robust` kind. The standard errors have Windmeijer's (2005)
        correction. It needs more clusters than instruments.
    robust : {"white", "hac", "cluster"}
        Standard errors that allow for unequal variances; for dependence among
        nearby units too; or for any dependence within groups.
    {gwk}
    {absorb}
    time_lag : bool
        In a panel, add last period's y and Wy as ``L_<y>`` and ``LW_<y>``. Beside unit
        effects they are instrumented by their own past. The errors must not be
        serially correlated.
    {shared}
    name_yend, name_q : list of str, optional
        Labels for the columns of yend and q.
    name_m : str, optional
        Label for m.

    Examples
    --------
    >>> from spreg_endog import GS2SLS_Het, dgp
    >>> s = dgp.heteroskedastic(n=2000, seed=0)
    >>> model = GS2SLS_Het(s.y, s.x, w=s.w)
    >>> round(model.rho, 1), round(model.lam, 1), model.joint_test().df
    (0.3, -0.8, 2)
    """

    _family = HETEROSKEDASTIC

    @fitting
    def __init__(
        self,
        y: Any,
        x: Any,
        yend: Any = None,
        q: Any = None,
        w: Any = None,
        *,
        m: Any = None,
        w_lags: int = 2,
        lag_q: bool = True,
        step1c: bool = False,
        max_iter: int = 1,
        epsilon: float = 1e-6,
        lag_y: bool = True,
        error_lag: bool = True,
        w_iv: Any = None,
        efficient: bool = False,
        robust: str | None = "white",
        gwk: Any = None,
        clusters: Any = None,
        absorb: Any = None,
        time_lag: bool = False,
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
        name_yend: Names = None,
        name_q: Names = None,
        name_m: str | None = None,
        name_w: str | None = None,
        name_ds: str | None = None,
    ) -> None:
        self._fit_arguments(locals())

    def _store(self, fitted: Fitted) -> None:
        super()._store(fitted)
        self.efficient = bool(fitted.specification.arguments["efficient"])

    def _details(self) -> str:
        data = self._data
        text = f"Standard errors: {data.covariance.label}"
        text += "; joint with lambda\n" if data.error_lag else "\n"
        if self.efficient:
            text += (
                "Two-step GMM, weighted by that kind, with Windmeijer's correction\n"
            )
        if data.w_iv is not data.w:
            text += "W is endogenous: the instruments are lags by w_iv\n"
        return text


def _title(lag_y: bool, error_lag: bool, efficient: bool) -> str:
    lags = {"LAG": lag_y, "ERROR": error_lag}
    kind = " AND ".join(name for name, present in lags.items() if present) or "DATA"
    method = "GS2SLS" if error_lag else "2SLS"
    return f"SPATIAL {kind}, HETEROSKEDASTIC ({'GMM' if efficient else method})"
