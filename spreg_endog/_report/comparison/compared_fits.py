"""What a comparison needs to know of one fitted model, this package's or spreg's."""

import re
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._base.coefficients import coefficient_frame, unique_names
from ..._base.typing import Array
from ..._data.data import Data
from ..._data.panel import WITHOUT_LAGS
from ..._fit.fitted import Fitted

_EQUAL_VARIANCES = "classical (equal variances)"
_KINDS = {
    None: _EQUAL_VARIANCES,
    "unadjusted": _EQUAL_VARIANCES,
    "white": "White's",
    "hac": "spatial HAC",
    "qml": "QML sandwich",
    "ogmm": "optimal GMM",
}
# The same in a word, for a cell.
_WORDS = {
    None: "classical",
    "unadjusted": "classical",
    "white": "White",
    "cluster": "clustered",
    "hac": "HAC",
    "qml": "QML",
    "ogmm": "GMM",
}


class Term(IntEnum):
    """The kinds of coefficient, in the order of a table's rows."""

    REGRESSOR = 0
    LAG_OF_X = 1
    TIME_LAG = 2
    CONTROL = 3
    SPILLOVER = 4
    ERROR = 5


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
    terms: dict[str, Term]
    name_y: str
    weights: str
    effects: list[str]
    # In a few words, and in one.
    standard_errors: str
    standard_errors_word: str
    pseudo_r2: float
    likelihood: Likelihood | None
    # Why a fit of a likelihood's kind has no such height.
    no_likelihood: str = ""
    factors: int = 0
    # NaN unless the data are a panel.
    units: float = np.nan
    periods: float = np.nan
    unit_name: str | None = None
    # By endogenous variable.
    first_stage_f: dict[str, float] = field(default_factory=dict)
    # As pseudo_r2, but net of the fixed effects; NaN without them.
    within_r2: float = np.nan
    converged: bool = True


def is_ours(model: Any) -> bool:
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


def _our_terms(fitted: Fitted) -> dict[str, Term]:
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


def _given_name_w(model: Any) -> str:
    name = str(getattr(model, "name_w", None) or "")
    return "" if name == "unknown" else name


def _our_weights(fitted: Fitted) -> str:
    """What can be said of weights that have no name."""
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


def _our_word(fitted: Fitted) -> str:
    covariance = fitted.data.covariance
    if "HAC" in covariance.label and "clustered" in covariance.label:
        return "HAC, clustered"
    if covariance.name == "cluster" and " and " in covariance.label:
        return "two-way clustered"
    return _WORDS[covariance.name]


def _within_r2(model: Any) -> float:
    """The squared correlation of y and its fit, each less its fixed effects."""
    data = model._fitted.data
    if not effects_of(data):
        return np.nan
    both = data.net_of_effects(np.hstack([model.y, model.predy]))
    with np.errstate(all="ignore"):
        return float(np.corrcoef(both.T)[0, 1] ** 2)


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
    common = fitted.estimate.common
    panel = fitted.panel
    return Entry(
        n=model.n,
        terms=_our_terms(fitted),
        name_y=model.name_y,
        weights=_given_name_w(model) or _our_weights(fitted),
        effects=effects_of(fitted.data),
        standard_errors=standard_errors_of(model),
        standard_errors_word=_our_word(fitted),
        pseudo_r2=model.pr2,
        within_r2=_within_r2(model),
        likelihood=likelihood,
        no_likelihood=reason,
        factors=0 if common is None else common.count,
        units=np.nan if panel is None else panel.unit.max() + 1,
        periods=np.nan if panel is None else panel.period.max() + 1,
        unit_name=None if panel is None else panel.unit_name,
        first_stage_f={each.name: each.f for each in fitted.estimate.strength},
        converged=model.converged,
    )


def spreg_family(model: Any) -> str:
    """The name of spreg's class that this model is of, or derives from."""
    return next(
        (k.__name__ for k in type(model).__mro__ if k.__module__.startswith("spreg.")),
        "",
    )


def _spreg_terms(model: Any) -> dict[str, Term]:
    """Told from the names that spreg gives, after any regime's or equation's."""
    names = list(coefficients_of(model).index)
    outcomes = list(getattr(model, "name_bigy", {}).values())
    outcomes.append(getattr(model, "name_y", ""))
    any_y = "|".join(re.escape(str(name)) for name in outcomes)
    prefix = r"(.*[_ ])?" if re.search("Regimes|SUR", spreg_family(model)) else " ?"
    patterns = {
        Term.ERROR: r"lambda|sigma2_[v1]",
        Term.SPILLOVER: rf"W_({any_y})",
        Term.LAG_OF_X: r"W\d*_.+",
    }
    if "RE" in spreg_family(model):
        patterns[Term.ERROR] += "|phi|sigma2_u"

    def term(name: str) -> Term:
        matches = (
            k for k, v in patterns.items() if re.fullmatch(f"{prefix}({v})", name)
        )
        return next(matches, Term.REGRESSOR)

    return {name: term(name) for name in names}


def _spreg_entry(model: Any) -> Entry:
    family = spreg_family(model)
    effects = []
    if "FE" in family:
        effects = ["unit"]
    elif "RE" in family or "KKP" in family:
        effects = ["random unit"]

    parts = _parts(model)
    robust = getattr(parts[0], "robust", None)
    if "(HET)" in getattr(parts[0], "title", "") or family == "GM_ErrorPooled":
        robust = "white"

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
    periods = getattr(model, "t", np.nan)
    r2 = float(getattr(model, "pr2", getattr(model, "r2", np.nan)))
    is_within = "FE" in family
    return Entry(
        n=n,
        terms=_spreg_terms(model),
        name_y=str(getattr(model, "name_y", "")),
        weights=_given_name_w(model),
        effects=effects,
        standard_errors=_KINDS.get(robust, str(robust)),
        standard_errors_word=_WORDS.get(robust, str(robust)),
        pseudo_r2=np.nan if is_within else r2,
        within_r2=r2 if is_within else np.nan,
        likelihood=likelihood,
        units=n / periods,
        periods=periods,
    )


def entry_of(model: Any) -> Entry:
    return _our_entry(model) if is_ours(model) else _spreg_entry(model)
