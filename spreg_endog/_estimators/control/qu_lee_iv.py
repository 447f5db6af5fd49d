"""This module has the IV estimators of Qu and Lee (2015), section 3.1.

    y = rho W y + X beta + eps delta + (xi + P eps delta)               (3.2)

eps is the residual of z on X2 = [1, x, q], and P projects on X2. 2SIV is two-stage IV
on this equation, and G2SIV is its best generalised form. Without z, they are spatial
2SLS and its form with the best instruments.

Dense twin: `Model.two_stage` and `Model.best` in tests/dense/qu_lee.py.
"""

from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Columns, Data, join
from ..estimate import Estimate, Stage
from ..iv import exogenous_to_lag, instrument_set
from ..lambda_moments import robust_forms
from .control_terms import Control, z_equation, z_strengths
from .filtered_iv import fit_controlled, lagged_instruments, own_terms
from .implied import with_implied


def two_stage(data: Data, degree: int, w_lags: int, lag_z: bool = True) -> Estimate:
    """Return the 2SIV estimate.

    `degree` is that of the control polynomial. The instruments have `w_lags` lags.
    Without `lag_z`, they include no lags of z.
    """
    control = Control.of(data, degree if data.z.k else 0)
    forms = forms_for(data)
    # First stage: z on X2 by least squares, and any kappa from its residuals.
    stage = _first_stage(data, control, forms)
    # Second stage: IV on (3.2), with lags of X2 and z as instruments for Wy. Its
    # variance, in section 4.5, carries the first stage.
    to_lag = _columns_to_lag(data, stage, control) if lag_z else data.excluded
    instruments = lagged_instruments(data, to_lag, w_lags)
    if not lag_z:
        instruments += own_terms(data, stage, control)
    fit = fit_controlled(data, stage, control, instruments, forms)[0]
    return with_implied(data, fit)


def best_two_stage(
    data: Data, degree: int, w_lags: int, lag_z: bool = True
) -> Estimate:
    """Return the feasible best G2SIV estimate of Theorem 2."""
    # A consistent start gives rho for G = W (I - rho W)^-1, and the parts of Pi.
    start = two_stage(data, degree, w_lags, lag_z)
    assert start.control is not None
    # The best instruments are X2, z, G X2 and G z.
    stage, control = start.stage, start.control
    to_lag = _columns_to_lag(data, stage, control) if lag_z else data.excluded
    base = join([exogenous_to_lag(data), to_lag])
    best = [to_lag, *_best_instruments(data, start, base, lag_z)]
    if not lag_z:
        best += own_terms(data, stage, control)
    # Generalised IV, weighted by the inverse of Pi.
    forms = forms_for(data) if data.error_lag else None
    fit = fit_controlled(data, stage, control, best, forms, start=start)[0]
    return with_implied(data, fit)


def forms_for(data: Data) -> QuadraticForms | None:
    """Return the quadratic forms for lambda and kappa, if the model has either."""
    return robust_forms(data) if data.error_lag or data.z_lag else None


def _first_stage(
    data: Data, control: Control, forms: QuadraticForms | None
) -> Stage | None:
    """Fit z's equation and any kappa. The result is None if there is no z."""
    if not data.z.k:
        return None
    equation = z_equation(data, control)
    if data.n_time_lagged_z and data.needs_predetermined:
        equation = equation.instrumented(instrument_set([data.included], data))
    if forms is not None and data.z_lag:
        equation = equation.with_gm_kappa(data, forms)
    return Stage(equation, equation.table(data), z_strengths(data, equation))


def _columns_to_lag(data: Data, stage: Stage | None, control: Control) -> Columns:
    """Return the columns, other than x, that are instruments along with their lags.

    They are q, z, the other regressors made from z, and the control's higher powers.
    """
    if stage is None:
        return data.excluded
    higher = slice(data.z.k, data.z.k * control.degree)
    powers = control.columns(stage.equation).take(higher)
    return join([data.excluded, data.split(data.z), data.wz, data.z_columns, powers])


def _best_instruments(
    data: Data, start: Estimate, base: Columns, lag_z: bool
) -> list[Columns]:
    """Return the best instruments, which give the mean of the filtered regressors.

    They are (I - lambda M) G times `base`, with G = W S^-1 at the `start`. With spatial
    dependence, M times `base` is added.
    """
    # Any rho gives valid instruments; one past the edge gives useless ones.
    spillover = start.spillover(data).inside()
    lam = data.m.inside(start.lam)
    base = base.take(base.varies_under(data.scale))
    lags = []
    if data.error_lag or data.z_lag:
        lags = base.lags(data.m, 1, "M")
        if lag_z and data.m is not data.w and start.stage is not None:
            # The control terms affect y through the filter's inverse.
            mean = data.m.solver(lam).solve(start.control_terms() @ start.delta)
            base = join([base, Columns(mean[:, None], ("controls",))])
    spilled = spillover.slopes(spillover.solver(rough=True).solve(base.values))
    for w_name, values in zip(data.w_names, spilled, strict=True):
        letter = "G" if w_name == "W" else f"G_{w_name}"
        names = tuple(f"{letter}_{name}" for name in base.names)
        # The effects stay in, so that `instrument_set` can judge the rounding error.
        filtered = values - lam * data.m.lag(values) if lam else values
        lags.append(Columns(filtered, names))
    return lags
