"""This module writes the blocks that surround spreg's coefficient table."""

import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd

from .._base.coefficients import number, z_table
from .._base.thresholds import thresholds
from .._base.typing import Array
from .._data.data import Data
from .._data.panel import WITHOUT_LAGS
from .._diagnostics.instruments import WEAK
from .._diagnostics.record import listed
from .._diagnostics.unobserved_factors import RotationTest
from .._estimators.estimate import Estimate, Implied
from .._estimators.iv import Strength
from .._estimators.process import persistence
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest
from .._inputs.weights.recipe import minmax_norm
from .._intervals.from_x import interval_from_x
from .._linalg.operator import Operator
from .._linalg.traces import probe_count
from .adapter import WIDTH, aligned, headings, one_line, row_cells

_RANGE_UP_TO = 1_000
_MOST = 30


def wrapped(text: str, indent: int) -> str:
    """Wrap text to the summary's width, and indent every line after the first."""
    return textwrap.fill(
        text,
        WIDTH,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def paragraph(text: str) -> str:
    """Return the text as a wrapped paragraph with its line break, or "" if empty."""
    return wrapped(text, indent=2) + "\n" if text else ""


def listing(label: str, names: Iterable[str]) -> str:
    """Return a labelled paragraph that lists the names, or "" if there are none."""
    names = list(names)
    rest = f" and {len(names) - _MOST} more" if len(names) > _MOST else ""
    return paragraph(f"{label}: {', '.join(names[:_MOST])}{rest}") if names else ""


def statistics(values: dict[str, float]) -> str:
    """Lay out the statistics two to a line, as in spreg's header."""
    cells = [
        f"{label:<{22 if j % 2 else 20}}:{number(value):>12}"
        for j, (label, value) in enumerate(values.items())
    ]
    return "".join(
        (" " * 16).join(cells[j : j + 2]) + "\n" for j in range(0, len(cells), 2)
    )


def _normalisation(w: Operator) -> str:
    """Say how the weights are normalised."""
    w, spectrum = w.unscaled, w.spectrum
    if abs((spectrum.common_row_sum or 0) - 1) < 1e-6:
        return "row-standardised"
    if (w.sparse.data == 1).all():
        return "binary, not normalised"
    if abs(minmax_norm(w.sparse) - 1) < 1e-9:
        return "minmax-normalised"
    if not 1 - 1e-4 <= spectrum.bound < 1.5:
        return "not normalised"
    if not thresholds().is_small(w.n):
        # The eigenvalue that would settle it can cost more than the fit.
        return f"spectral radius at most {spectrum.bound:.4g}"
    is_unit = abs(spectrum.end("LM") - 1) < 1e-6
    return "spectral-normalised" if is_unit else "not normalised"


def weights_line(role: str, w: Operator, coefficient: str, outside: bool) -> str:
    """State the normalisation of the weights, and the stable range of a coefficient.

    The range is exact where that is cheap, or where the estimate lies `outside` it.
    """
    if w.n <= _RANGE_UP_TO or outside:
        ends = "is ({:.5g}, {:.5g})".format(*w.spectrum.stable_range())
    else:
        ends = f"includes ({-1 / w.spectrum.bound:.5g}, {1 / w.spectrum.bound:.5g})"
    kind = _normalisation(w)
    return paragraph(f"{role}: {kind}; the stable range of {coefficient} {ends}")


def several_weights(data: Data, fit: Estimate) -> str:
    """State each matrix's normalisation, and how near their sum is to instability."""
    pairs = zip(data.w_names, data.ws, strict=True)
    text = "".join(paragraph(f"{name}: {_normalisation(w)}") for name, w in pairs)
    radius = fit.spillover(data).spectral_radius
    return (
        text + f"The spectral radius of the sum of the lags is at most {radius:.3f}\n"
    )


def observation_weights(data: Data) -> str:
    """Name any observation weights, with their range."""
    if data.weights is None:
        return ""
    return paragraph(
        f"Observation weights: {data.name_weights or 'unnamed'}, from "
        f"{data.weights.min():.4g} to {data.weights.max():.4g}"
    )


def _effects(data: Data) -> str:
    absorbed = data.absorbed
    sets = [] if absorbed is None else absorbed.levels
    names = [f"{each.name} ({len(each)})" for each in sets if each.name != WITHOUT_LAGS]
    if absorbed is None or not names:
        return ""
    beside = ""
    if data.common is not None:
        beside = ", and the common factors"
    elif absorbed.full is not absorbed.own:
        beside = " and their lags by M"
    set_aside = int((~data.in_use).sum())
    singletons = absorbed.singletons.sum() - set_aside
    return paragraph(
        f"Absorbed effects: {', '.join(names)}{beside}. They use "
        f"{absorbed.full.rank - set_aside} degrees of freedom"
        + (f"; singletons, which they fit exactly: {singletons}" if singletons else "")
    )


def _factors(fit: Estimate) -> str:
    if fit.common is None:
        return ""
    text = f"Common factors: {fit.common.count}"
    if fit.common.chosen:
        text += " (chosen by the eigenvalue ratio)"
    if fit.common.count:
        shares = " and ".join(f"{share:.0%}" for share in fit.common.shares)
        text += f", holding {shares} of the residual variance; see factors and loadings"
    return paragraph(text)


def _time_lags(data: Data, fit: Estimate) -> str:
    if data.past is None:
        return ""
    where = ", in the equations of y and of z" if data.past.system else ""
    text = paragraph(
        f"Time lags{where}: {len(data.past.periods)} periods are fitted after the "
        f"first. At most {persistence(data, fit):.3f} of a shock survives a period."
    )
    set_aside = data.past.n_without_lags
    if set_aside:
        text += paragraph(
            f"Rows with no previous period: {set_aside}. They serve only as neighbours "
            f"and as the next period's lags, which leaves {data.n - set_aside} in use."
        )
    return text


def panel(data: Data, fit: Estimate) -> str:
    """Describe any fixed effects, common factors and time lags."""
    return _effects(data) + _factors(fit) + _time_lags(data, fit)


def _approximation(text: str) -> str:
    """Return the paragraph that describes one approximation."""
    return paragraph(f"Approximation: {text}.")


def _stochastic(count: int | None = None) -> str:
    """Name the method that estimates traces, with its number of random vectors."""
    vectors = f" ({count} seeded vectors)" if count else ""
    return f"stochastic trace estimation{vectors}"


def approximations(data: Data, fit: Estimate) -> str:
    """Name each approximation that the fit used, with its accuracy."""
    texts = []
    if fit.ml is not None and fit.ml.accuracy.probes:
        accuracy = fit.ml.accuracy
        texts.append(
            "the log-determinant is a power series, with "
            f"{_stochastic(accuracy.probes)}. It moves the estimates by at most "
            f"{accuracy.bound:.3f} standard errors, and the log likelihood by about "
            f"{accuracy.noise:.2f}; logdet='exact' turns it off"
        )
    if fit.ml is not None and fit.ml.robust and fit.ml.robust.accuracy.probes:
        accuracy = fit.ml.robust.accuracy
        texts.append(
            f"the scores' correction uses {_stochastic(accuracy.probes)}. It moves the "
            f"estimates by at most {accuracy.bound:.3f} standard errors"
        )
    traces = (
        data.dynamic_effect_traces if data.lags_meet_effects else data.effect_traces
    )
    if fit.ml is not None and traces.probes:
        texts.append(
            f"the correction for the effects uses {_stochastic(traces.probes)}"
        )
    sandwich = fit.ml is not None and data.covariance.is_qml and data.error_lag
    if sandwich and (probes := probe_count(data.w, False)):
        texts.append(f"the sandwich has traces from {_stochastic(probes)}")
    squared = list(data.ws) if fit.gmm is not None else []
    if data.error_lag or data.z_lag:
        squared.append(data.m)
    if fit.iv is not None and not all(w.cost.forms_square for w in squared):
        texts.append(
            "the square of the weights is too large to form, so the variances of the "
            f"quadratic moments come from {_stochastic()}"
        )
    if fit.many_iv is not None and fit.many_iv.probes:
        texts.append(
            "the standard errors and the criterion use "
            f"{_stochastic(fit.many_iv.probes)}; exact_traces=True turns it off"
        )
    return "".join(map(_approximation, texts))


def degrees_of_freedom(names: Sequence[str], df: Array | None) -> str:
    """State the degrees of freedom of the t statistics, unless they are normal."""
    if df is None:
        return ""
    least, most = (f"{value:.1f}" for value in (df.min(), df.max()))
    count = least
    if least != most:
        count = f"{least} (for {names[int(df.argmin())]}) to {most}"
    return paragraph(f"P-values: Student's t, on {count} degrees of freedom; see df_t")


def z_terms(data: Data) -> str:
    """Name the terms in z that the coefficient table leaves out."""
    terms = data.z_terms
    products = terms.k - terms.n_spline_terms
    counts = {"spline terms in z": terms.n_spline_terms, "terms x times z": products}
    hidden = " and ".join(f"{count} {what}" for what, count in counts.items() if count)
    if not hidden:
        return ""
    return paragraph(f"Not shown, but in to_frame() and tested jointly: {hidden}")


def first_stages(fitted: Fitted) -> str:
    """Lay out the rows of each z's equation that y's equation lacks: q and kappa."""
    fit = fitted.estimate
    if fit.control is None or fit.stage is None:
        return ""
    table = fit.stage.table
    names, values, errors = table._with_kappa()
    df = table._df_with_kappa()
    regressors = set(fitted.data.exogenous.names)
    shown = [i for i, name in enumerate(names) if name not in regressors]
    lines = []
    for j, z in enumerate(table.name_z if shown else []):
        cells = z_table(values[:, j], errors[:, j], None if df is None else df[:, j])
        rows = [(names[i], row_cells(cells[i])) for i in shown[:_MOST]]
        lines += ["", f"FIRST STAGE: {one_line(z)} (first_stage has the other rows)"]
        lines += aligned([("Variable", headings(df is not None)), *rows])
    return "".join(f"{line}\n" for line in lines)


def moment_names(data: Data, implied: Implied) -> list[str]:
    """Name the moments of the structural error that the control terms imply."""
    return [*(f"{implied.kind}_{name}" for name in data.z.names), "sigma_v"]


def _with_error(value: float, error: float) -> str:
    return f"{number(value)} ({number(error)})"


def structural_error(data: Data, fit: Estimate) -> str:
    """List the moments of the structural error, with their standard errors."""
    if fit.control is None or fit.implied is None:
        return ""
    names = moment_names(data, fit.implied)
    cells = map(_with_error, fit.implied.values, fit.implied.std_err)
    label = "Structural error, filtered" if data.error_lag else "Structural error"
    return listing(label, map(" ".join, zip(names, cells, strict=True)))


def strength(rows: Sequence[Strength]) -> str:
    """List the first-stage F of each endogenous variable."""
    values = [f"{each.name} {each.f:.1f}" for each in rows]
    return listing(f"First-stage F (weak below {WEAK:g})", values)


def left_out(what: str, reason: str) -> str:
    """Say why the summary lacks something."""
    return paragraph(f"Left out, {what}: {reason}")


def _df_cell(test: HypothesisTest) -> str:
    """Return one number for a chi-squared test, and two for an F test."""
    if isinstance(test, RotationTest):
        return ""
    if test.df_resid is None:
        return str(test.df)
    return f"F({test.df}, {round(test.df_resid, 1):.15g})"


def tests(results: Sequence[HypothesisTest], failed: dict[str, str]) -> str:
    """Lay out the tests, and give each reason why some have no value."""
    if not results and not failed:
        return ""
    labels = [(one_line(test.name), _df_cell(test)) for test in results]
    width = max([52, *(len(name) + len(df) + 2 for name, df in labels)])
    lines = [f"{'TEST':<{width - 2}}DF{'VALUE':>16}{'PROB':>16}"]
    for (name, df), test in zip(labels, results, strict=True):
        label = name + df.rjust(width - len(name))
        lines.append(f"{label}{test.statistic:16.3f}{test.pvalue:16.4f}")
    reasons = "".join(
        left_out(listed([name for name in failed if failed[name] == reason]), reason)
        for reason in dict.fromkeys(failed.values())
    )
    return "\n".join(["", "DIAGNOSTICS", *lines, reasons])


def impacts(frame: pd.DataFrame, title: str) -> str:
    """Lay out the average impacts, with their standard errors in brackets."""
    if not len(frame):
        return ""
    rows = [("Variable", ["Direct", "Indirect", "Total"])]
    for name, *values in frame.itertuples(name=None):
        rows.append((name, list(map(_with_error, values[:3], values[3:6]))))
    lines = ["", f"{title} (standard errors in brackets)", *aligned(rows), ""]
    text = "\n".join(lines)
    if frame.attrs["probes"]:
        text += _approximation(
            f"traces from {_stochastic(frame.attrs['probes'])}, with an error of "
            f"{frame.attrs['approximation_error']:.1e} in the direct and indirect "
            f"impacts (at most {frame.attrs['bound']:.3f} standard errors); "
            "spat_impacts='exact' turns it off"
        )
    return text


def _two_intervals(fitted: Fitted, frame: pd.DataFrame) -> list[str]:
    """State the usual interval for rho and that from x, with what each assumes."""
    from_x = fitted.once(interval_from_x)
    if from_x.found is None:
        return [f"No interval for rho from x alone: {from_x.reason}"]
    ((name, pieces),) = from_x.found.intervals.items()
    usual = "{:.3f} to {:.3f}".format(*frame.loc[name, ["lower", "upper"]])
    ends = " and ".join(f"{low:.3f} to {high:.3f}" for low, high in pieces)
    if from_x.found.is_cut:
        ends += ", cut at the edge of the stable range"
    return [
        f"Usual 95% interval for rho: {usual}. It assumes the whole model.",
        f"From x alone: {ends or 'no stable rho'}. It assumes that x is exogenous, "
        "and that the model leaves out no spatial lag of x.",
    ]


def recommendation(fitted: Fitted, frame: pd.DataFrame) -> str:
    """Say what ``recommended()`` changed and why, or return "" for any other fit.

    `frame` is the model's table of coefficients, with their 95% intervals.
    """
    record = fitted.specification.recommendation
    if record is None:
        return ""
    lines = list(record.changes or ["No option was changed."])
    if fitted.has_rho:
        lines += _two_intervals(fitted, frame)
    return "\nRECOMMENDED FIT\n" + "".join(map(paragraph, lines))


def covariance(names: list[str], vm: Array) -> str:
    """Lay out the covariance matrix of the coefficients."""
    names = [one_line(name) for name in names]
    table = pd.DataFrame(vm, names, names).to_string(float_format="{:.6g}".format)
    return f"\nCOEFFICIENTS VARIANCE MATRIX\n{table}\n"
