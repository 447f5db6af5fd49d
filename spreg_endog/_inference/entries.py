"""What a comparison needs to know of one fitted model, this package's or spreg's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._data.data import Data
from .._data.panel import WITHOUT_LAGS
from .._tables.coefficients import coefficient_frame, unique_names
from .fitted import Fitted

_EQUAL_VARIANCES = "classical (equal variances)"
_KINDS = {
    None: _EQUAL_VARIANCES,
    "unadjusted": _EQUAL_VARIANCES,
    "white": "White's",
    "hac": "spatial HAC",
    "qml": "QML sandwich",
    "ogmm": "optimal GMM",
}


@dataclass(frozen=True)
class Likelihood:
    """A peak's height, and what settles whether another's can be set beside it."""

    logll: float
    n_params: int
    # The variables whose density it is, net of any absorbed effects.
    variables: Array
    # spreg's families of panel models each drop constants of their own.
    convention: str = ""
    # In a joint likelihood, sums of squares that identify z's instruments q, and the
    # rest of z's equation.
    excluded: tuple[float, ...] = ()
    included: tuple[float, ...] = ()
    # The standard error that approximate log-determinants add to it.
    noise: float = 0.0

    @property
    def aic(self) -> float:
        return 2 * self.n_params - 2 * self.logll


@dataclass(frozen=True)
class Entry:
    """One column of a comparison."""

    n: int
    effects: list[str]
    standard_errors: str
    likelihood: Likelihood | None
    # Why a fit of a likelihood's kind has no such height.
    no_likelihood: str = ""
    factors: int = 0


def _is_ours(model: Any) -> bool:
    return isinstance(getattr(model, "_fitted", None), Fitted)


def coefficients_of(model: Any, level: float = 0.95) -> pd.DataFrame:
    """The coefficient table of one of our models or of spreg's."""
    if hasattr(model, "betas") and hasattr(model, "to_frame"):
        return model.to_frame(level)
    if hasattr(model, "name_bigX"):
        names, betas, errors = _of_equations(model)
    elif hasattr(model, "betas") and hasattr(model, "output"):
        output = model.output.sort_index()
        names = list(output["var_names"])
        betas = np.asarray(model.betas, float).ravel()
        errors = output.get("std_err", getattr(model, "std_err", []))
    elif all(hasattr(model, name) for name in ("betas", "name_x", "std_err")):
        names = list(model.name_x)
        betas = np.asarray(model.betas, float).ravel()
        errors = model.std_err
    else:
        raise TypeError(
            f"Expected a fitted spreg or spreg_endog model, not {type(model).__name__}."
        )
    # Some of spreg's models give their last parameters no standard error.
    padded = np.full(len(betas), np.nan)
    padded[: np.size(errors)] = np.asarray(errors, float).ravel()
    index = pd.Index(unique_names(names), name="variable")
    return coefficient_frame(betas, padded, index, level, _student_df(model))


def _of_equations(model: Any) -> tuple[list[str], Array, Array]:
    """Names, estimates and standard errors of spreg's seemingly unrelated models."""
    is_iv = hasattr(model, "b3SLS")
    estimates = model.b3SLS if is_iv else model.bSUR
    inference = model.tsls_inf if is_iv else model.sur_inf
    names = []
    betas = []
    errors = []
    for place, key in enumerate(estimates):
        variables = [*model.name_bigX[key], *(model.name_bigyend[key] if is_iv else [])]
        betas += list(np.ravel(estimates[key]))
        errors += list(inference[key][:, 0])
        if hasattr(model, "lamsur"):
            of_lambda = getattr(model, "lamsetp", None)
            variables.append("lambda")
            betas.append(np.ravel(model.lamsur)[place])
            errors.append(np.ravel(of_lambda[0])[place] if of_lambda else np.nan)
        names += [f"{model.name_bigy[key]}: {variable}" for variable in variables]
    return names, np.array(betas), np.array(errors)


def _parts(model: Any) -> list[Any]:
    """spreg's fit of each regime, where they were fitted apart; else the model."""
    return list((getattr(model, "multi", None) or {None: model}).values())


def _student_df(model: Any) -> Array | None:
    """spreg refers least squares to Student's t, and all else to the normal."""
    parts = _parts(model)
    if not all(hasattr(part, "t_stat") for part in parts):
        return None
    return np.concatenate([np.full(part.k, part.n - part.k) for part in parts])


def effects_of(data: Data) -> list[str]:
    """The names of a fit's absorbed effects."""
    levels = data.absorbed.levels if data.absorbed else []
    return [str(each.name) for each in levels if each.name != WITHOUT_LAGS]


def standard_errors_of(model: Any) -> str:
    """The kind of one of our models' standard errors, in a few words."""
    fitted: Fitted = model._fitted
    covariance = fitted.data.covariance
    kind = _KINDS[covariance.name] if covariance.independent else covariance.label
    variant = getattr(model, "se", None)
    if variant == "paper":
        kind += ", as in the paper"
    elif variant == "adjusted":
        kind += ", adjusted for many instruments"
    if fitted.estimate.df is not None:
        kind += ", with Student's t"
    return kind


def _sums_of_squares(columns: Array) -> tuple[float, ...]:
    """They tell sets of columns apart, in any order of the rows or the columns."""
    return tuple(np.sort(np.einsum("ij,ij->j", columns, columns)))


def _our_likelihood(fitted: Fitted, logll: float) -> Likelihood:
    data = fitted.data
    z = fitted.joint_with
    z_in_order = z[:, np.argsort(z.sum(axis=0))]
    variables = data.within(np.column_stack([data.y, z_in_order]))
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


def _our_entry(model: Any) -> Entry:
    fitted: Fitted = model._fitted
    likelihood = None
    reason = ""
    if fitted.logll is not None:
        likelihood = _our_likelihood(fitted, fitted.logll)
    elif fitted.estimate.ml is not None:
        is_robust = fitted.data.covariance.name in ("white", "cluster", "hac")
        purpose = "to hold under robust errors" if is_robust else "for the effects"
        reason = (
            f"the likelihood's scores were corrected {purpose}, so the estimate is not "
            "at its peak"
        )
    effects = effects_of(fitted.data)
    common = fitted.estimate.common
    factors = 0 if common is None else common.count
    kind = standard_errors_of(model)
    return Entry(model.n, effects, kind, likelihood, reason, factors)


def _spreg_entry(model: Any) -> Entry:
    family = next(
        (k.__name__ for k in type(model).__mro__ if k.__module__.startswith("spreg.")),
        "",
    )
    effects = []
    if "FE" in family:
        effects = ["unit"]
    elif "RE" in family or "KKP" in family:
        effects = ["random unit"]

    parts = _parts(model)
    robust = getattr(parts[0], "robust", None)
    kind = _KINDS.get(robust, str(robust))
    if "(HET)" in getattr(parts[0], "title", "") or family == "GM_ErrorPooled":
        kind = _KINDS["white"]

    likelihood = None
    if all(getattr(part, "logll", None) is not None for part in parts):
        convention = family.replace("Lag", "").replace("Error", "") if effects else ""
        likelihood = Likelihood(
            float(sum(np.ravel(part.logll)[0] for part in parts)),
            # spreg's own count leaves out lambda. One variance goes uncounted.
            len(model.betas) + len(parts) - 1,
            np.asarray(model.y, float).reshape(-1, 1),
            convention,
        )
    n = len(model.y) if hasattr(model, "y") else model.n
    return Entry(n, effects, kind, likelihood)


def entry_of(model: Any) -> Entry:
    return _our_entry(model) if _is_ours(model) else _spreg_entry(model)
