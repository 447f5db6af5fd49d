"""What a fit must warn about."""

import numpy as np

from .._base.notes import Note
from .._base.typing import Array
from .._covariance import form_correction as tied
from .._data.data import Data
from .._diagnostics.few_clusters import cluster_notes
from .._diagnostics.panel_alerts import panel_alerts
from .._estimators.control.qu_lee_gmm import GMMEstimate
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from .._linalg.basis import orthonormal
from .._linalg.probes import TOLERANCE
from ..exceptions import ApproximationWarning, ConvergenceWarning, FixedEffectsWarning
from .identification_alerts import identification
from .stability_alerts import stability
from .z_alerts import made_from_y, with_a_past, wy_from_z


def alerts(fitted: Fitted) -> list[Note]:
    notes = made_from_y(fitted) + wy_from_z(fitted) + with_a_past(fitted)
    for check in (
        stability,
        _convergence,
        identification,
        _dummies,
        cluster_notes,
        _approximation,
    ):
        notes += check(fitted.data, fitted.estimate)
    return notes + panel_alerts(fitted)


def _convergence(data: Data, fit: Estimate) -> list[Note]:
    text = (
        "The estimation did not converge, or stopped on a bound; do not rely on these "
        "numbers."
    )
    return [] if fit.converged else [(ConvergenceWarning, text)]


def _dummies(data: Data, fit: Estimate) -> list[Note]:
    """Each regressor takes its part of tr G out of the score, and so moves rho."""
    k = data.regressors.k
    uses_trace = fit.ml is not None or isinstance(fit, GMMEstimate)
    if not uses_trace or k <= 10:
        return []
    spillover = fit.spillover(data)
    if not spillover.spectral_radius < 1:
        return []
    solver = spillover.solver()

    def traces(probes: Array) -> Array:
        images = spillover.slopes(solver.solve(probes))
        return np.array([np.vdot(probes, image) for image in images]) / probes.shape[1]

    # Probes inside the regressors' span, less as many from anywhere.
    rng = np.random.default_rng(0)
    basis = orthonormal(data.within(data.regressors.values)).q
    inside = basis @ rng.choice([-1.0, 1.0], (k, 4))
    anywhere = rng.choice([-1.0, 1.0], (data.n, 4)) * np.sqrt(k / data.n)
    mean_score = traces(anywhere) - traces(inside)
    vm = fit.vm_of(fit.blocks.psi)
    mean_slopes = spillover.jacobian.mean(axis=0)
    bias = mean_slopes @ vm @ mean_score / np.sqrt(mean_slopes @ vm @ mean_slopes)
    if not abs(bias) > 0.75:
        return []
    text = (
        f"With {k} regressors, as with a dummy for each group, the spatial "
        f"coefficient is biased {'down' if bias < 0 else 'up'} by about "
        f"{abs(bias):.1f} standard errors or more. Pass the groups as absorb=, "
        "which corrects this."
    )
    return [(FixedEffectsWarning, text)]


def _approximation(data: Data, fit: Estimate) -> list[Note]:
    if fit.ml is None:
        return []
    what = "log-determinant"
    accuracy = fit.ml.accuracy
    allowed = TOLERANCE
    if fit.ml.robust is not None:
        what = "correction of the scores"
        accuracy = fit.ml.robust.accuracy
        allowed = tied.TOLERANCE
    if not accuracy.bound > allowed:
        return []
    remedy = (
        "Try logdet='exact'." if data.w.cost.can_factor else "GM_Endog_W needs none."
    )
    text = (
        f"The approximate {what} may move the estimates by {accuracy.bound:.2f} "
        f"standard errors, over the {allowed} allowed. {remedy}"
    )
    return [(ApproximationWarning, text)]
