"""Warnings of a z that the control function cannot stand in for."""

from .._base.notes import Note
from .._inference import z_past
from .._inference.fitted import Fitted
from .._inference.wald import NotApplicableError
from .._inference.z_outcome import echoes_of_y
from ..exceptions import SpecificationWarning

# For each of a z's two tests, so that about one sound fit in a hundred warns.
PAST_LEVEL = 0.005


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


def with_a_past(fitted: Fitted) -> list[Note]:
    data = fitted.data
    if data.past is None:
        return []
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
        "impacts may be badly biased, whatever their standard errors. A fit without "
        "time_lag, clustered by unit, does not need this."
    )
    return [
        (
            SpecificationWarning,
            f"{name} depends on {' and on '.join(on)}. {consequence}",
        )
        for name, on in found.items()
    ]
