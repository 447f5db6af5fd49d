"""This module warns where dummies for many groups bias the spatial coefficient."""

import numpy as np

from .._base.notes import Note
from .._base.typing import Array
from .._fit.fitted import Fitted
from .._linalg.basis import orthonormal
from ..exceptions import FixedEffectsWarning
from .record import Diagnostic

# In so few rows, four probes are too noisy, and exact traces are cheap.
_EXACT_UP_TO = 300


def _warnings(fitted: Fitted) -> list[Note]:
    """Estimate the bias that the regressors cause, and warn if it is large.

    With G = W (I - rho W)^-1 and P the projection on the k regressors, the score of rho
    has the mean k tr(G) / n - tr(P G), and not zero. A few probes, the random vectors
    of stochastic trace estimation, measure both traces.
    """
    data, fit = fitted.data, fitted.estimate
    k = data.regressors.k
    if not fitted.method.has_quadratic_moments or k <= 10:
        return []
    spillover = fit.spillover(data)
    if not spillover.spectral_radius < 1:
        return []
    solver = spillover.solver()

    def traces(probes: Array) -> Array:
        images = spillover.slopes(solver.solve(probes))
        return np.array([np.vdot(probes, image) for image in images]) / probes.shape[1]

    # Probes in the column space of the regressors give tr(P G); the others give tr(G).
    rng = np.random.default_rng(0)
    basis = orthonormal(data.within(data.regressors.values)).q
    if data.n <= _EXACT_UP_TO:
        inside, anywhere = basis * np.sqrt(k), np.eye(data.n) * np.sqrt(k)
    else:
        inside = basis @ rng.choice([-1.0, 1.0], (k, 4))
        anywhere = rng.choice([-1.0, 1.0], (data.n, 4)) * np.sqrt(k / data.n)
    mean_score = traces(anywhere) - traces(inside)
    vm = fit.vm_of(fit.blocks.psi)
    mean_slopes = spillover.jacobian.mean(axis=0)
    variance = mean_slopes @ vm @ mean_slopes
    bias = mean_slopes @ vm @ mean_score / np.sqrt(variance) if variance > 0 else 0.0
    if not abs(bias) > 0.75:
        return []
    text = (
        f"With {k} regressors, as with a dummy for each group, the spatial "
        f"coefficient is biased {'down' if bias < 0 else 'up'} by about "
        f"{abs(bias):.1f} standard errors or more. If they are such dummies, pass "
        "the groups as absorb=, which corrects this."
    )
    return [(FixedEffectsWarning, text)]


DIAGNOSTIC = Diagnostic(warnings=[_warnings])
