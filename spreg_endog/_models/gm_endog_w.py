"""This module holds the class for Qu and Lee's IV and GMM estimators."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._base import options
from .._base.typing import Names
from .._estimators.control.qu_lee_gmm import optimal_gmm
from .._estimators.control.qu_lee_iv import best_two_stage, two_stage
from .._fit.family import Arguments, Family, Method, factors_beside_time_lags
from .._inputs.covariance_options import IV_KINDS, Errors
from .._inputs.prepare import Prepared, prepare
from .._inputs.weights.error_weights import Dependence
from .base import fitting
from .control_and_gs2sls import ALWAYS_LAGGED, ControlModel, title

_METHODS = {"2siv": two_stage, "g2siv": best_two_stage, "gmm": optimal_gmm}


def _read(given: Arguments) -> tuple[Prepared, Method]:
    method = options.choice("method", given["method"], tuple(_METHODS))
    corrected = method == "gmm" and given["gwk"] is not None
    prepared = prepare(
        given,
        Errors.asked(given, IV_KINDS, corrected=corrected),
        Dependence.asked(given["m"], given["error_lag"], given["z_lag"]),
        optional_z=True,
        several_w=True,
    )
    instruments = options.choice("instruments", given["instruments"], ("all", "x"))
    estimator = partial(
        _METHODS[method],
        degree=int(given["control_degree"]),
        w_lags=int(given["w_lags"]),
        lag_z=instruments == "all",
    )
    return prepared, Method(
        title(prepared.data, method.upper()),
        estimator,
        w_from_z=True,
        has_quadratic_moments=method == "gmm",
    )


MOMENTS = Family(
    "GM_Endog_W", "residual", _read, ALWAYS_LAGGED, factors_beside_time_lags
)


class GM_Endog_W(ControlModel):
    """Fit a spatial lag model whose weights depend on an endogenous z, by IV or GMM.

    The residual of z on [1, x, q] enters as a control term (Qu and Lee 2015).
    :class:`SpatialResults` lists the attributes.

    Parameters
    ----------
    {y}
    z : array_like, Series, DataFrame or None
        The endogenous variables behind W. None takes W as exogenous, which is the
        conventional model.
    {several_w}
    q : array_like, Series or DataFrame, optional
        Excluded instruments for z. Needed only with `z_in_x`.
    method : {"2siv", "g2siv", "gmm"}
        "2siv" is plain two-stage IV. "g2siv", the default, is generalised IV with
        the best instruments. "gmm" adds quadratic moments. It is the most precise if
        the errors are as the model says.
    z_in_x : bool
        Make z a regressor too.
    control_degree : int
        Degree of the control polynomial in each z's residual.
    w_lags : int
        Spatial lags of x, q and z among the instruments (of the first step, for
        "g2siv").
    {instruments}
    robust : {None, "white", "hac", "cluster"}
        Standard errors that allow for unequal variances; for dependence among
        nearby units too; or for any dependence within groups.
    {gwk}
    {m}
    {z_terms}
    {absorb}
    {time_lag}
    {factors}
    {shared}
    name_z, name_q : list of str, optional
        Labels for the columns of z and q.

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, dgp
    >>> s = dgp.endog_w(rho=0.2, corr=0.8, seed=0)
    >>> model = GM_Endog_W(s.y, s.x, s.z, s.w, method="gmm")
    >>> model.to_frame().loc["W_y", ["lower", "upper"]].round(2).tolist()
    [0.07, 0.23]
    >>> model.endogeneity_test().pvalue < 0.001
    True
    """

    _family = MOMENTS
    method: str

    @fitting
    def __init__(
        self,
        y: Any,
        x: Any,
        z: Any,
        w: Any,
        q: Any = None,
        *,
        method: str = "g2siv",
        z_in_x: bool = False,
        z_spline: int = 0,
        z_slopes: bool = False,
        control_degree: int = 1,
        w_lags: int = 1,
        instruments: str = "all",
        robust: str | None = None,
        gwk: Any = None,
        clusters: Any = None,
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
        name_q: Names = None,
        name_w: str | None = None,
        name_ds: str | None = None,
    ) -> None:
        self._fit_arguments(locals())

    def _details(self) -> str:
        kind = self._data.covariance.label
        carried = "; they carry the first stage" if self._data.z.k else ""
        return f"Standard errors: {kind}{carried}\n"
