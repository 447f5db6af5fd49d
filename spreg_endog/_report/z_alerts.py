"""Warnings of a z that the control function cannot stand in for."""

from .._base.notes import Note
from .._diagnostics import lagged_z as z_past
from .._diagnostics.curvature import share_of_wy_from_z
from .._diagnostics.z_from_y import echoes_of_y
from .._estimators.control.control_terms import ControlEstimate
from .._estimators.control.lin_song import CopulaEstimate
from .._fit.fitted import Fitted
from .._hypotheses.wald import NotApplicableError
from ..exceptions import IdentificationWarning, SpecificationWarning

# For each of a z's two tests, so that about one sound fit in a hundred warns.
PAST_LEVEL = 0.005
# The R-squared of Wy on a smooth function of z, past which little else identifies rho.
NEARLY_A_FUNCTION = 0.8


def made_from_y(fitted: Fitted) -> list[Note]:
    name_y = fitted.data.name_y
    notes: list[Note] = []
    for echo in echoes_of_y(fitted):
        subject = f"The variable that built {echo.name}" if echo.built_w else echo.name
        text = (
            f"{subject} is, or is nearly, a monotone function of the outcome {name_y}: "
            f"net of x and any effects, they correlate {echo.correlation:.3f}. If it "
            f"is made from {name_y}, as income is from log income, the estimates are "
            "badly biased. A control cannot repair that: it takes z to be settled "
            "before y, and this z holds y's whole error and its spillovers. Build W "
            "from an earlier period's z, with economic_weights(..., "
            "over_time='previous'), and keep the present z out of the model: pass "
            "z=None to ML_Endog_W or GM_Endog_W."
        )
        notes.append((SpecificationWarning, text))
    return notes


def wy_from_z(fitted: Fitted) -> list[Note]:
    data, fit = fitted.data, fitted.estimate
    if not isinstance(fit, ControlEstimate) or not data.z.k or data.z_terms.splines:
        return []
    where = " in ML_Endog_W" if isinstance(fit, CopulaEstimate) else ""
    notes: list[Note] = []
    for name, share in zip(data.wy.names, share_of_wy_from_z(data), strict=True):
        if share > NEARLY_A_FUNCTION:
            text = (
                f"{name} is nearly a function of {', '.join(data.z.names)} (R-squared "
                f"{share:.2f}), as it is when W links every pair by z. "
                f"{fitted.lag_coefficient} then rests on the functional form: any "
                "curve in z's own effect passes for a spillover. Try "
                f"z_spline=4{where}, or link only neighbours."
            )
            notes.append((IdentificationWarning, text))
    return notes


def with_a_past(fitted: Fitted) -> list[Note]:
    data = fitted.data
    if data.past is None or data.past.system:
        return []
    where = " in ML_Endog_W" if isinstance(fitted.estimate, CopulaEstimate) else ""
    found: dict[str, list[str]] = {}
    for test, what in (
        (z_past.on_its_own_past, "its own past"),
        (z_past.on_past_of_y, f"past values of {data.name_y}"),
    ):
        try:
            results = test(data, fitted.estimate, fitted.panel)
        except NotApplicableError:
            continue
        for name, result in results.items():
            if result.pvalue < PAST_LEVEL:
                found.setdefault(name, []).append(f"{what} (p = {result.pvalue:.1g})")
    consequence = (
        "time_lag=True takes z to have no past. That past stays in the control term, "
        f"so the coefficients on last period's {data.name_y} and the long-run "
        "impacts may be badly biased, whatever their standard errors. Use "
        f"time_lag='system'{where}, which models z's past with y's."
    )
    return [
        (
            SpecificationWarning,
            f"{name} depends on {' and on '.join(on)}. {consequence}",
        )
        for name, on in found.items()
    ]
