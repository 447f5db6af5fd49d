"""Direct, indirect and total impacts, with delta-method standard errors.

A variable's effects are S^-1 (b_0 I + b_1 W + ...), so everything follows from the
diagonal and the row sums of each S^-1 W^s, and their slopes in psi's parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._base.notes import warn
from .._base.typing import Array
from .._data.data import Data
from .._estimators.control.dynamic import persistence
from .._estimators.estimate import Determinant, Estimate
from .._linalg.cost import INVERSION
from .._linalg.operator import Diagonals
from .._linalg.probes import TOLERANCE, Probes, probe, unit_moves
from .._tables.coefficients import critical_value, standard_errors, unique_names
from ..exceptions import ApproximationWarning

KINDS = ("direct", "indirect", "total")
EXACT = {"probes": 0, "approximation_error": 0.0, "bound": 0.0}


@dataclass(frozen=True)
class _Variable:
    """The coefficients of one variable's lags, and their covariance with psi's."""

    orders: Array
    betas: Array
    vm: Array

    def impact(self, multiplier: Diagonals) -> tuple[Array, Array]:
        values = multiplier.values[:, self.orders]
        slopes = np.einsum("isp,s->ip", multiplier.slopes[:, self.orders], self.betas)
        gradient = np.hstack([values, slopes])
        variance = np.einsum("ij,ij->i", gradient @ self.vm, gradient)
        rounding = 1e-12 * gradient**2 @ abs(self.vm.diagonal())
        return values @ self.betas, standard_errors(
            np.where(variance < -rounding, variance, abs(variance))
        )

    def table(self, direct: Diagonals, total: Diagonals) -> dict[str, Array]:
        indirect = Diagonals(total.values - direct.values, total.slopes - direct.slopes)
        pairs = [self.impact(m) for m in (direct, indirect, total)]
        columns = {kind: pair[0] for kind, pair in zip(KINDS, pairs, strict=True)}
        return columns | {f"{k}_se": p[1] for k, p in zip(KINDS, pairs, strict=True)}


def require_stable(data: Data, fit: Estimate) -> None:
    if data.w.reach(fit.psi(data.z.values)) >= 1:
        raise ValueError(
            "The estimate lies outside the stable range, where impacts are undefined."
        )


def _variables(data: Data, fit: Estimate) -> dict[str, _Variable]:
    require_stable(data, fit)
    names, places = data.effects()
    spatial, out = fit.blocks.places(fit.blocks.psi), {}
    constant = np.r_[
        : data.intercept.k, data.intercept.k + np.flatnonzero(~data.x.varies)
    ]
    names = tuple(name for j, name in enumerate(names) if j not in constant)
    rows = np.delete(places, constant, axis=1).reshape(-1, places.shape[2])
    names = names if data.regimes is None else data.regimes.names(names)
    for name, row in zip(unique_names(names), rows, strict=True):
        own, at = row[row >= 0], np.append(row[row >= 0], spatial)
        orders = np.flatnonzero(row >= 0)
        out[name] = _Variable(orders, fit.betas[own], fit.vm[np.ix_(at, at)])
    return out


def _mean(units: Diagonals) -> Diagonals:
    return Diagonals(units.values.mean(axis=0)[None], units.slopes.mean(axis=0)[None])


def _row_sums(data: Data, fit: Estimate) -> Diagonals:
    w, z = data.w, data.z.values
    psi, jacobian = fit.psi(z), fit.psi_jacobian(z)
    if np.ndim(psi) == 0 and abs(w.spectrum.row_sums - 1).max() < 1e-12:
        # Every row sums to one, so every unit's multiplier is 1 / (1 - rho).
        values = np.full((data.n, 1 + data.slx_lags), 1 / (1 - psi))
        return Diagonals(values, values[..., None] ** 2 * jacobian[:, None])
    solver, sums = w.solver(psi), [np.ones(data.n)]
    for _ in range(data.slx_lags):
        sums.append(w.lag(sums[-1]))
    values = solver.solve(np.column_stack(sums))
    slopes = [solver.solve(jacobian * w.lag(v)[:, None]) for v in values.T]
    return Diagonals(values, np.stack(slopes, axis=1))


def _determinant(data: Data, fit: Estimate) -> Determinant | None:
    """The likelihood's traces of G, if they are exact and not recentred."""
    plain = fit.ml and data.absorbed is None and not fit.ml.accuracy.probes
    return fit.ml.determinant if fit.ml and plain else None


def long_run(data: Data, fit: Estimate) -> Estimate:
    """The static model that the process settles to: gamma and theta folded in."""
    if data.past is None:
        raise ValueError("Only a model with time_lag=True has a long run.")
    if not persistence(data, fit) < 1:
        raise ValueError("The process is not stable over time, so it has no long run.")
    gamma, theta = np.arange(len(fit.betas))[data.time_places]
    rho, left = fit.blocks.rho.start, 1 - fit.betas[gamma]
    chain = np.eye(len(fit.betas)) / left
    chain[rho, theta] = 1 / left
    betas = chain @ fit.betas
    chain[:, gamma] += betas / left
    return replace(fit, betas=betas, vm=chain @ fit.vm @ chain.T, ml=None)


def unit_diagonals(data: Data, fit: Estimate, groups: Array | None = None) -> Diagonals:
    """Of S^-1 and then each S^-1 W^s, the latter by the `groups` of W^s's rows."""
    z, det = data.z.values, _determinant(data, fit)
    psi, jacobian = fit.psi(z), fit.psi_jacobian(z)
    if fit.psi_model is None and not data.slx_lags:
        return Diagonals(np.ones((data.n, 1)), np.empty((data.n, 1, 0)))
    if (
        det
        and det.diagonal is not None
        and det.diagonal_slopes is not None
        and not data.slx_lags
    ):
        found = Diagonals(det.diagonal[:, None], det.diagonal_slopes[:, None])
    else:
        found = data.w.diagonals(psi, jacobian, data.slx_lags, groups=groups)
    return _with_inverse(found, psi, jacobian)


def _with_inverse(found: Diagonals, psi: float | Array, jacobian: Array) -> Diagonals:
    """In the first column, G's diagonal gives way to that of S^-1 = I + diag(psi) G."""
    values, slopes = found.values.copy(), found.slopes.copy()
    slopes[:, 0] = jacobian * values[:, :1] + np.reshape(psi, (-1, 1)) * slopes[:, 0]
    values[:, 0] = 1 + psi * values[:, 0]
    return Diagonals(values, slopes)


def _exact_direct(data: Data, fit: Estimate) -> Diagonals | None:
    """From the traces that the likelihood has already computed, if they suffice."""
    det = _determinant(data, fit)
    if det is None or det.diagonal_slopes is not None or data.slx_lags > 1:
        return None
    rho, first, second = fit.rho, det.traces[0] / data.n, det.cross[0, 0] / data.n
    slopes = np.array([[[first + rho * second], [second]]])
    return Diagonals(np.array([[1 + rho * first, first]]), slopes)


def probed_diagonals(
    data: Data,
    fit: Estimate,
    method: str,
    weights: Array,
    errors: Callable[[Diagonals], Array],
) -> tuple[Diagonals, dict[str, float]] | None:
    """As `unit_diagonals`, for sums over the units alone; None if exact ones cost less.

    `weights` (impacts by units, or 1, by lags) turn diagonals into direct impacts.
    `errors` gives the standard errors against which their accuracy is judged.
    """
    w, z, lags, det = data.w, data.z.values, data.slx_lags, _determinant(data, fit)
    at_hand = det is not None and det.diagonal_slopes is not None and not lags
    if fit.psi_model is None or not len(weights) or (at_hand and method == "auto"):
        return None
    psi, jacobian = fit.psi(z), fit.psi_jacobian(z)
    axes, mix = unit_moves(jacobian, fit.vm_of(fit.blocks.psi))
    # The probes' first column is G, which serves for both S^-1 and S^-1 W.
    own = weights[..., :1] * np.reshape(psi, (-1, 1))
    if lags:
        own = own * (np.arange(lags) == 0) + weights[..., 1:]

    def diagonals(probes: Probes) -> Diagonals:
        found, columns = probes.diagonals(), [0, *range(lags)]
        found = Diagonals(found.values[:, columns], found.slopes[:, columns] @ mix)
        return _with_inverse(found, psi, jacobian)

    scaled: list[Array] = []

    def loadings(probes: Probes) -> Array:
        if not scaled:
            sizes = np.nan_to_num(errors(diagonals(probes)), nan=np.inf)
            scaled.append(own / np.where(sizes > 0, sizes, np.inf)[:, None, None])
        return scaled[0]

    work = (1 + axes.shape[1]) * INVERSION * max(lags, 1) ** 3
    if lags > 1 and not w.cost.square_fits:
        work = np.inf
    probes = probe(w, psi, axes, loadings, method, work, powers=max(lags, 1))
    if probes is None:
        return None
    if probes.bound > TOLERANCE:
        text = (
            f"Probes may move the direct and indirect impacts by {probes.bound:.2f} "
            f"standard errors, over the {TOLERANCE} allowed. The total is exact."
        )
        warn([(ApproximationWarning, text)])
    error = float(probes.noise(own).max())
    report = {
        "probes": probes.count,
        "approximation_error": error,
        "bound": probes.bound,
    }
    return diagonals(probes), report


def with_intervals(frame: pd.DataFrame, level: float | None) -> pd.DataFrame:
    for kind in KINDS if level is not None else ():
        half = critical_value(level) * frame[f"{kind}_se"]
        frame[f"{kind}_lower"], frame[f"{kind}_upper"] = (
            frame[kind] - half,
            frame[kind] + half,
        )
    return frame


def average_impacts(
    data: Data, fit: Estimate, method: str, level: float | None = None
) -> pd.DataFrame:
    variables, total = _variables(data, fit), _mean(_row_sums(data, fit))
    direct = None if method == "approx" else _exact_direct(data, fit)
    weights, report = np.zeros((len(variables), 1, 1 + data.slx_lags)), EXACT
    for row, variable in zip(weights, variables.values(), strict=True):
        row[0, variable.orders] = variable.betas / data.n

    def errors(units: Diagonals) -> Array:
        tables = [v.table(_mean(units), total) for v in variables.values()]
        return np.ravel([np.minimum(t["direct_se"], t["indirect_se"]) for t in tables])

    if direct is None and variables:
        found = probed_diagonals(data, fit, method, weights, errors)
        units, report = found or (unit_diagonals(data, fit), EXACT)
        direct = _mean(units)
    rows = [
        np.concatenate(list(v.table(direct or total, total).values()))
        for v in variables.values()
    ]
    frame = pd.DataFrame(
        np.reshape(rows, (-1, 6)),
        pd.Index(list(variables), name="variable"),
        [*KINDS, *(f"{kind}_se" for kind in KINDS)],
    )
    frame.attrs.update(report)
    return with_intervals(frame, level)


def unit_impacts(
    data: Data,
    fit: Estimate,
    index: pd.Index,
    variable: str | None,
    level: float | None,
) -> pd.DataFrame:
    variables = _variables(data, fit)
    if variable is not None and variable not in variables:
        raise ValueError(f"{variable!r} is not among the variables {list(variables)}.")
    direct, total = unit_diagonals(data, fit), _row_sums(data, fit)

    def table(name: str) -> pd.DataFrame:
        frame = pd.DataFrame(variables[name].table(direct, total), index.copy())
        return with_intervals(frame, level)

    if variable is not None:
        return table(variable)
    tables = [table(name).add_prefix(f"{name}_") for name in variables]
    return pd.concat(tables, axis=1) if tables else pd.DataFrame(index=index.copy())
