"""Qu and Lee's quasi-maximum likelihood estimator."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._base import options
from .._base.typing import Names
from .._estimators.control.qu_lee_ml import quasi_ml
from .._fit.fitted import Method
from .._inputs.covariance_options import LIKELIHOOD_KINDS, Errors
from .._inputs.panel.factor_grid import read_count
from .._inputs.prepare import prepare
from .._inputs.weights.error_weights import Dependence
from .._inputs.z_options import ZOptions
from .base import fitting
from .common_factors import around
from .families import ControlModel
from .report import Display


class ML_Endog_W(ControlModel):
    """Spatial lag model whose weights depend on an endogenous z, by likelihood.

    The likelihood is the joint one of y and z (Qu and Lee 2015). With `m`, the
    error and z may be spatially dependent too.
    :class:`SpatialResults` lists the attributes.

    Parameters
    ----------
    {y}
    z : array_like, Series, DataFrame or None
        The endogenous variables behind W. None takes W as exogenous, which is the
        conventional model.
    {several_w}
    q : array_like, Series or DataFrame, optional
        Excluded instruments for z. Needed only with `z_in_x`. Without them the
        fit cannot tell an endogenous W from a direct effect of z.
    z_in_x : bool
        Make z a regressor too.
    control_degree : int
        Degree of the control polynomial in each z's residual.
    {robust}
    {gwk}
    {logdet}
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
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(rho=0.2, corr=0.8, seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w)
    >>> round(model.rho, 2), model.delta.round(2)
    (0.15, array([0.81]))
    """

    @fitting
    def __init__(
        self,
        y: Any,
        x: Any,
        z: Any,
        w: Any,
        q: Any = None,
        *,
        z_in_x: bool = False,
        z_spline: int = 0,
        z_slopes: bool = False,
        control_degree: int = 1,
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
        name_q: Names = None,
        name_w: str | None = None,
        name_ds: str | None = None,
    ) -> None:
        errors = Errors.asked(robust, LIKELIHOOD_KINDS, gwk, clusters, corrected=True)
        self.robust = errors.robust
        display = Display(
            spat_diag, spat_impacts, white_test, vm, latex, progress, name_ds, name_w
        )
        dependence = Dependence.asked(m, error_lag, z_lag)
        n_factors = read_count(factors)
        prepared = prepare(
            {"y": (y, name_y), "x": (x, name_x), "z": (z, name_z), "q": (q, name_q)},
            w,
            dependence,
            ids=ids,
            constant=constant,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            regimes=regimes,
            z_in_x=z_in_x,
            errors=errors,
            z_terms=ZOptions.asked(z_spline, z_slopes),
            absorb=absorb,
            time_lag=time_lag,
            two_way=n_factors != 0,
            optional_z=True,
            several_w=True,
        )
        logdet = options.choice("logdet", logdet, ("auto", "exact", "approx"))
        degree = options.count("control_degree", control_degree, 1)
        method = Method(
            "SPATIAL LAG WITH ENDOGENOUS WEIGHTS (ML)",
            partial(quasi_ml, degree=degree, logdet=logdet),
            partial(quasi_ml, degree=0, logdet=logdet),
            w_from_z=True,
        )
        self._run(*around(prepared, method, n_factors), display)

    def _details(self) -> str:
        return self._likelihood_line()
