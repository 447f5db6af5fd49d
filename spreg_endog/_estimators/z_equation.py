"""The first stage of both families: z = X2 Gamma + eps, by least squares.

If z is spatially dependent, eps = kappa M eps + eta, with one kappa a column of z.
Least squares stays consistent, but its error is a sum over eta, not over eps.
"""

import copy
from functools import cached_property

import numpy as np

from .._base.typing import Array
from .._covariance.kinds import Source
from .._covariance.quadratic import QuadraticForms
from .._data.data import Columns, Data, join
from .._linalg.basis import combine, upper_inverse
from .._tables.coefficients import standard_errors
from .first_stage import FirstStage
from .iv import Instruments
from .lambda_moments import invert, minimise, moment_polynomials, projection_bias


class ZEquation:
    """Least squares of z on exogenous columns, whose orthonormal basis is Q."""

    data: Data | None = None
    kappa: Array | None = None
    kappa_std_err: Array | None = None

    def __init__(self, z: Columns, exogenous: Instruments) -> None:
        self.z = z
        self.basis = exogenous.basis
        self.names = exogenous.names
        self.redundant = exogenous.dropped
        self.gamma = self.basis.coefficients(z.values)
        self.eps = self.basis.residual(z.values)

    def require_residuals(self, exogenous: Columns, what: str) -> None:
        """Refuse a z that the other columns fit exactly: it leaves no control."""
        scaled = self.eps / np.linalg.norm(self.z.values, axis=0)
        if np.linalg.eigvalsh(scaled.T @ scaled)[0] < 1e-12:
            remedy = "A variable cannot instrument itself: take it out of x or q."
            join([exogenous.take(self.basis.kept), self.z]).full_rank(what, remedy)

    def dependent(self, data: Data, kappa: Array, errors: Array) -> "ZEquation":
        """The same fit, with this dependence in its residuals."""
        twin = copy.copy(self)
        vars(twin).pop("carriers", None)
        twin.data = data
        twin.kappa = kappa
        twin.kappa_std_err = errors
        return twin

    def with_gm_kappa(self, data: Data, forms: QuadraticForms) -> "ZEquation":
        """With kappa by Kelejian and Prucha's GM: unweighted, and then efficient."""
        found = [self._gm_kappa(data, forms, eps) for eps in self.eps.T]
        return self.dependent(data, *np.array(found).T)

    def _gm_kappa(
        self, data: Data, forms: QuadraticForms, eps: Array
    ) -> tuple[float, float]:
        """kappa for one z, and its standard error."""
        lagged = data.within(data.m.lag(eps))
        eps = data.within(eps)
        moments = moment_polynomials(forms, eps, lagged)
        eta = eps - minimise(moments, np.eye(2), data.m)[0] * lagged
        moments[:, 0] += projection_bias(forms, eta, data.within(self.basis.q))
        weight = invert(forms.spread(eta, robust=True))
        kappa = minimise(moments, weight, data.m)[0]
        slope = moments @ [0, 1, 2 * kappa]
        return kappa, (slope @ weight @ slope) ** -0.5

    def innovations(self, eps: Array) -> Array:
        """eta, the part of these residuals that is independent across units."""
        data = self.data
        return eps if data is None else data.within(eps - data.m.lag(eps) * self.kappa)

    def unfilter(self, j: int, v: Array, *, transpose: bool = False) -> Array:
        """(I - kappa_j M)^-1 v, which takes eta_j to eps_j, or its transpose."""
        if self.data is None or self.kappa is None:
            return v
        solver = self.data.m.solver(self.data.m.inside(float(self.kappa[j])))
        return solver.solve(v, transpose=transpose)

    @cached_property
    def carriers(self) -> list[Array]:
        """For each z, the matrix A with Q' eps = A' eta."""
        return [self.unfilter(j, self.basis.q, transpose=True) for j in range(self.z.k)]

    def noise(self, loadings: list[Array]) -> Source:
        """The sum over j of loadings[j]' Q' eps_j: the error in Gamma, passed on."""
        weights = [combine(*pair) for pair in zip(self.carriers, loadings, strict=True)]
        return Source(weights, self.innovations(self.eps))

    def table(self, data: Data) -> FirstStage:
        """The coefficients and their standard errors, for the user."""
        inverse = upper_inverse(self.basis.r)
        errors = np.empty(self.gamma.shape)
        for j, eta in enumerate(self.innovations(self.eps).T):
            spread = data.spread([Source.single(self.carriers[j], eta)])
            variances = (inverse @ spread * inverse).sum(axis=1)
            # A dummy that fits its one unit exactly has a robust variance of zero.
            errors[:, j] = standard_errors(
                abs(variances) if data.covariance.independent else variances
            )
        return self.table_of(self.gamma, errors, self.eps)

    def table_of(self, gamma: Array, errors: Array, eps: Array) -> FirstStage:
        """The user's view of some estimate of this equation."""
        names = (self.names, self.z.names)
        return FirstStage(gamma, errors, eps, *names, self.kappa, self.kappa_std_err)
