"""This module holds the steps that every kind of impact, and a scenario, share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.coefficients import standard_errors, unique_names
from .._base.notes import warn
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.spillover import Spillover
from .._fit.fitted import Fitted
from ..exceptions import ConvergenceWarning, IdentificationWarning, StabilityWarning

KINDS = ("direct", "indirect", "total")
_FAULTS = {
    "not converged": (ConvergenceWarning, "The fit did not converge"),
    "unstable": (StabilityWarning, "The fitted process is not stable"),
    "not identified": (IdentificationWarning, "Some coefficients are not identified"),
}


def warn_of_fault(fitted: Fitted, results: str) -> None:
    """Warn that these results cannot be trusted, if the fit has a fault."""
    if fitted.fault:
        kind, text = _FAULTS[fitted.fault]
        warn([(kind, f"{text}, so do not rely on {results}. The summary says more.")])


def require_stable(data: Data, fit: Estimate, results: str = "impacts") -> None:
    """Refuse an estimate for which S = I - diag(psi) W has no stable inverse."""
    if fit.spillover(data).spectral_radius >= 1:
        raise ValueError(
            f"The estimate lies outside the stable range, where {results} are "
            "undefined."
        )


def require_stable_for_new_data(fitted: Fitted, new: Spillover, result: str) -> None:
    """Refuse new data under which S has no stable inverse, and name the likely cause.

    `result` names what was asked for, such as "scenario".
    """
    if new.spectral_radius < 1:
        return
    cause = "The new weights are too large. Are they normalised like those of the fit?"
    fit, data = fitted.estimate, fitted.data
    if not fitted.is_stable:
        cause = "The estimate itself is too large."
    elif len(new.z) == data.n and fit.spillover(data, new.z).spectral_radius >= 1:
        largest = np.abs(new.psi).max()
        cause = f"The new z takes psi as far as {largest:.3g}. Try a smaller change."
    raise ValueError(
        f"The {result} is not stable: the spectral radius of {fitted.lag_coefficient} "
        f"times W is {new.spectral_radius:.3g}, and the stable range ends at 1. {cause}"
    )


def delta_method(gradients: Array, vm: Array) -> Array:
    """Return the standard error sqrt(g'Vg) of each gradient g along the last axis.

    A variance that is negative only by rounding counts as its absolute value. Any other
    negative variance, which a kernel can give, has the standard error NaN.
    """
    variances = np.einsum("...p,...p->...", gradients @ vm, gradients)
    rounding = 1e-12 * gradients**2 @ abs(vm.diagonal())
    return standard_errors(np.where(variances < -rounding, variances, abs(variances)))


def central_differences(function: Callable[[Array], Any], steps: Array) -> Array:
    """Return the derivatives of a function at zero, along a new last axis.

    The function takes a move of p parameters, and `steps` has the step for each.
    """
    rises = [function(step) - function(-step) for step in np.diag(steps)]
    return np.asarray(np.stack(rises, axis=-1) / (2 * steps))


def coefficient_places(data: Data) -> dict[str, Array]:
    """Return the places of each variable's coefficients among the regressors.

    There is an entry for each regressor that varies, in each regime. Its array has one
    place for the variable itself, one for each spatial lag, and under `z_slopes` one
    for its product with each z. The place is -1 where the model has no such term.
    """
    names, places = data.effects()
    of_slopes = np.full((*places.shape[:2], data.z.k if data.z_terms.sloped else 0), -1)
    for k in data.z_terms.sloped:
        of_slopes[:, data.intercept.k + k] = (
            data.z_term_places.start + data.z_terms.slope_places(k)
        )
    varies = np.ones(len(names), bool)
    varies[: data.intercept.k + data.x.k] = np.r_[data.intercept.varies, data.x.varies]
    places = np.concatenate([places, of_slopes], axis=2)[:, varies]
    names = tuple(name for name, kept in zip(names, varies, strict=True) if kept)
    labels = unique_names(names if data.regimes is None else data.regimes.names(names))
    return dict(zip(labels, places.reshape(-1, places.shape[2]), strict=True))
