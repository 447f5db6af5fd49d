"""This module holds the Anderson-Rubin test of rho whose only instrument comes from x.

The instrument h is the part of Wy that x predicts, G X beta with G = W (I - rho W)^-1.
Let e(rho) be the residual of y - rho Wy on the regressors and the control terms. If the
error is spatially dependent, h and e are filtered by I - lambda M. The statistic is

    F(rho) = (h'e)^2 / s'Ks,    s_i = h_i e_i / sqrt(1 - leverage_i),

where K is a spatial kernel. No quadratic moment and no lag of z is used. h and lambda
are the same for every rho, so e is linear in rho, and F is a ratio of quadratics whose
coefficients are computed once. The dense twin is tests/dense/from_x.py.
"""

from dataclasses import dataclass

import numpy as np

from .._base.typing import Array
from .._covariance.kinds import ResidualSum, row_contributions
from .._covariance.pairs import Partition
from .._covariance.small_samples import effective_clusters, leverage_corrected
from .._data.data import Columns, Data
from .._estimators.control.control_terms import ControlNoise
from .._estimators.estimate import Estimate
from .._estimators.iv import fit_iv
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError
from .._linalg.basis import orthonormal, spanning
from .._linalg.operator import Operator
from .confidence_set import ConfidenceSet, invert
from .neighbourhoods import kernel_root

# The filter's lambda goes this share of the way from the estimate to the edge of its
# stable range. Too strong a filter costs little precision, while a weak one leaves
# distant errors correlated, and no kernel can estimate that well.
_FILTER_BEYOND = 0.6
# G is taken no further than this share of the way to the edge.
_LARGEST_RHO = 0.9
# h is only rounding error if less than this share of it is new.
_NEW = 1e-8


def _refusal(data: Data, fit: Estimate) -> str:
    """Return the reason why x alone cannot test this model's rho, or "" if it can."""
    if fit.psi_model is None:
        return "The model has no spatial lag of y."
    if fit.psi_varies or data.further_w:
        return (
            "The test from x is for a single rho, but this model has one for each "
            f"{'unit' if fit.psi_varies else 'matrix'}."
        )
    if not data.x.varies.any():
        return "The model has no x whose spatial lags could be instruments for Wy."
    if fit.control is None and data.is_endogenous.any():
        return (
            "x alone cannot identify rho beside other endogenous regressors. "
            "anderson_rubin_set() with all the instruments covers them jointly."
        )
    return ""


def _edge(w: Operator) -> float:
    """Return the upper end of the stable range, or 1 / mean row sum if that is less.

    The second matters for one-way links, whose stable range may have no end.
    """
    return min(w.spectrum.edge(1.0), w.n / float(abs(w.unscaled.sparse).sum()))


def _driven_by_x(data: Data, fit: Estimate, lam: float) -> Array:
    """Return S^-1 X beta and G X beta, the parts of y and Wy that x predicts (n by 2).

    X beta is centred and net of any effects, because the lag of a constant by an
    endogenous W is a function of z. beta comes from a regression on X alone, so it does
    not depend on how z's terms are written. If there is a `w_iv`, it replaces W.
    """
    w, edge = data.w_iv, _edge(data.w)
    rho = np.clip(fit.rho, 0.0, _LARGEST_RHO * edge)
    x = data.net_of_effects(data.exogenous.values)
    basis = orthonormal(data.filter(lam, x))
    beta = basis.coefficients(data.filter(lam, data.y - rho * data.wy.values[:, 0]))
    strict = basis.kept < data.time_places.start
    mean = x[:, basis.kept[strict]] @ beta[strict]
    mean = orthonormal(data.scale(np.ones((data.n, 1)))).residual(mean)
    of_y = w.solver(rho / edge * _edge(w)).solve(mean)
    return np.column_stack([of_y, w.lag(of_y)])


def _held(data: Data, fit: Estimate) -> Array:
    """Return the columns that are held fixed, as they enter the unfiltered equation.

    They are the regressors, q and the control terms. The model adds its control terms
    after its own filter, so that filter is undone here.
    """
    controls = fit.control_terms()
    if data.error_lag:
        controls = data.m.solver(data.m.inside(fit.lam)).solve(controls)
    q = [data.excluded.values] if controls.size else []
    return np.hstack([data.regressors.values, *q, controls])


def _first_stage_error(data: Data, fit: Estimate, lam: float, h: Array) -> Array:
    """Return each row's part in the error of h'e that comes from estimating Gamma."""
    if fit.stage is None or fit.control is None:
        return np.zeros(data.n)
    if data.error_lag:
        solver = data.m.solver(data.m.inside(fit.lam))
        h = solver.solve(h - lam * (data.m.matrix.T @ h), transpose=True)
    noise = ControlNoise(fit.xi, fit.stage.equation, fit.control, fit.delta)
    return row_contributions(noise(h[:, None])[1:])[:, 0]


def _partial_out(data: Data, fit: Estimate, lam: float) -> tuple[Array, Array, Array]:
    """Return h (n,), the residuals of y and Wy (n by 2), and a basis for leverage.

    All are filtered, and h is orthogonal to the held columns. Time lags of y and Wy are
    endogenous under unit effects or serially correlated errors, so the parts of them
    that x predicts are their instruments. Every other column is its own instrument.
    """
    driven = _driven_by_x(data, fit, lam)
    design = data.filter(lam, _held(data, fit))
    instruments, kept = design.copy(), spanning(design)
    if data.past is not None:
        first = data.time_places.start
        instruments[:, first : first + 2] = data.filter(lam, data.past.shift(driven))
    design, basis = design[:, kept], orthonormal(instruments[:, kept])
    h = data.filter(lam, driven[:, 1])
    is_new = np.linalg.norm(basis.residual(h)) > _NEW * np.linalg.norm(driven[:, 1])
    if basis.rank < len(kept) or not is_new or data.df(len(kept)) < 2:
        raise NotApplicableError(
            "The lags of x add nothing to the regressors and any fixed effects."
        )
    outcomes = data.filter(lam, np.column_stack([data.y, data.wy.values]))
    betas, influence = fit_iv(Columns(design, ("",) * len(kept)), outcomes, basis.q)
    return h - influence @ (design.T @ h), outcomes - design @ betas, basis.q


class FromX:
    """This is the test from x alone, as a function of rho.

    `places` holds rho's position in `betas`. With b = (1, -rho), h'e is `moments` @ b.
    Its variance is the larger of two quadratic forms in b, whose matrices are in
    `variances`: one has the model's own robust covariance, and one the spatial kernel.
    `strength` is the first-stage F of h for Wy, with the same kind of variance.
    """

    def __init__(self, data: Data, fit: Estimate) -> None:
        if reason := _refusal(data, fit):
            raise NotApplicableError(reason)
        self.places = fit.blocks.places(fit.blocks.rho)
        lam = data.m.inside(fit.lam)
        if data.error_lag:
            lam += _FILTER_BEYOND * max(_edge(data.m) - lam, 0)
        h, e, basis = _partial_out(data, fit, lam)
        self.moments = h @ e
        # The third column is the residual of the first stage, in which h explains Wy.
        e = np.column_stack([e, e[:, 1] - h * self.moments[1] / (h @ h)])

        kind = data.covariance
        if not kind.allows_unequal_variances:
            kind = kind.white(data.n)
        ways = kind.clusters or [Partition(np.arange(data.n))]
        clusters = max(ways, key=lambda way: way.count)
        scores = h[:, None] * leverage_corrected(clusters, e, basis)
        scores[:, 0] += _first_stage_error(data, fit, lam, h)
        own = kind([ResidualSum.of_contributions(scores)], data.df())
        root, df = kernel_root(data.m.sparse, h, clusters)
        local = root @ clusters.sums(scores)
        spatial = local.T @ local * kind.inflation(data.n, data.df())
        self.variances = np.array([own, spatial])
        self.df_resid = min(df, float(effective_clusters(kind.terms, [h[:, None]])[0]))
        self.strength = float(self.moments[1] ** 2 / self.variances[:, 2, 2].max())

    def __call__(self, values: Array, null: str = "") -> HypothesisTest:
        """Return the F test that rho has the one value in `values`."""
        b = np.array([1.0, -values[0]])
        f = (self.moments @ b) ** 2 / (self.variances[:, :2, :2] @ b @ b).max()
        return HypothesisTest(
            "Anderson-Rubin, from x", null, float(f), 1, self.df_resid
        )


@dataclass(frozen=True)
class IntervalFromX:
    """This record holds the confidence set for rho from x alone, for reports.

    `found` is None if there is no useful set, and `reason` then says why in a sentence.
    `strength` is the robust first-stage F of x's lags for Wy, or NaN without a test.
    """

    found: ConfidenceSet | None
    reason: str
    strength: float


def interval_from_x(fitted: Fitted, level: float = 0.95) -> IntervalFromX:
    """Return the confidence set for rho from x alone, or the reason why there is none.

    x counts as too weak if the set reaches both ends of rho's stable range.
    """
    try:
        test = FromX(fitted.data, fitted.estimate)
    except NotApplicableError as error:
        return IntervalFromX(None, str(error), np.nan)
    found = invert(test, fitted, level)
    ((name, pieces),) = found.intervals.items()
    if pieces and (pieces[0][0], pieces[-1][1]) == found.limits[name]:
        few = ", or the clusters too few," * (test.df_resid < 10)
        reason = (
            f"The lags of x are too weak{few} to bound rho: the set reaches both ends "
            "of the stable range."
        )
        return IntervalFromX(None, reason, test.strength)
    return IntervalFromX(found, "", test.strength)
