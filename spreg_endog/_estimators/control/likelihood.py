"""The normal likelihood of y = diag(psi) W y + X beta + C delta + xi, and of z.

With the variances concentrated out, Qu and Lee's (2015) equation (3.4) is

    log det(I - diag(psi) W) - n/2 log(xi'xi / n) - n/2 log det(eps'eps / n)

plus a constant. Without a z equation the last term goes. The first is the costly
one, so the searches supply it. Dependence in the error and in z adds
log det(I - lambda M) and each log det(I - kappa M), and puts eta in eps's place.
With fixed effects n is the degrees of freedom, and each log-determinant is recentred.
Dense twins: `loglik` in tests/dense/qu_lee.py and in tests/dense/dependent.py.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base.typing import Array
from ..._data.data import Columns, Data
from ..._linalg.basis import symmetric_inverse
from ..._linalg.logdet import Accuracy, LogDeterminant, RoughSeries
from ..estimate import Blocks, Determinant, Maximised, Summit
from ..newton import Point, maximise
from ..psi import Psi
from ..z_equation import ZEquation
from .equations import Equations, Rows
from .rotation import Rotation
from .sandwich import Feedback, score_covariance
from .terms import Control, ControlEstimate


@dataclass(frozen=True)
class Profile:
    """The best inner parameters for one theta, without W's log-determinant."""

    theta: Array
    inner: Point
    removed: Array
    converged: bool
    psi: float | Array
    psi_jacobian: Array
    xi: Array
    lam: float
    # The value and derivatives of log det, for lambda and each kappa.
    filters: Array


@dataclass(frozen=True)
class Peak:
    """Where a search ended. `point.extra` is the profile and the determinant there."""

    point: Point
    converged: bool
    accuracy: Accuracy
    summits: tuple[Summit, ...] = ()
    # False for the root of a recentred score that is no likelihood's gradient.
    is_likelihood: bool = True


def _normal(
    residuals: Array,
    slopes: Sequence[Array],
    places: Sequence[Array],
    n: int,
    size: int,
) -> tuple[float, Array, Array]:
    """-n/2 log det(r'r / n), with its gradient and Hessian if r were linear.

    slopes[j] is minus the Jacobian of r's column j in the parameters at places[j].
    """
    precision = np.linalg.inv(residuals.T @ residuals / n)
    gradient, hessian = np.zeros(size), np.zeros((size, size))
    crossed = [each.T @ residuals for each in slopes]
    pulled = [each @ precision for each in crossed]
    for j, own in enumerate(places):
        gradient[own] = pulled[j][:, j]
        for k, other in enumerate(places):
            block = precision[j, k] * (
                pulled[j] @ crossed[k].T / n - slopes[j].T @ slopes[k]
            )
            block += np.outer(pulled[j][:, k], pulled[k][:, j] / n)
            hessian[own[:, None], other] = block
    return n / 2 * np.linalg.slogdet(precision)[1], gradient, hessian


class Likelihood:
    """A function of the equations' inner parameters and of psi's, theta.

    `regressors` are the model's, then any control terms that are taken as known.
    `logdet` is "auto", "exact" or "approx".
    """

    def __init__(
        self,
        data: Data,
        regressors: Columns,
        equation: ZEquation | None,
        control: Control,
        logdet: str,
    ) -> None:
        self.logdet = logdet
        self.data, self.n, self.wy = data, data.df(), data.wy.values[:, 0]
        self.equations = Equations(
            data, regressors, equation, control, kappa=data.z_lag
        )
        self.rotation = Rotation(self.equations.rows)
        # lambda and each kappa: their latest values, which start the next search, and
        # their log-determinants, which share one series.
        self.latest = np.zeros(self.equations.size)[self.equations.filters]
        series = (
            [RoughSeries(data.m, 0.85 / data.m.spectrum.bound)]
            if len(self.latest)
            else []
        )
        self.recentring = data.recentring(data.w)
        of_m = self.recentring if data.m is data.w else data.recentring(data.m)
        self.filters = [
            LogDeterminant(each, of_m, logdet) for each in series * len(self.latest)
        ]
        h, scale = self.equations.h, self.equations.scale
        self.constant = -self.n * (
            (1 + h) / 2 * (1 + np.log(2 * np.pi)) + np.log(scale).sum()
        )
        left = self.rotation.outside(data.within(self.wy))
        if np.linalg.norm(left) < 1e-10 * np.linalg.norm(self.wy):
            raise ValueError(
                "Wy is a combination of the other variables, so rho is not identified."
            )

    def _point(self, rows: Rows, inner: Array) -> Point | None:
        """(3.4) less W's log-determinant, in all parameters, psi taken as linear."""
        equations, n = self.equations, self.n
        pairs = zip(self.filters, inner[equations.filters], strict=True)
        found = [term(float(value)) for term, value in pairs]
        if any(each is None for each in found):
            return None
        at = equations.residuals(rows, inner)
        size = at.slopes.shape[1]
        # The density of y given z, and that of z.
        value, gradient, hessian = _normal(
            at.xi[:, None], [at.slopes], [np.arange(size)], n, size
        )
        if equations.h:
            of_z = _normal(at.eta, at.eta_slopes, equations.of_z, n, size)
            value, gradient, hessian = (
                value + of_z[0],
                gradient + of_z[1],
                hessian + of_z[2],
            )
        hessian += equations.curvature(rows, inner, at)
        # The Jacobians of the two filters.
        filters, own = (
            np.reshape(np.array(found), (-1, 3)),
            np.arange(size)[equations.filters],
        )
        gradient[own] += filters[:, 1]
        hessian[own, own] += filters[:, 2]
        value += self.constant + filters[:, 0].sum()
        return Point(inner, float(value), gradient, hessian, filters)

    def _rows(self, psi: float | Array, psi_jacobian: Array) -> Rows:
        """The columns of all units, at this psi."""
        columns = np.empty((self.data.n, 1 + psi_jacobian.shape[1]), order="F")
        columns[:, 0] = self.data.y - psi * self.wy
        np.multiply(psi_jacobian, self.wy[:, None], out=columns[:, 1:])
        return self.equations.with_outcome(columns)

    def profile(
        self, model: Psi, theta: Array, z: Array, tolerance: float = 1e-8
    ) -> Profile:
        """Maximise over the inner parameters, at this theta."""
        equations, (rows, finish) = self.equations, self._at(model, theta, z)
        (rows, removed), own = equations.centred(rows), slice(equations.size)

        def objective(inner: Array) -> Point | None:
            if (full := self._point(rows, inner)) is None:
                return None
            return Point(
                inner, full.value, full.gradient[own], full.hessian[own, own], full
            )

        if any(term.exact for term in self.filters):
            # Differences of log-determinants are not smooth to more digits.
            tolerance = max(tolerance, 1e-6)
        start = equations.start(rows, self.latest)
        best, converged = maximise(
            objective, start, tolerance, 30 if self.filters else 100
        )
        self.latest = best.x[equations.filters]
        return finish(rows, best.extra, removed, converged)

    def evaluate(
        self, model: Psi, theta: Array, z: Array, inner: Array, removed: Array
    ) -> Profile | None:
        """As `profile`, but at the given inner parameters."""
        rows, finish = self._at(model, theta, z)
        rows = rows.mixed(np.eye(removed.shape[1]), removed)
        point = self._point(rows, inner)
        return None if point is None else finish(rows, point, removed, True)

    def _at(
        self, model: Psi, theta: Array, z: Array
    ) -> tuple[Rows, Callable[..., Profile]]:
        """The rows at theta, few if possible, and what makes a Profile of a point."""
        psi, psi_jacobian = model.values(theta, z), model.jacobian(theta, z)
        equations, rows, outside = self.equations, self._rows(psi, psi_jacobian), None
        if equations.control.degree <= 1:
            rows, outside = self.rotation.few_rows(rows)

        def finish(
            rows: Rows, point: Point, removed: Array, converged: bool
        ) -> Profile:
            xi, lam = (
                equations.residuals(rows, point.x).xi,
                float(point.x[equations.lam].sum()),
            )
            if outside is not None:
                xi = outside @ [1, -lam][: outside.shape[1]] + self.rotation.inside(xi)
            return Profile(
                theta,
                point,
                removed,
                converged,
                psi,
                psi_jacobian,
                xi,
                lam,
                point.extra,
            )

        return rows, finish

    def hessian(self, model: Psi, z: Array, at: Profile, det: Determinant) -> Array:
        """The observed Hessian in all parameters."""
        pulled = at.xi - at.lam * (self.data.m.matrix.T @ at.xi) if at.lam else at.xi
        weights = pulled * self.wy / self.data.variance(at.xi)
        if det.diagonal is not None:
            weights -= det.diagonal
        hessian, tail = at.inner.hessian.copy(), slice(self.equations.size, None)
        hessian[tail, tail] += model.curvature(at.theta, z, weights) - det.cross
        return hessian

    def concentrated(
        self, model: Psi, z: Array, at: Profile, det: Determinant
    ) -> Point:
        """The log-likelihood as a function of theta alone."""
        size, full = self.equations.size, self.hessian(model, z, at, det)
        link, hessian = full[:size, size:], full[size:, size:]
        if size:
            scale = np.sqrt(np.abs(full.diagonal()[:size, None]))
            inner = full[:size, :size] / (scale * scale.T)
            hessian = hessian - (link / scale).T @ np.linalg.solve(inner, link / scale)
        gradient = at.inner.gradient[size:] - det.traces
        return Point(at.theta, at.inner.value + det.value, gradient, hessian, (at, det))

    def score_covariance(self, at: Profile, det: Determinant, probed: bool) -> Array:
        """The middle of the sandwich. It is `probed` if the log-determinants were."""
        rows = self.equations.centred(self._rows(at.psi, at.psi_jacobian))[0]
        feedback = Feedback(self.data, at.psi, at.psi_jacobian, at.lam)
        return score_covariance(
            self.equations, rows, at.inner.x, feedback, det, at.filters, probed
        )

    def estimate(
        self,
        model: Psi,
        z: Array,
        peak: Peak,
        names: tuple[str, ...],
        given: Array | None = None,
    ) -> ControlEstimate:
        """The estimate at this peak; `names` are those of psi's parameters.

        `given` is the covariance of all parameters, if the search has found it.
        """
        (at, det), equations, data = peak.point.extra, self.equations, self.data
        values, chain = equations.in_user_units(at.inner.x, at.theta, at.removed)
        inverse = symmetric_inverse(-self.hessian(model, z, at, det))
        vm = plain = chain @ inverse @ chain.T
        if given is not None:
            vm = chain @ given @ chain.T
        elif data.covariance.robust:
            middle = self.score_covariance(at, det, bool(peak.accuracy.probes))
            vm = chain @ inverse @ middle @ inverse @ chain.T
        stage = equations.stage(at.inner.x, values, vm)
        kept, k = equations.reported(len(names)), data.regressors.k
        reaches = [data.w.reach(at.psi), *map(data.m.reach, values[equations.filters])]
        return ControlEstimate(
            blocks=Blocks(
                equations.names[:k], equations.names[k:], names, lam=data.error_lag
            ),
            betas=values[kept],
            vm=vm[np.ix_(kept, kept)],
            u=data.y - at.psi * self.wy - data.regressors.values @ values[:k],
            xi=at.xi,
            psi_model=model,
            converged=peak.converged and at.converged and max(reaches) < 1 - 1e-7,
            stage=stage,
            ml=Maximised(
                peak.point.value if peak.is_likelihood else None,
                stage is not None,
                det,
                plain[np.ix_(kept, kept)],
                peak.accuracy,
                peak.summits,
            ),
            control=equations.control,
        )

    def least_squares_rho(self, weights: float | Array = 1.0) -> float:
        """The coefficient on `weights` times Wy, ignoring its endogeneity: a start."""
        lag = self.rotation.outside(self.data.within(weights * self.wy))
        return float(lag @ self.data.y / (lag @ lag or 1.0))

    def restart(self, values: Array) -> list[LogDeterminant]:
        """Rough log-determinants for lambda and kappa, to refine from these values."""
        self.latest = values
        self.filters = [
            LogDeterminant(term.series, term.recentring, self.logdet)
            for term in self.filters
        ]
        return self.filters

    def term(self, series: RoughSeries) -> LogDeterminant:
        """A rough log-determinant for rho."""
        return LogDeterminant(series, self.recentring, self.logdet)

    def spatial(self, model: Psi, z: Array, point: Point) -> tuple[Array, Array]:
        """theta, lambda and kappa at a point, and rough standard errors for them."""
        (at, det), size = point.extra, self.equations.size
        places = np.r_[size : size + len(point.x), self.equations.filters]
        hessian = self.hessian(model, z, at, det)
        errors = np.sqrt(symmetric_inverse(-hessian).diagonal()[places])
        # Away from a peak there are none; these are too large, and so are safe.
        errors = np.where(
            np.isnan(errors), 10 / np.sqrt(abs(hessian.diagonal()[places])), errors
        )
        return np.append(at.inner.x, point.x)[places], errors

    def highest(self, peaks: list[Peak]) -> Peak:
        """The highest peak, with a record of all the distinct ones."""
        peaks, summits = sorted(peaks, key=lambda peak: -peak.point.value), []
        for point in (peak.point for peak in peaks):
            at = point.extra[0]
            filters = at.inner.x[self.equations.filters]
            summits.append(Summit(point.value, point.x, filters, at.filters))
        steps = np.diff([np.inf, *(each.logll for each in summits)])
        distinct = [
            each for each, step in zip(summits, steps, strict=True) if step < -1e-4
        ]
        return replace(peaks[0], summits=tuple(distinct))
