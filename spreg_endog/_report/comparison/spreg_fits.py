"""This module reads spreg's fitted models for a comparison.

spreg's panel classes differ, among themselves and between versions, in what `y`,
`predy`, `r2` and `logll` mean. So each R-squared is computed here, and a log-likelihood
is shown only where it is, or can be made, the model's Gaussian log-likelihood. A panel
of N units and T periods has its rows stacked by period.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._base.coefficients import coefficient_frame, unique_names
from ..._base.typing import Array
from .fit_record import (
    CLASSICAL,
    STANDARD_ERRORS,
    ComparedFit,
    Likelihood,
    StandardErrors,
    Term,
    given_name_w,
)

# These classes keep y and its fit with 1 - phi times each unit's mean taken out.
_QUASI_DEMEANED = ("ML_LagRE", "Panel_RE_Lag")
# The first pattern that is found in the name of a class gives its estimator.
_ESTIMATORS = {
    "ML|Panel_": "ML",
    "TSLS|GM_Lag": "2SLS",
    "Combo|Endog_Error": "GS2SLS",
    "GM": "GMM",
    "OLS|PanelFE": "OLS",
    "PanelRE": "GLS",
}


def spreg_class(model: Any) -> str:
    """Return the name of spreg's class that this model is of, or derives from."""
    return next(
        (k.__name__ for k in type(model).__mro__ if k.__module__.startswith("spreg.")),
        "",
    )


def _regime_fits(model: Any) -> list[Any]:
    """Return the fit of each regime if they were fitted apart, or else the model."""
    return list((getattr(model, "multi", None) or {None: model}).values())


def _assumes_symmetric_weights(model: Any) -> bool:
    """Tell if this is a random-effects error model whose likelihood needs W = W'.

    Row-standardised weights are seldom symmetric. spreg 1.9.2 corrected ML_ErrorRE,
    which since then keeps its whole covariance matrix as `vm1`.
    """
    is_such = spreg_class(model) in ("ML_ErrorRE", "Panel_RE_Error")
    return is_such and not hasattr(model, "vm1")


def _count_wrong_errors(model: Any) -> int:
    """Count the last coefficients, whose information matrix spreg gets wrong.

    They are phi in a random-effects lag model, and lambda and the effects' variance in
    an older random-effects error model.
    """
    if _assumes_symmetric_weights(model):
        return 2
    return int(spreg_class(model) in _QUASI_DEMEANED)


def _system_coefficients(model: Any) -> tuple[list[str], Array, Array]:
    """Return the names, estimates and standard errors of a SUR model's equations."""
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


def _student_df(model: Any) -> Array | None:
    """Return each coefficient's degrees of freedom, or None if spreg uses the normal.

    spreg uses Student's t for least squares only.
    """
    fits = _regime_fits(model)
    if not all(hasattr(fit, "t_stat") for fit in fits):
        return None
    return np.concatenate([np.full(fit.k, fit.n - fit.k) for fit in fits])


def spreg_coefficients(model: Any, level: float = 0.95) -> pd.DataFrame:
    """Return the coefficient table of one of spreg's models, as `to_frame` does."""
    if hasattr(model, "name_bigX"):
        names, betas, errors = _system_coefficients(model)
    elif hasattr(model, "betas") and hasattr(model, "output"):
        output = model.output.sort_index()
        names, betas = output["var_names"], model.betas
        errors = output.get("std_err", getattr(model, "std_err", []))
    elif all(hasattr(model, name) for name in ("betas", "name_x", "std_err")):
        names, betas, errors = model.name_x, model.betas, model.std_err
    else:
        raise TypeError(
            f"Expected a fitted spreg or spreg_endog model, not {type(model).__name__}."
        )
    betas = np.asarray(betas, float).ravel()
    # Some of spreg's models give their last parameters no standard error.
    padded = np.full(len(betas), np.nan)
    padded[: np.size(errors)] = np.asarray(errors, float).ravel()
    padded[len(betas) - _count_wrong_errors(model) :] = np.nan
    index = pd.Index(unique_names(names), name="variable")
    return coefficient_frame(betas, padded, index, level, _student_df(model))


def _terms(model: Any, names: list[str]) -> dict[str, Term]:
    """Tell each coefficient's kind from its name, after any regime's or equation's."""
    outcomes = list(getattr(model, "name_bigy", {}).values())
    outcomes.append(getattr(model, "name_y", ""))
    any_y = "|".join(re.escape(str(name)) for name in outcomes)
    prefix = r"(.*[_ ])?" if re.search("Regimes|SUR", spreg_class(model)) else " ?"
    patterns = {
        Term.ERROR: r"lambda|sigma2_[v1]",
        Term.SPILLOVER: rf"W_({any_y})",
        Term.LAG_OF_X: r"W\d*_.+",
    }
    if "RE" in spreg_class(model):
        patterns[Term.ERROR] += "|phi|sigma2_u|sig2_u"
    terms = {}
    for name in names:
        found = [k for k, v in patterns.items() if re.fullmatch(f"{prefix}({v})", name)]
        terms[name] = max(found, default=Term.REGRESSOR)
    return terms


def _effects(model: Any) -> list[str]:
    """Return the kinds of effects in a model. Only its title tells of time effects."""
    name = spreg_class(model)
    effects = []
    if "FE" in name:
        effects.append("unit")
    elif "RE" in name or "KKP" in name:
        effects.append("random unit")
    if re.search("TWO-WAY|WITH TIME (EFFECTS|DUMMIES)", getattr(model, "title", "")):
        effects.append("period")
    return effects


def _standard_errors(model: Any) -> StandardErrors:
    """Return the kind of the model's standard errors."""
    first, *others = _regime_fits(model)
    title = getattr(first, "title", "")
    if "(HET)" in title or spreg_class(model) == "GM_ErrorPooled":
        return STANDARD_ERRORS["white"]
    robust = getattr(first, "robust", None)
    kind = STANDARD_ERRORS.get(robust, StandardErrors(str(robust), str(robust)))
    if kind is CLASSICAL and (others or "wise heteroskedasticity" in title):
        return kind._replace(phrase="classical, with a variance for each regime")
    return kind


def _estimator(model: Any) -> str:
    """Name the model's estimator, or else its class."""
    name = spreg_class(model)
    return next((v for k, v in _ESTIMATORS.items() if re.search(k, name)), name)


def _with_unit_means(model: Any, values: Array, share: float) -> Array:
    """Add `share` times each unit's mean to a column of a panel; -1 demeans it."""
    by_period = np.asarray(values, float).reshape(model.t, -1)
    return (by_period + share * by_period.mean(axis=0)).reshape(-1, 1)


def _y_and_fit(model: Any) -> tuple[Array, Array]:
    """Return y and its fitted value, each (n, 1), net of any fixed unit effects."""
    name = spreg_class(model)
    if "FE" in name:
        share = -1.0
    elif name in _QUASI_DEMEANED:
        share = 1 / model.phi - 1
    else:
        return np.asarray(model.y, float).reshape(-1, 1), model.predy
    y, fit = (_with_unit_means(model, v, share) for v in (model.y, model.predy))
    return y, fit


def _squared_correlation(y: Array, fitted: Array) -> float:
    """Return the squared correlation of two columns, or NaN if one is constant."""
    with np.errstate(all="ignore"):
        return float(np.corrcoef(np.ravel(y), np.ravel(fitted))[0, 1] ** 2)


def _r_squared(model: Any, effects: list[str]) -> float:
    """Return the squared correlation of y and its fit, net of any fixed effects."""
    if spreg_class(model) == "Probit" or not {"y", "predy"} <= set(dir(model)):
        return np.nan
    columns = _y_and_fit(model)
    if {"unit", "period"} <= set(effects):
        by_period = [values.reshape(model.t, -1) for values in columns]
        return _squared_correlation(*(v - v.mean(axis=1)[:, None] for v in by_period))
    return _squared_correlation(*columns)


def _no_likelihood(model: Any) -> str:
    """Say why the model's `logll` is not its log-likelihood, if it is not."""
    if spreg_class(model) == "PanelRE":
        return "it is fitted by GLS, and spreg's value ignores the random effects"
    if _assumes_symmetric_weights(model):
        return "this class of spreg's has the right likelihood for a symmetric W only"
    return ""


def _likelihood(model: Any) -> Likelihood | None:
    """Return the model's Gaussian log-likelihood, with every term, if it has one."""
    fits = _regime_fits(model)
    if _no_likelihood(model) or any(getattr(v, "logll", None) is None for v in fits):
        return None
    reported = logll = float(sum(np.ravel(fit.logll)[0] for fit in fits))
    name = spreg_class(model)
    y, fitted = _y_and_fit(model)
    n = len(y)
    if name == "PanelFE":
        # spreg 1.9.0 leaves the unit effects in the residuals.
        logll = -n / 2 * (np.log(2 * np.pi * np.mean((y - fitted) ** 2)) + 1)
    elif name in ("Panel_FE_Lag", "Panel_FE_Error"):
        # These take the sum of squared residuals in place of their mean.
        logll += n / 2 * np.log(n)
    elif name == "Panel_RE_Lag":
        # This leaves out the Jacobian of the quasi-demeaning, N log(phi).
        logll += n / model.t * np.log(model.phi)
    return Likelihood(
        float(logll),
        # spreg's own count leaves out lambda. No model counts its first error variance.
        len(model.betas) + len(fits) - 1,
        y,
        estimates_effects="FE" in name,
        is_corrected=abs(logll - reported) > 1e-4,
    )


def _remarks(model: Any, estimates: pd.Series, terms: dict[str, Term]) -> list[str]:
    """Return the footnotes on numbers that are left out, or that may be unstable."""
    remarks = []
    if count := _count_wrong_errors(model):
        names = " and ".join(estimates.index[-count:])
        remarks.append(
            f"No standard error of {names} for {{models}}: spreg's formula is wrong."
        )
    if _assumes_symmetric_weights(model):
        remarks.append("In {models}, spreg's estimates assume that W is symmetric.")
    for name, term in terms.items():
        is_lambda = term is Term.ERROR and name.endswith("lambda")
        # spreg keeps no weights, so the stable range itself is unknown.
        if (is_lambda or term is Term.SPILLOVER) and abs(estimates[name]) >= 1:
            remarks.append(
                f"In {{models}}, {name} is outside (-1, 1), so the fit may be unstable."
            )
    return remarks


def read_spreg_fit(model: Any, coefficients: pd.DataFrame) -> ComparedFit:
    """Describe one of spreg's fitted models, given its coefficient table."""
    terms = _terms(model, list(coefficients.index))
    # Under regimes, spreg keeps the names without their prefixes as name_x_r.
    names = _terms(model, list(map(str, getattr(model, "name_x_r", terms))))
    effects = _effects(model)
    n = len(model.y) if hasattr(model, "y") else getattr(model, "n", np.nan)
    periods = getattr(model, "t", np.nan)
    r2 = _r_squared(model, effects)
    # Only spreg's probit model says whether it converged.
    has_failed = spreg_class(model) == "Probit" and model.warning is True
    return ComparedFit(
        coefficients=coefficients,
        n=n,
        terms=terms,
        regressors=tuple(k for k, term in names.items() if term is Term.REGRESSOR),
        name_y=str(getattr(model, "name_y", "")),
        estimator=_estimator(model),
        weights=given_name_w(model),
        effects=effects,
        standard_errors=_standard_errors(model),
        pseudo_r2=np.nan if "unit" in effects else r2,
        within_r2=r2 if "unit" in effects else np.nan,
        likelihood=_likelihood(model),
        no_likelihood=_no_likelihood(model),
        fault="not converged" if has_failed else "",
        remarks=tuple(_remarks(model, coefficients["estimate"], terms)),
        units=n / periods,
        periods=periods,
    )
