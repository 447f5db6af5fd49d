"""This module reads a fitted model for a comparison.

It reads this package's models itself, and passes spreg's to `spreg_fits`.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._base.typing import Array
from ..._data.data import Data
from ..._data.panel import WITHOUT_LAGS
from ..._fit.fitted import Fitted
from .fit_record import (
    STANDARD_ERRORS,
    ComparedFit,
    Likelihood,
    StandardErrors,
    Term,
    given_name_w,
)
from .spreg_fits import read_spreg_fit, spreg_coefficients


def is_ours(model: Any) -> bool:
    """Tell whether the model was fitted by this package."""
    return isinstance(getattr(model, "_fitted", None), Fitted)


def coefficients_of(model: Any, level: float = 0.95) -> pd.DataFrame:
    """Return the coefficient table of one of this package's models or of spreg's."""
    if hasattr(model, "betas") and hasattr(model, "to_frame"):
        return model.to_frame(level)
    return spreg_coefficients(model, level)


def effects_of(data: Data) -> list[str]:
    """Return the names of a fit's absorbed fixed effects."""
    levels = data.absorbed.levels if data.absorbed else []
    return [str(each.name) for each in levels if each.name != WITHOUT_LAGS]


def estimator_of(fitted: Fitted) -> str:
    """Name a fit's estimator: the method in its title, and any kind of control."""
    method = fitted.method.title.rpartition("(")[2].removesuffix(")")
    method = method.replace("BIAS-CORRECTED", "bias-corrected")
    if not fitted.estimate.delta.size:
        return method
    is_copula = fitted.family.control == "copula"
    return f"{'copula' if is_copula else 'control-function'} {method}"


def standard_errors_of(model: Any) -> str:
    """Name, in a few words, the standard errors of one of this package's models."""
    fitted: Fitted = model._fitted
    covariance = fitted.data.covariance
    kind = covariance.label
    if any(covariance.cluster_names):
        names = " and ".join(v or "an unnamed column" for v in covariance.cluster_names)
        kind = kind.replace("clustered,", f"clustered by {names},")
    if covariance.independent:
        kind = STANDARD_ERRORS[covariance.name].phrase
    variant = getattr(model, "se", None)
    if variant == "paper":
        kind += ", as in the paper"
    elif variant == "adjusted":
        kind += ", adjusted for many instruments"
    if fitted.estimate.df is not None:
        kind += ", with Student's t"
    return kind


def sample_notes(fitted: Fitted) -> list[str]:
    """Return the notes on a fit's observation weights and dropped rows.

    In each note, {models} stands for the column's heading.
    """
    notes = []
    if fitted.data.weights is not None:
        name = fitted.data.name_weights or "observation weights"
        notes.append(f"In {{models}}, the rows are weighted by {name}.")
    if fitted.selection is not None and fitted.selection.description:
        notes.append(f"Sample of {{models}}. {fitted.selection.description}")
    return notes


def _sums_of_squares(columns: Array) -> tuple[float, ...]:
    """Return the columns' sorted sums of squares.

    They tell two sets of columns apart, in any order of the rows or the columns.
    """
    return tuple(np.sort(np.einsum("ij,ij->j", columns, columns)))


def _likelihood(fitted: Fitted, logll: float) -> Likelihood:
    """Return the log-likelihood, with the variables whose density it is."""
    data = fitted.data
    z = fitted.joint_with
    z_in_order = z[:, np.argsort(z.sum(axis=0))]
    variables = data.within(np.column_stack([data.y, data.scale(z_in_order)]))
    excluded: tuple[float, ...] = ()
    included: tuple[float, ...] = ()
    if z.size:
        excluded = _sums_of_squares(data.excluded.values)
        included = (*_sums_of_squares(data.included.values), float(data.z_lag))
    assert fitted.estimate.ml is not None
    return Likelihood(
        logll,
        fitted.n_params,
        variables,
        excluded=excluded,
        included=included,
        noise=fitted.estimate.ml.accuracy.noise,
    )


def _kinds_of_terms(fitted: Fitted) -> dict[str, Term]:
    """Return the kind of each coefficient, by name."""
    data = fitted.data
    blocks = fitted.estimate.blocks
    kinds = np.full(len(blocks.names), Term.REGRESSOR)
    lag_places = data.effects()[1][:, :, 1:]
    kinds[lag_places[lag_places >= 0]] = Term.LAG_OF_X
    kinds[data.time_places] = Term.TIME_LAG
    kinds[blocks.controls] = Term.CONTROL
    kinds[blocks.psi] = Term.SPILLOVER
    kinds[blocks.lam] = Term.ERROR
    return dict(zip(fitted.names, map(Term, kinds), strict=True))


def _describe_weights(fitted: Fitted) -> str:
    """Describe weights that have no name, by how they were built or by their links."""
    data = fitted.data
    if data.further_w:
        return ", ".join(data.w_names)
    recipe = fitted.prepared.built_by[0]
    if recipe is not None:
        text = "economic" if recipe.k is None else f"{recipe.k} nearest, economic"
        if recipe.history is not None:
            text += ", mean z" if recipe.history.donor is None else ", earlier z"
        return text
    matrix = data.w.matrix
    links = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    return f"{round(links / data.n, 1):g} neighbours"


def _standard_errors_word(fitted: Fitted) -> str:
    """Name the kind of standard errors briefly enough for a cell."""
    covariance = fitted.data.covariance
    if covariance.has_kernel and covariance.clusters:
        return "HAC, clustered"
    if len(covariance.clusters) == 2:
        return "two-way clustered"
    return STANDARD_ERRORS[covariance.name].word


def _within_r2(model: Any) -> float:
    """Return the squared correlation of y and its fit, net of the fixed effects.

    Under observation weights the correlation is weighted too.
    """
    data = model._fitted.data
    if not effects_of(data):
        return np.nan
    y, fit = data.net_of_effects(data.scale(np.hstack([model.y, model.predy]))).T
    # Removing the effects has already removed the weighted means.
    with np.errstate(all="ignore"):
        return float((y @ fit) ** 2 / ((y @ y) * (fit @ fit)))


def read_fit(model: Any, level: float = 0.95) -> ComparedFit:
    """Describe a fitted model, of this package or of spreg, for a comparison."""
    coefficients = coefficients_of(model, level)
    if not is_ours(model):
        return read_spreg_fit(model, coefficients)
    fitted: Fitted = model._fitted
    likelihood = None
    reason = ""
    if fitted.logll is not None:
        likelihood = _likelihood(fitted, fitted.logll)
    elif fitted.estimate.ml is not None:
        is_robust = fitted.data.covariance.allows_unequal_variances
        purpose = "to hold under robust errors" if is_robust else "for the effects"
        reason = (
            f"the likelihood's scores were corrected {purpose}, so the estimate is not "
            "at its peak"
        )
    common = fitted.estimate.common
    timeline = fitted.prepared.timeline
    panel = {}
    if timeline is not None:
        panel = {"unit": timeline.units, "period": timeline.periods}
    return ComparedFit(
        coefficients=coefficients,
        n=model.n,
        terms=_kinds_of_terms(fitted),
        regressors=(*fitted.data.x.names, *fitted.data.z.names),
        name_y=model.name_y,
        estimator=estimator_of(fitted),
        weights=given_name_w(model) or _describe_weights(fitted),
        effects=effects_of(fitted.data),
        standard_errors=StandardErrors(
            standard_errors_of(model), _standard_errors_word(fitted)
        ),
        pseudo_r2=model.pr2,
        within_r2=_within_r2(model),
        likelihood=likelihood,
        no_likelihood=reason,
        factors=0 if common is None else common.count,
        first_stage_f={each.name: each.f for each in fitted.estimate.strength},
        fault=fitted.fault,
        remarks=tuple(sample_notes(fitted)),
        has_formula=fitted.design is not None,
        units=len(panel["unit"]) if panel else np.nan,
        periods=len(panel["period"]) if panel else np.nan,
        panel_names={kind: str(labels.name) for kind, labels in panel.items()},
    )
