"""Kelejian and Prucha's heteroskedasticity-robust GS2SLS."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._base import options
from .._base.typing import Names
from .._estimators.gs2sls.kelejian_prucha import heteroskedastic_gs2sls
from .._fit.fitted import Method
from .._inputs.covariance_options import IV_KINDS, Errors
from .._inputs.panel.timeline import read_time_lag
from .._inputs.prepare import prepare
from .._inputs.weights.error_weights import Dependence
from .._inputs.weights.several import named_weights
from .._linalg.operator import Operator
from .base import fitting
from .families import ErrorModel
from .gs2sls_checks import HET_REFUSES, lags_among_yend, refusing
from .gs2sls_w_iv import listed_w_iv, read_further_w_iv
from .report import Display


class GS2SLS_Het(ErrorModel):
    """Spatial lag and error model under heteroskedasticity of unknown form.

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
        effects they are instrumented by their own past. The errors must not persist.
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

    @fitting
    @refusing(HET_REFUSES)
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
        if w is None:
            if m is None:
                raise ValueError(
                    "Pass the weights by name: w=..., or m=... for no lag of y."
                )
            if slx_lags:
                raise ValueError("slx_lags needs w; add lag_y=False for no lag of y.")
            # M stands in for the W that nothing is lagged by.
            w, m = m, None
            lag_y = False
        error_lag = options.flag("error_lag", error_lag)
        lag_y = options.flag("lag_y", lag_y)
        self.efficient = options.flag("efficient", efficient)
        if w_iv is not None and not (lag_y or slx_lags):
            raise ValueError(
                "w_iv instruments lags by W, so it needs w, and lag_y or slx_lags."
            )
        if read_time_lag(time_lag) == "system":
            raise ValueError(
                "time_lag='system' models z's equation, and here yend has none: q "
                "instruments it, whatever its past. Use time_lag=True."
            )
        named = named_weights(w, several=True)
        if len(named) > 1 and not lag_y:
            raise ValueError(
                "Several matrices each give a lag of y, and this model has none. Pass "
                "one w, or one m."
            )
        each_w_iv = listed_w_iv(w_iv, named)
        if isinstance(robust, str) and robust.lower() == "qml":
            raise ValueError(
                "robust='qml' repairs a likelihood that assumes normal errors, and IV "
                "assumes none. robust must be one of 'white', 'hac', 'cluster'."
            )
        errors = Errors.asked(robust or "white", IV_KINDS[1:], gwk, clusters)
        self.robust = errors.robust
        display = Display(
            spat_diag,
            spat_impacts,
            white_test,
            vm,
            latex,
            progress,
            name_ds,
            name_w,
            name_m,
        )
        prepared = prepare(
            {
                "y": (y, name_y),
                "x": (x, name_x),
                "yend": (yend, name_yend),
                "q": (q, name_q),
            },
            w,
            Dependence(m if error_lag else None, error_lag, False, each_w_iv[0]),
            ids=ids,
            constant=constant,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            regimes=regimes,
            z_in_x=True,
            errors=errors,
            absorb=absorb,
            time_lag=time_lag,
            several_w=True,
        )
        further_w_iv: tuple[Operator, ...] = ()
        if w_iv is not None and len(named) > 1:
            prepared, further_w_iv = read_further_w_iv(prepared, named, each_w_iv)
        self.name_m = name_m
        estimator = partial(
            heteroskedastic_gs2sls,
            lag=lag_y,
            w_lags=options.count("w_lags", w_lags, 1),
            lag_q=options.flag("lag_q", lag_q),
            step1c=options.flag("step1c", step1c),
            max_iter=options.count("max_iter", max_iter, 1),
            epsilon=options.positive("epsilon", epsilon),
            efficient=self.efficient,
            further_w_iv=further_w_iv,
        )
        prepared.notes.extend(lags_among_yend(prepared.data))
        title = _title(lag_y, error_lag, self.efficient)
        self._run(prepared, Method(title, estimator), display)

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
