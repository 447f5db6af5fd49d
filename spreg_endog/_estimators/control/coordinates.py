"""The likelihood in all its parameters at once, for searches that move them all."""

from collections.abc import Callable

import numpy as np

from ..._base.typing import Array
from ..._linalg.logdet import LogDeterminant, RoughSeries
from ..estimate import Determinant
from ..newton import Point
from ..psi import Psi
from .likelihood import Likelihood, Profile


class Coordinates:
    """x holds the inner parameters and theta. The user's are linear in it."""

    def __init__(self, likelihood: Likelihood, model: Psi, start: Profile) -> None:
        self.likelihood, self.model, self.start = likelihood, model, start
        self.origin, self.z = (
            np.append(start.inner.x, start.theta),
            likelihood.data.z.values,
        )
        self._values, self.chain = likelihood.equations.in_user_units(
            start.inner.x, start.theta, start.removed
        )

    def in_user_units(self, x: Array) -> Array:
        """All the parameters, for the user's columns."""
        return self._values + self.chain @ (x - self.origin)

    def point(
        self, x: Array, logdet: Callable[[float | Array, Array], Determinant | None]
    ) -> Point | None:
        """The likelihood at x, given W's log-determinant in psi and its Jacobian."""
        inner, theta = np.split(x, [self.likelihood.equations.size])
        if not np.isfinite(self.model.values(theta, self.z)).all():
            return None
        # What is taken out of the outcome must move linearly too.
        removed = self.start.removed.copy()
        removed[:, 0] -= removed[:, 1:] @ (theta - self.start.theta)
        at = self.likelihood.evaluate(self.model, theta, self.z, inner, removed)
        if at is None or (det := logdet(at.psi, at.psi_jacobian)) is None:
            return None
        gradient = at.inner.gradient - np.append(0 * inner, det.traces)
        hessian = self.likelihood.hessian(self.model, self.z, at, det)
        return Point(x, at.inner.value + det.value, gradient, hessian, (at, det))


class OneRho:
    """W's log-determinant near rho, starting from the `known` one there if any."""

    def __init__(
        self, likelihood: Likelihood, rho: float, known: Determinant | None, mode: str
    ) -> None:
        w = likelihood.data.w
        series = RoughSeries(w, max(abs(rho), 0.7 / w.spectrum.bound))
        self.term = LogDeterminant(series, likelihood.recentring, mode)
        self.term.anchor(
            rho,
            None
            if known is None
            else np.r_[known.value, -known.traces, -known.cross[0]],
        )

    def __call__(self, psi: float | Array, jacobian: Array) -> Determinant | None:
        found = self.term(float(psi))
        return None if found is None else Determinant.scalar(found)

    def confirm(self, psi: float | Array, jacobian: Array) -> bool:
        """Whether the value there is accurate. If not, it becomes so."""
        return self.term.confirm(float(psi))
