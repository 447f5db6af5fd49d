"""This module holds the class for Qu and Lee's quasi-maximum likelihood estimator."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._base import options
from .._base.typing import Names
from .._estimators.control.qu_lee_ml import quasi_ml
from .._fit.family import Arguments, Family, Method
from .._inputs.covariance_options import LIKELIHOOD_KINDS, Errors
from .._inputs.prepare import Prepared, prepare
from .._inputs.weights.error_weights import Dependence
from .base import fitting
from .control_and_gs2sls import ControlModel, title


def _read(given: Arguments) -> tuple[Prepared, Method]:
    prepared = prepare(
        given,
        Errors.asked(given, LIKELIHOOD_KINDS, corrected=True),
        Dependence.asked(given["m"], given["error_lag"], given["z_lag"]),
        optional_z=True,
        several_w=True,
    )
    logdet = options.choice("logdet", given["logdet"], ("auto", "exact", "approx"))
    degree = int(given["control_degree"])
    return prepared, Method(
        title(prepared.data, "ML"),
        partial(quasi_ml, degree=degree, logdet=logdet),
        partial(quasi_ml, degree=0, logdet=logdet),
        w_from_z=True,
        has_quadratic_moments=True,
    )


LIKELIHOOD = Family("ML_Endog_W", "residual", _read)


class ML_Endog_W(ControlModel):
    """Fit a spatial lag model whose weights depend on an endogenous z, by likelihood.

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

    _family = LIKELIHOOD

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
        return self._likelihood_line()
