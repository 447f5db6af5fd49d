"""This module holds the Lagrange multiplier tests of rho = 0 and of lambda = 0.

With e the least-squares residual of y = X beta + C delta + effects + xi, the scores are

    rho:     e'Wy = e'W (y - e) + e'We
    lambda:  e'Mu = e'M C delta + e'Me

Each is a linear term b'e plus a quadratic form e'Ae. Given z and its control C, an
endogenous W is fixed, so both have their usual moments (Anselin 1988). The robust tests
take from each score what a small value of the other parameter adds to it (Anselin,
Bera, Florax and Yoon 1996). The file tests/hypotheses/test_lm_tests.py has the same
formulas with dense matrices.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base.notes import warn
from .._base.thresholds import thresholds
from .._base.typing import Array, Matrix
from .._covariance.kinds import ResidualSum
from .._covariance.quadratic import QuadraticForms
from .._data.columns import join
from .._data.data import Data
from .._estimators.control.control_terms import ControlNoise
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from .._linalg.basis import symmetric_inverse
from .._linalg.operator import Operator
from .._linalg.square import symmetric_part
from .._linalg.traces import probe_count, trace_blocks
from ..exceptions import IdentificationWarning
from .wald import HypothesisTest, NotApplicableError, zero_test

# A score gives no test if the other scores explain all but this share of its variance.
_LEAST_OWN_VARIANCE = 1e-9


class _NullRegression:
    """This is the least-squares fit of y without Wy and without lambda.

    It has the model's regressors, control terms and effects, and the fit's equation for
    z. `basis` is an orthonormal basis of the first two, net of the effects. `e` is the
    residual, of shape (n,), and `delta` holds the coefficients on the control terms.
    """

    def __init__(self, data: Data, fit: Estimate) -> None:
        self.data = data
        self.fit = fit
        columns = data.regressors
        if fit.control is not None and fit.stage is not None:
            columns = join([columns, fit.control.columns(fit.stage.equation)])
        columns = data.project(columns)
        self.basis = columns.full_rank("regressors")
        y = data.within(data.y)
        self.e = self.basis.residual(y)
        self.delta = self.basis.coefficients(y)[data.regressors.k :]
        # This is C delta, net of the effects.
        self.shift = columns.values[:, data.regressors.k :] @ self.delta

    def residual(self, v: Array) -> Array:
        """Return v net of the regressors, the control terms and the effects."""
        return self.basis.residual(self.data.within(v))

    def noise(self, b: Array) -> list[ResidualSum]:
        """Return the sources of the variance of b'e: xi, and the estimated control."""
        fit = self.fit
        if fit.control is None or fit.stage is None:
            return [ResidualSum.single(b, self.e)]
        equation = fit.stage.equation
        if fit.copula is not None:
            carried = fit.control.carried(equation.eps, self.delta, b)
            ranks = ResidualSum.of_contributions(fit.copula.influence(carried))
            return [ResidualSum.single(b, self.e), ranks]
        return ControlNoise(self.e, equation, fit.control, self.delta)(b)


@dataclass(frozen=True)
class _LagrangeScores:
    """These are the p scores: one for each rho, and then one for lambda.

    `variance` is their covariance and `information` is minus their Jacobian. Both have
    the shape (p, p).
    """

    values: Array
    variance: Array
    information: Array


def _require_least_squares(fitted: Fitted) -> None:
    """Refuse a model in which least squares is not consistent under the null."""
    data = fitted.data
    if data.needs_predetermined:
        raise NotApplicableError(
            "With time lags beside unit effects, least squares is biased (Nickell "
            "1981), and so are the scores at its residuals. Fit with m, and use "
            "wald_test('rho') and lambda_test()."
        )
    if fitted.family.control is None and (data.z.k or data.w_iv is not data.w):
        raise NotApplicableError(
            "The LM tests start from least squares, which is not consistent with yend "
            "or an instrumented W. Use wald_test('rho') and lambda_test(), or a "
            "control class such as ML_Endog_W."
        )


def _traces(
    null: _NullRegression, forms: QuadraticForms, q: Array
) -> tuple[Array, Array]:
    """Return tr(R A_j) and tr(R A_j R A_k); R removes the effects and the basis q.

    In a large model with effects, the second comes from probes, which are the random
    vectors of stochastic trace estimation.
    """
    data = null.data
    images = [data.within(image) for image in forms.apply(q)]
    on_basis = [q.T @ image for image in images]
    once = -np.array([np.trace(block) for block in on_basis])
    if data.effect_traces.is_empty:
        twice = forms.covariance(np.ones(data.n)) / 2
    else:
        once -= data.effect_traces.traces(forms.apply(data.effect_traces.v))
        probes = max(2, 200_000 // data.n) if probe_count(data.w, False) else 0
        twice = np.zeros((len(images), len(images)))
        for v in trace_blocks(data.n, probes):
            twice += _products([data.within(a) for a in forms.apply(data.within(v))])
    return once, twice + _products(on_basis) - 2 * _products(images)


def _products(blocks: list[Array]) -> Array:
    """Return the matrix of tr(B_j'B_k), for every pair of the blocks."""
    return np.array([[np.vdot(a, b) for a in blocks] for b in blocks])


def _mean_from_basis(null: _NullRegression, forms: QuadraticForms) -> Array:
    """Return what fitting the basis q adds to the mean of each form e'Ae.

    If the errors have the covariance Sigma, that is

        tr(q'Aq q'Sigma q) - 2 tr(q'A Sigma q).
    """
    data = null.data
    q = null.basis.q
    rank = null.basis.rank
    means = []
    for image in forms.apply(q):
        image = data.within(image)
        sigma = data.covariance_of(
            [ResidualSum.single(np.hstack([q, image]), null.e, q)]
        )
        twice_fitted = np.vdot(q.T @ image, sigma[:rank, :rank])
        means.append(twice_fitted - 2 * np.trace(sigma[:rank, rank:]))
    return np.array(means)


def _mean_from_effects(null: _NullRegression, forms: QuadraticForms) -> Array:
    """Return what removing the effects adds to each form's mean: -tr(V'Sigma A V).

    VV' is the projection on the effects. The correlated pairs in Sigma count. A
    period's mean holds much of an error that is common to a region, so removing it
    makes different regions look negatively correlated.
    """
    data = null.data
    means = np.zeros(forms.count)
    if data.absorbed is None:
        return means
    kind = data.covariance
    # Correlated pairs may be rows that no weights link, such as those of one unit.
    effects = data.effect_traces if kind.independent else data.dynamic_effect_traces
    e = null.e[:, None]
    for v in np.array_split(
        effects.v, 1 + effects.v.size // thresholds().block_entries, axis=1
    ):
        for j, image in enumerate(forms.apply(v)):
            for term in kind.terms:
                trace = term.sign * np.vdot(term.left(e * v), term.right(e * image))
                means[j] -= trace * (data.n - term.n_nested_effects)
    return means / data.df(null.basis.rank)


def covers_links(data: Data, weights: Operator) -> bool:
    """Return whether the clusters or the kernel cover nearly all the weights' links."""
    kind = data.covariance
    if kind.independent:
        return False
    return kind.without_correlated_pairs_or_none(weights.matrix) is None


def _form(data: Data, weights: Matrix) -> Matrix:
    """Return the weights' symmetric part, less the pairs that may be correlated."""
    a = symmetric_part(weights)
    if data.covariance.independent:
        return a
    uncorrelated = data.covariance.without_correlated_pairs_or_none(a)
    return 0.0 * a if uncorrelated is None else uncorrelated


def _scores(null: _NullRegression) -> _LagrangeScores:
    """Return the centred scores, with a variance of the model's kind."""
    data = null.data
    kind = data.covariance
    e = null.e
    operators = [*data.ws, data.m]
    means = [*(w.lag(data.y - e) for w in data.ws), data.m.lag(null.shift)]
    linear = null.residual(np.column_stack(means))
    forms = QuadraticForms([_form(data, w.matrix) for w in operators], hollow=True)
    images = forms.apply(e)
    quadratic = np.array([e @ image for image in images])

    # The textbook's statistics leave out what fitting the regressors does to e'Ae.
    is_textbook = not (kind.robust or len(null.delta))
    q = null.basis.q[:, :0] if is_textbook else null.basis.q
    df = data.df(q.shape[1])
    sig2 = e @ e / df
    once, twice = _traces(null, forms, q)
    # Centred by a multiple of e'e, each form loses that direction's variance.
    centred_twice = twice - np.outer(once, once) / df
    of_linear = data.covariance_of(null.noise(linear)) * data.df() / df
    if not kind.robust:
        of_forms = 2 * sig2**2 * centred_twice
        return _LagrangeScores(
            values=linear.T @ e + quadratic - sig2 * once,
            variance=of_linear + of_forms,
            information=linear.T @ linear + of_forms / sig2,
        )

    # The robust variance assumes that fitting shrinks all residuals equally. So it is
    # scaled to be exact for independent errors of equal variance.
    shrunk = forms.covariance(np.ones(data.n)).diagonal() / 2 * df / data.n
    scale = np.sqrt(centred_twice.diagonal().clip(0) / shrunk.clip(1e-300))
    of_forms = forms.robust_covariance(kind, e, data.df()) * data.df() / df
    centred_images = null.residual(np.column_stack(images)) - np.outer(e, once / df)
    lagged = np.column_stack([w.lag(e) for w in operators])
    centres = _mean_from_basis(null, forms) + _mean_from_effects(null, forms)
    return _LagrangeScores(
        values=linear.T @ e + quadratic - centres,
        variance=of_linear + of_forms * np.outer(scale, scale),
        information=linear.T @ linear + 2 * centred_images.T @ lagged,
    )


def _test(
    name: str, null: str, scores: _LagrangeScores, tested: Array, allowed: Array
) -> HypothesisTest:
    """Test the scores at the positions `tested`, robustly to those at `allowed`.

    With J the information, the adjusted scores are s_t - J_ta J_aa^-1 s_a.
    """
    information = scores.information
    rows = np.eye(len(information))[tested]
    among_allowed = np.linalg.pinv(information[np.ix_(allowed, allowed)])
    rows[:, allowed] = -information[np.ix_(tested, allowed)] @ among_allowed
    variance = rows @ scores.variance @ rows.T
    whole = scores.variance.diagonal()[tested]
    if not (
        1 / symmetric_inverse(variance).diagonal() > _LEAST_OWN_VARIANCE * whole
    ).all():
        return HypothesisTest(name, null, np.nan, len(tested))
    return zero_test(name, null, rows @ scores.values, variance)


def lm_tests(fitted: Fitted) -> dict[str, HypothesisTest]:
    """Return the four tests: of the lag and of the error, each plain and robust.

    With several lag matrices, the tests of the lag are of all of them together.
    """
    _require_least_squares(fitted)
    data = fitted.data
    scores = _scores(_NullRegression(data, fitted.estimate))
    rho = np.arange(len(data.ws))
    lam = np.array([len(data.ws)])
    neither = rho[:0]
    covers_m = covers_links(data, data.m)
    tests = {
        "lag": _test("LM lag", "rho = 0", scores, rho, neither),
        "error": _test("LM error", "lambda = 0", scores, lam, neither),
        "robust lag": _test(
            "Robust LM lag", "rho = 0", scores, rho, neither if covers_m else lam
        ),
        "robust error": _test("Robust LM error", "lambda = 0", scores, lam, rho),
    }
    cause = (
        "the regressors, the effects and the pairs that may be correlated leave "
        "nothing to tell a lag of y from a lag of the error, or from no lag"
    )
    if covers_m:
        for key in ("error", "robust error"):
            tests[key] = replace(tests[key], statistic=np.nan)
        cause = (
            "the clusters or the kernel already allow for correlation between nearly "
            "all linked units"
        )
    undefined = [key for key, test in tests.items() if np.isnan(test.statistic)]
    if undefined:
        warn([(IdentificationWarning, f"The LM tests {undefined} are NaN: {cause}.")])
    return tests
