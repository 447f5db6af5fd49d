"""The summary of a fitted model: which blocks it has, and in what order."""

import html
from collections.abc import Callable, Sequence
from functools import cached_property, partial

from .._base import options
from .._report import summary
from .._report.adapter import spreg_summary
from .._report.advice import advise
from .._tables.coefficients import number
from .attributes import watched_method
from .diagnostics import FAILURES, Test, run_tests
from .results import SpatialResults


class Display:
    """The constructor's arguments that shape the summary alone."""

    def __init__(
        self,
        spat_diag: bool,
        spat_impacts: str | Sequence[str] | None,
        white_test: bool,
        vm: bool,
        latex: bool,
        progress: bool,
        name_ds: str | None,
        name_w: str | None,
        name_m: str | None = None,
    ) -> None:
        self.diagnostics = options.flag("spat_diag", spat_diag)
        several = isinstance(spat_impacts, list | tuple)
        asked = {
            options.choice(
                "spat_impacts", kind, ("full", "exact", "simple", "power", "all", None)
            )
            for kind in (
                spat_impacts if several and spat_impacts is not None else [spat_impacts]
            )
        } - {None}
        # spreg's kinds approximate what "full" computes.
        self.impacts = "exact" if "exact" in asked else "full" if asked else None
        self.white_test = options.flag("white_test", white_test)
        self.vm, self.latex = options.flag("vm", vm), options.flag("latex", latex)
        self.progress = options.flag("progress", progress)
        self.name_ds, self.name_w = str(name_ds or "unknown"), str(name_w or "unknown")
        self.label_m = f"M ({name_m})" if name_m else "M"


def _attempt(what: str, block: Callable[[], str]) -> str:
    try:
        return block()
    except FAILURES as error:
        return "\n" + summary.left_out(what, str(error) or type(error).__name__)


class Report(SpatialResults):
    _display: Display
    name_ds: str
    name_w: str
    warnings: list[str]

    def _details(self) -> str:
        """What the class adds under the coefficient table."""
        return ""

    def _caveat(self) -> str:
        """What the model cannot show."""
        return ""

    def _stages(self) -> str:
        return ""

    def _headline_tests(self) -> list[Test]:
        """Tests that cost nothing, shown even with the diagnostics off."""
        return []

    def _requested_tests(self) -> list[Test]:
        return [self._white_test] * self._display.white_test

    def _top(self) -> str:
        values, missing = {"Sigma-square": self.sig2}, ""
        if self._display.diagnostics and self._stable and self.rho is not None:
            try:
                values["Spatial Pseudo R-sq."] = self.pr2_e
            except FAILURES as error:
                missing = summary.left_out("the spatial pseudo R-squared", str(error))
        if self.logll is not None and self.aic is not None and self.schwarz is not None:
            values = {
                "Log likelihood": self.logll,
                "Akaike info criterion": self.aic,
            } | values
            values["Schwarz criterion"] = self.schwarz
        if self._display.diagnostics and self._data.exogenous.k > 1:
            values["Condition number"] = self.condition_number
        return summary.statistics(values) + missing

    def _weights(self) -> str:
        data, text = self._data, ""
        if self.rho is not None:
            name = "rho" if len(self._fit.theta) == 1 else "psi"
            text += summary.weights_line("W", data.w, name, not self._stable)
        if data.error_lag or data.z_lag:
            name = " and ".join(["lambda"] * data.error_lag + ["kappa"] * data.z_lag)
            outside = data.m.reach(self._fit.lam) >= 1
            text += summary.weights_line(self._display.label_m, data.m, name, outside)
        return text + f"Rows were matched to W {self._prepared.units.matched}\n"

    def _instruments(self) -> str:
        fit, known = self._fit, set(self._data.exogenous.names)
        names: tuple[str, ...] = ()
        dropped = (
            fit.stage.equation.redundant if fit.stage and self._joint_with.size else ()
        )
        if fit.iv is not None:
            names, dropped = fit.iv.instruments.names, fit.iv.instruments.dropped
        text = summary.listing("Instruments", [v for v in names if v not in known])
        return text + summary.listing("Redundant instruments, dropped", dropped)

    def _diagnostics(self) -> str:
        shown = (
            self._every_test()
            if self._display.diagnostics
            else self._headline_tests() + self._requested_tests()
        )
        advice = partial(advise, self._data, self._fit)
        return summary.tests(*run_tests(shown), advice)

    def _impacts(self, horizon: str = "short") -> str:
        if self._display.impacts is None or (self.rho is None and not self.slx_lags):
            return ""
        exact = self._display.impacts == "exact"
        table = self.impacts(method="exact" if exact else "auto", horizon=horizon)
        return summary.impacts(table, f"{horizon.upper()}-RUN " * bool(self._data.past))

    @cached_property
    @watched_method
    def summary(self) -> str:
        """The report, in spreg's layout. It is written when first read."""
        end = "".join(summary.paragraph(text) for text in self.warnings)
        end += (
            _attempt("the stable range", self._weights)
            + self._details()
            + self._caveat()
        )
        end += summary.panel(self._data, self._fit)
        end += summary.approximations(self._data, self._fit) + self._instruments()
        end += self._stages() + summary.strength(self._fit.strength)
        end += self._diagnostics() + _attempt("impacts", self._impacts)
        if self._data.past is not None:
            end += _attempt("long-run impacts", partial(self._impacts, "long"))
        if self._display.vm:
            end += summary.covariance(self.name_x, self.vm)
        df = self._data.df(self.k)
        return spreg_summary(self, df, self._top(), end, self._display.latex)

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format=number)
        head = f"{type(self).__name__} of {self.name_y}, n = {self.n}"
        return "\n".join([head, table, *self.warnings])

    def _repr_html_(self) -> str:
        head = html.escape(f"{type(self).__name__} of {self.name_y}, n = {self.n}")
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in self.warnings)
        return (
            f"<p><b>{head}</b></p>{self.to_frame().to_html(float_format=number)}{notes}"
        )
