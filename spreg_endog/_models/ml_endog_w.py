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
from .._inputs.weights.read_weights import named_weights
from .base import fitting
from .control_and_gs2sls import ControlModel, title


def _conflict(given: Arguments) -> str:
    """Return the reason why the values of some options cannot go together, or ""."""
    lag_y = options.flag("lag_y", given["lag_y"])
    if lag_y or len(named_weights(given["w"], several=True)) == 1:
        return ""
    return (
        "Several matrices each give a lag of y, and with lag_y=False there is none. "
        "Pass one w, and the error's weights as m if they differ."
    )


def _read(given: Arguments) -> tuple[Prepared, Method]:
    """Check the arguments, and return the data and the way to fit them."""
    lag_y = options.flag("lag_y", given["lag_y"])
    dependence = Dependence.asked(given["m"], given["error_lag"], given["z_lag"])
    if not lag_y and given["m"] is None:
        # M is then W, which may depend on z, and so cannot describe z's dependence.
        dependence = Dependence(None, bool(given["error_lag"]), z_lag=False)
    prepared = prepare(
        given,
        Errors.asked(given, LIKELIHOOD_KINDS, corrected=True),
        dependence,
        optional_z=True,
        several_w=True,
    )
    logdet = options.choice("logdet", given["logdet"], ("auto", "exact", "approx"))
    estimator = partial(quasi_ml, logdet=logdet, lag_y=lag_y)
    return prepared, Method(
        title(prepared.data, "ML", lag_y),
        partial(estimator, degree=int(given["control_degree"])),
        partial(estimator, degree=0),
        w_from_z=True,
        has_quadratic_moments=True,
    )


LIKELIHOOD = Family("ML_Endog_W", "residual", _read, conflict=_conflict)


class ML_Endog_W(ControlModel):
    """Fit a spatial lag model whose weights depend on an endogenous z, by likelihood.

    The likelihood is the joint one of y and z (Qu and Lee 2015). With `m`, the
    error and z may be spatially dependent too. With ``lag_y=False`` it is the spatial
    error model.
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
    lag_y : bool
        False leaves Wy out, so `rho` is None. That gives the spatial error model or,
        with `slx_lags`, the Durbin error model. M is then `w` unless `m` is given, and
        only with `m` does z's residual get a spatial lag. With ``error_lag=False`` too,
        the model is a linear regression.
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
    >>> model.refit(lag_y=False).name_x
    ['CONSTANT', 'x', 'control_z', 'lambda']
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
        lag_y: bool = True,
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
