"""Qu and Lee (2015), section 3.1: two-stage IV, and its best generalised form.

    y = rho W y + X beta + eps delta + (xi + P eps delta)               (3.2)

eps is z's residual on X2 = [1, x, q], and P projects on X2. Without z, these are
spatial 2SLS and its form with the best instruments.
Dense twin: `Model.two_stage` and `Model.best` in tests/dense/qu_lee.py.
"""

from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Columns, Data, join
from ..estimate import Stage
from ..iv import exogenous_to_lag, instrument_set
from ..lambda_moments import robust_forms
from .control_terms import Control, ControlEstimate, z_equation, z_strengths
from .filtered_iv import fit_controlled, lagged_instruments
from .implied import with_implied


def two_stage(data: Data, degree: int, w_lags: int) -> ControlEstimate:
    """The 2SIV estimator."""
    control = Control.of(data, degree if data.z.k else 0)
    forms = forms_for(data)
    # First stage: z on X2 by least squares, and any kappa from its residuals.
    stage = _first_stage(data, control, forms)
    # Second stage: IV on (3.2), with lags of X2 and z as instruments for Wy. Its
    # variance, in section 4.5, carries the first stage.
    instruments = lagged_instruments(data, _sources(data, stage, control), w_lags)
    fit = fit_controlled(data, stage, control, instruments, forms)[0]
    return with_implied(data, fit)


def best_two_stage(data: Data, degree: int, w_lags: int) -> ControlEstimate:
    """The feasible best G2SIV of Theorem 2."""
    # A consistent start gives rho for G = W (I - rho W)^-1, and the parts of Pi.
    start = two_stage(data, degree, w_lags)
    # The best instruments are X2, z, G X2 and G z.
    sources = _sources(data, start.stage, start.control)
    best = [sources, *_spilled(data, start, join([exogenous_to_lag(data), sources]))]
    # Generalised IV, weighted by the inverse of Pi.
    forms = forms_for(data) if data.error_lag else None
    fit = fit_controlled(data, start.stage, start.control, best, forms, start=start)[0]
    return with_implied(data, fit)


def forms_for(data: Data) -> QuadraticForms | None:
    """The moments for lambda and kappa, if the model has either."""
    return robust_forms(data) if data.error_lag or data.z_lag else None


def _first_stage(
    data: Data, control: Control, forms: QuadraticForms | None
) -> Stage | None:
    if not data.z.k:
        return None
    equation = z_equation(data, control)
    if data.z_with_past and data.needs_predetermined:
        equation = equation.instrumented(instrument_set([data.included], data))
    if forms is not None and data.z_lag:
        equation = equation.with_gm_kappa(data, forms)
    return Stage(equation, equation.table(data), z_strengths(data, equation))


def _sources(data: Data, stage: Stage | None, control: Control) -> Columns:
    """What is lagged besides x: q, z, its own terms and the control's higher powers."""
    if stage is None:
        return data.excluded
    higher = slice(data.z.k, data.z.k * control.degree)
    powers = control.columns(stage.equation).take(higher)
    return join([data.excluded, data.split(data.z), data.wz, data.z_columns, powers])


def _spilled(data: Data, start: ControlEstimate, base: Columns) -> list[Columns]:
    """The parts of the mean of the filtered regressors, given x and z."""
    # Any rho gives valid instruments; one past the edge gives useless ones.
    spillover = start.spillover(data).inside()
    lam = data.m.inside(start.lam)
    base = base.take(base.varies)
    lags = []
    if data.error_lag or data.z_lag:
        lags = base.lags(data.m, 1, "M")
        if data.m is not data.w and start.stage is not None:
            # The control terms reach y through the filter's inverse.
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
