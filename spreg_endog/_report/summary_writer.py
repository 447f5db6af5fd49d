"""This module decides which blocks the summary of a model has, and in what order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import options
from .._diagnostics.catalogue import Findings, remarks_on
from .._diagnostics.record import FAILURES, reason_of
from .._fit.family import Arguments
from .._fit.fitted import Fitted
from .._impacts.impact_frames import average
from . import summary_blocks as blocks
from .adapter import spreg_summary
from .next_steps import next_steps

_IMPACT_KINDS = ("full", "exact", "simple", "power", "all", None)


def _impacts_method(spat_impacts: str | Sequence[str] | None) -> str | None:
    """Return the `method` of the summary's impacts, or None to leave them out."""
    kinds = spat_impacts if isinstance(spat_impacts, list | tuple) else [spat_impacts]
    asked = {options.choice("spat_impacts", kind, _IMPACT_KINDS) for kind in kinds}
    if "exact" in asked:
        return "exact"
    # spreg's kinds approximate what "full" computes.
    return "auto" if asked - {None} else None


class Display:
    """This holds the constructor's arguments that shape the summary alone."""

    def __init__(self, given: Arguments) -> None:
        self.diagnostics = options.flag("spat_diag", given["spat_diag"])
        self.impacts = _impacts_method(given["spat_impacts"])
        options.flag("white_test", given["white_test"])
        self.vm = options.flag("vm", given["vm"])
        self.latex = options.flag("latex", given["latex"])
        self.progress = options.flag("progress", given["progress"])
        self.name_ds = str(given["name_ds"] or "unknown")
        self.name_w = str(given["name_w"] or "unknown")
        self.label_m = f"M ({given['name_m']})" if given.get("name_m") else "M"


@dataclass(frozen=True)
class SummaryWriter:
    """This puts the blocks of `summary_blocks.py` around spreg's coefficient table."""

    model: Any
    fitted: Fitted
    display: Display

    def write(self, warnings: Sequence[str], details: str) -> str:
        """Return the whole report. `details` is what the model's class adds to it."""
        model = self.model
        data, fit = self.fitted.data, self.fitted.estimate
        findings = Findings.of(
            self.fitted, lambda v: self.display.diagnostics or v.is_free(self.fitted)
        )
        prepared, selection = self.fitted.prepared, self.fitted.selection
        dropped = np.array(prepared.name_x, object)[~prepared.kept_x]
        try:
            weights = self._weights()
        except FAILURES as error:
            weights = blocks.left_out("the stable range", reason_of(error))
        parts = [
            weights,
            blocks.paragraph(selection.description if selection else ""),
            blocks.observation_weights(data),
            details,
            blocks.z_terms(data),
            blocks.degrees_of_freedom(model.name_x, fit.df),
            *map(blocks.paragraph, remarks_on(self.fitted)),
            blocks.panel(data, fit),
            blocks.listing("Left out of x, as the other columns imply it", dropped),
            blocks.approximations(data, fit),
            self._instruments(),
            blocks.strength(fit.strength),
            blocks.structural_error(data, fit),
            blocks.first_stages(self.fitted),
            blocks.tests(findings.tests, findings.left_out),
            self._impacts(),
        ]
        if self.display.vm:
            parts.append(blocks.covariance(model.name_x, model.vm))
        parts.append(blocks.recommendation(self.fitted, model.to_frame()))
        if warnings:
            parts += ["\nWARNINGS\n", *map(blocks.paragraph, warnings)]
        if self.display.diagnostics:
            parts.append(next_steps(findings))
        return spreg_summary(
            model, data.df(model.k), self._top(), "".join(parts), self.display.latex
        )

    def _top(self) -> str:
        """Lay out the statistics between spreg's header and its table."""
        model = self.model
        values: dict[str, float | None] = {
            "Log likelihood": model.logll,
            "Akaike info criterion": model.aic,
            "Sigma-square": model.sig2,
        }
        missing = ""
        if self.display.diagnostics and self.fitted.is_stable and self.fitted.has_rho:
            try:
                values["Spatial Pseudo R-sq."] = model.pr2_e
            except FAILURES as error:
                missing = blocks.left_out("the spatial pseudo R-squared", str(error))
        values["Schwarz criterion"] = model.schwarz
        if self.display.diagnostics and self.fitted.data.exogenous.k > 1:
            values["Condition number"] = model.condition_number
        known = {label: value for label, value in values.items() if value is not None}
        return blocks.statistics(known) + missing

    def _weights(self) -> str:
        """Describe the weights, and how the rows were matched to them."""
        data, fit = self.fitted.data, self.fitted.estimate
        text = ""
        if self.fitted.has_rho and data.further_w:
            text += blocks.several_weights(data, fit)
        elif self.fitted.has_rho:
            name = self.fitted.lag_coefficient
            text += blocks.weights_line("W", data.w, name, not self.fitted.is_stable)
        filters = {"lambda": data.error_lag, "kappa": data.z_lag}
        if any(filters.values()):
            name = " and ".join(name for name, is_on in filters.items() if is_on)
            outside = data.m.spectral_radius(fit.lam) >= 1
            text += blocks.weights_line(self.display.label_m, data.m, name, outside)
        return text + f"Rows were matched to W {self.fitted.prepared.units.matched}\n"

    def _instruments(self) -> str:
        fit = self.fitted.estimate
        used: Sequence[str] = ()
        dropped: Sequence[str] = ()
        if fit.iv is not None:
            used = fit.iv.instruments.names
            dropped = fit.iv.instruments.dropped
        elif fit.stage is not None and self.fitted.joint_with.size:
            dropped = fit.stage.equation.redundant
        regressors = set(self.fitted.names)
        text = blocks.listing("Instruments", [v for v in used if v not in regressors])
        return text + blocks.listing("Redundant instruments, dropped", dropped)

    def _impacts(self) -> str:
        """Lay out the impacts, with time lags in the short and in the long run."""
        data = self.fitted.data
        if self.display.impacts is None or not (self.fitted.has_rho or data.slx_lags):
            return ""
        titles = {"short": "SHORT-RUN IMPACTS", "long": "LONG-RUN IMPACTS"}
        if not self.fitted.is_dynamic:
            titles = {"short": "IMPACTS"}
        text = note = ""
        for horizon, title in titles.items():
            try:
                table = average(self.fitted, None, self.display.impacts, horizon)
            except FAILURES as error:
                text += "\n" + blocks.left_out(title.lower(), reason_of(error))
            else:
                text += blocks.impacts(table, title)
                # The note of the long run repeats that of the short run.
                note = table.attrs["note"] if len(table) else ""
        return text + blocks.paragraph(note)
