"""This module computes the diagonals and row sums of S^-1 W^s, which give the impacts.

Column s of a result belongs to S^-1 W^s, where W is the matrix that lags x. Each value
comes with its derivatives in the parameters of S, for the delta method. Under
`z_slopes`, further columns belong to S^-1 diag(z - mean). G stands for W S^-1.

Large models use stochastic trace estimation. A probe is one of its random vectors v,
for which the mean of v'Av is the trace of A.
"""

from collections.abc import Callable

import numpy as np

from .._base.notes import warn
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.spillover import Spillover
from .._linalg.cost import INVERSION
from .._linalg.logdet import Determinant, exact_derivatives
from .._linalg.operator import Diagonals
from .._linalg.probes import Probes, probe, unit_moves
from .._linalg.traces import CONFIDENCE, TOLERANCE
from ..exceptions import ApproximationWarning
from .shared import central_differences

# This goes into the attrs of a frame: the number of probes and the error that they add.
ProbeReport = dict[str, float]
EXACT: ProbeReport = {"probes": 0, "approximation_error": 0.0, "bound": 0.0}


def mean_of(units: Diagonals) -> Diagonals:
    """Return the mean over the units, as diagonals with one row."""
    return Diagonals(units.values.mean(axis=0)[None], units.slopes.mean(axis=0)[None])


def row_sums(data: Data, fit: Estimate) -> Diagonals:
    """Return the row sums S^-1 W^s 1, which are the multipliers of the total impacts.

    Their derivative in the parameter theta_p is S^-1 D_p S^-1 W^s 1, where D_p is the
    derivative of I - S.
    """
    spillover = fit.spillover(data)
    standardised = all(abs(w.spectrum.row_sums - 1).max() < 1e-12 for w in data.ws)
    centred_z = data.z_terms.centred_z(data.z.values)
    if standardised and not (fit.psi_varies or centred_z.size):
        values = np.full((data.n, 1 + data.slx_lags), 1 / (1 - fit.theta.sum()))
        return Diagonals(values, values[..., None] ** 2 * spillover.jacobian[:, None])
    sums = [np.ones(data.n)]
    for _ in range(data.slx_lags):
        sums.append(data.w.lag(sums[-1]))
    solver = spillover.solver()
    values = solver.solve(np.column_stack([*sums, centred_z]))
    slopes = np.empty((*values.shape, len(fit.theta)))
    for p, lagged in enumerate(spillover.slopes(values)):
        slopes[..., p] = solver.solve(lagged)
    return Diagonals(values, slopes)


def with_z_slopes(data: Data, units: Diagonals) -> Diagonals:
    """Return the diagonals, followed by those of S^-1 diag(z - mean) for each z."""
    centred_z = data.z_terms.centred_z(data.z.values)
    if not centred_z.size:
        return units
    values = np.hstack([units.values, units.values[:, :1] * centred_z])
    slopes = units.slopes[:, :1] * centred_z[..., None]
    return Diagonals(values, np.concatenate([units.slopes, slopes], axis=1))


def _known_determinant(data: Data, fit: Estimate) -> Determinant | None:
    """Return the likelihood's traces, if they are exact and no effects alter them."""
    if fit.ml is None or fit.ml.accuracy.probes or data.projection.rank:
        return None
    return fit.ml.determinant


def _known_diagonal(data: Data, fit: Estimate) -> Diagonals | None:
    """Return the diagonal of G, if the likelihood has it and nothing else is needed."""
    known = _known_determinant(data, fit)
    if known is None or data.slx_lags:
        return None
    if known.diagonal is None or known.diagonal_slopes is None:
        return None
    return Diagonals(known.diagonal[:, None], known.diagonal_slopes[:, None])


def unit_diagonals(data: Data, fit: Estimate, groups: Array | None = None) -> Diagonals:
    """Return each unit's exact diagonal entries, with shape (n, 1 + slx_lags).

    With `groups`, each power W^s has one column for each group, in which only that
    group's rows of W^s are kept.
    """
    if fit.psi_model is None and not data.slx_lags:
        return Diagonals(np.ones((data.n, 1)), np.empty((data.n, 1, 0)))
    spillover = fit.spillover(data)
    if data.further_w:
        return _of_several(spillover, groups)
    of_g = _known_diagonal(data, fit) or data.w.diagonals(
        spillover.psi, spillover.jacobian, data.slx_lags, groups=groups
    )
    return _with_inverse(of_g, spillover)


def _of_several(spillover: Spillover, groups: Array | None) -> Diagonals:
    """Return `unit_diagonals` for several lag matrices.

    The derivatives are central differences.
    """
    data = spillover.data
    powers = data.w.powers(data.slx_lags, groups)

    def diagonals(step: Array | float) -> Array:
        at = spillover.moved(spillover.theta + step)
        read = at.w.inverse_reader(powers, new_links=data.slx_lags > 1)
        values = read(at.psi)[1]
        values[:, 0] = 1 + at.psi * values[:, 0]
        return values

    slopes = central_differences(diagonals, spillover.steps(1e-4))
    return Diagonals(diagonals(0.0), slopes)


def _with_inverse(of_g: Diagonals, spillover: Spillover) -> Diagonals:
    """Replace G's diagonal, in the first column, by that of S^-1 = I + diag(psi) G."""
    psi = np.reshape(spillover.psi, (-1, 1))
    values = of_g.values.copy()
    slopes = of_g.slopes.copy()
    slopes[:, 0] = spillover.jacobian * values[:, :1] + psi * slopes[:, 0]
    values[:, :1] = 1 + psi * values[:, :1]
    return Diagonals(values, slopes)


def _from_traces(determinant: Determinant, rho: Array, n: int) -> Diagonals:
    """Return the mean diagonals of S^-1 and S^-1 W_1, from the traces of W_j S^-1."""
    traces = determinant.traces / n
    cross = determinant.cross / n
    values = np.array([[1 + rho @ traces, traces[0]]])
    return Diagonals(values, np.array([[traces + rho @ cross, cross[0]]]))


def mean_diagonals(
    data: Data,
    fit: Estimate,
    method: str,
    weights: Array,
    std_err: Callable[[Diagonals], Array],
) -> tuple[Diagonals, ProbeReport]:
    """Return the diagonals' means over the units, by the cheapest method.

    The arguments are those of `probed_diagonals`.
    """
    traces_suffice = not (fit.psi_varies or data.z_terms.sloped) and data.slx_lags <= 1
    if traces_suffice and method != "approx":
        reused = _from_likelihood(data, fit, method, weights, std_err)
        if reused is not None:
            return reused
    if traces_suffice and data.further_w and fit.psi_model is not None:
        return _mean_of_several(data, fit, method, weights, std_err)
    # Three exact log-determinants cost far less than the diagonals.
    work = 3 if traces_suffice else None
    probed = probed_diagonals(data, fit, method, weights, std_err, work)
    if traces_suffice and probed is None and fit.psi_model is not None:
        exact = Determinant.scalar(exact_derivatives(data.w, fit.rho))
        return _from_traces(exact, fit.theta, data.n), EXACT
    units, report = probed or (unit_diagonals(data, fit), EXACT)
    return mean_of(with_z_slopes(data, units)), report


def _sensitivity(weights: Array, rho: Array) -> Array:
    """Return how far an error of one in every trace could move each direct impact."""
    return np.abs(weights[:, 0]) @ [np.abs(rho).sum(), 1.0][: weights.shape[2]]


def _from_likelihood(
    data: Data,
    fit: Estimate,
    method: str,
    weights: Array,
    std_err: Callable[[Diagonals], Array],
) -> tuple[Diagonals, ProbeReport] | None:
    """Return the mean diagonals from the fit's own traces, if they are good enough."""
    if fit.ml is None or fit.psi_model is None:
        return None
    known = fit.ml.plain or _known_determinant(data, fit)
    if known is None:
        return None
    found = _from_traces(known, fit.theta, data.n)
    accuracy = fit.ml.accuracy
    if not accuracy.probes:
        return found, EXACT
    if method == "exact" or data.w.cost.exact_beats(0.0, 3):
        return None
    # The fit's bound is on the trace's noise times rho's standard error. The step from
    # where the trace was probed to the peak may add as much again.
    variance = fit.ml.hessian_vm[fit.blocks.rho, fit.blocks.rho].item()
    moves = 2 * accuracy.bound / np.sqrt(variance) * _sensitivity(weights, fit.theta)
    bound = float(np.max(moves / std_err(found).clip(1e-300)))
    if not bound <= TOLERANCE:
        return None
    return found, _report(accuracy.probes, float(moves.max()) / CONFIDENCE, bound)


def _mean_of_several(
    data: Data,
    fit: Estimate,
    method: str,
    weights: Array,
    std_err: Callable[[Diagonals], Array],
) -> tuple[Diagonals, ProbeReport]:
    """Return the mean diagonals for several lag matrices, from their traces."""
    rho = fit.theta
    sensitivity = _sensitivity(weights, rho)
    rough = _from_traces(data.mixture.rough(rho), rho, data.n)
    scale = np.nanmax(sensitivity / std_err(rough), initial=1e-12)
    found, accuracy = data.mixture.measured(rho, scale**2 * np.eye(len(rho)), method)
    error = accuracy.bound / CONFIDENCE / scale * sensitivity.max()
    report = _report(accuracy.probes, error, accuracy.bound)
    return _from_traces(found, rho, data.n), report


def _report(probes: int, error: float, bound: float) -> ProbeReport:
    """Record the accuracy of the probes, and warn if it is worse than promised."""
    if bound > TOLERANCE:
        text = (
            "Stochastic trace estimation may move the direct and indirect impacts by "
            f"{bound:.2f} standard errors, which is over the {TOLERANCE} allowed. The "
            "total impacts are exact."
        )
        warn([(ApproximationWarning, text)])
    return {"probes": probes, "approximation_error": error, "bound": bound}


def probed_diagonals(
    data: Data,
    fit: Estimate,
    method: str,
    weights: Array,
    std_err: Callable[[Diagonals], Array],
    work: float | None = None,
) -> tuple[Diagonals, ProbeReport] | None:
    """Estimate the diagonals with probes, or return None if exact ones cost less.

    The result has the form of `unit_diagonals`, but only its sums over the units are
    accurate. `weights` turn diagonals into direct impacts, and have the shape (impacts,
    n or 1, 1 + slx_lags). `std_err` gives the standard errors against which the
    accuracy is judged. `work` is the cost of the exact method in sparse factorisations,
    if that method is not `unit_diagonals`.
    """
    at_hand = method == "auto" and _known_diagonal(data, fit) is not None
    if fit.psi_model is None or not len(weights) or at_hand or data.further_w:
        return None
    spillover = fit.spillover(data)
    lags = data.slx_lags
    axes, to_theta = unit_moves(spillover.jacobian, fit.vm_of(fit.blocks.psi))
    # The probes' first column is G, which serves for both S^-1 and S^-1 W.
    on_probes = weights[..., :1] * np.reshape(spillover.psi, (-1, 1))
    if lags:
        on_probes = on_probes * (np.arange(lags) == 0) + weights[..., 1:]

    def diagonals(probes: Probes) -> Diagonals:
        found = probes.diagonals()
        columns = [0, *range(lags)]
        of_g = Diagonals(found.values[:, columns], found.slopes[:, columns] @ to_theta)
        return _with_inverse(of_g, spillover)

    def loadings(probes: Probes) -> Array:
        """Return the weights on the probed diagonals, in standard errors of impacts."""
        sizes = np.nan_to_num(std_err(diagonals(probes)), nan=np.inf)
        return np.asarray(on_probes / np.where(sizes > 0, sizes, np.inf)[:, None, None])

    powers = max(lags, 1)
    work = work or (1 + axes.shape[1]) * INVERSION * powers**3
    if data.past is not None:
        # A summary waits for the short run and for the long run.
        work *= 2
    if lags > 1 and not data.w.cost.square_fits:
        work = np.inf
    probes = probe(data.w, spillover.psi, axes, loadings, method, work, powers=powers)
    if probes is None:
        return None
    error = float(probes.noise(on_probes).max())
    return diagonals(probes), _report(probes.count, error, probes.bound)
