"""Lagrange multiplier tests of rho and lambda, at the model that has neither.

With e the least-squares residual of y = X beta + C delta + effects + xi, the scores are

    rho:     e'Wy = e'W (y - e) + e'We
    lambda:  e'Mu = e'M C delta + e'Me

Each is a linear term b'e and a quadratic form e'Ae. Given z and its control C, an
endogenous W is fixed, so both have their usual moments (Anselin 1988). The robust tests
take from each score what a small value of the other parameter adds to it (Anselin,
Bera, Florax and Yoon 1996). Dense twins: tests/hypotheses/test_lm_tests.py.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base.notes import warn
from .._base.typing import Array, Matrix
from .._covariance.kinds import Source
from .._covariance.quadratic import QuadraticForms
from .._data.columns import join
from .._data.data import Data
from .._estimators.control.control_terms import ControlEstimate, ControlNoise
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.estimate import Estimate
from .._linalg.basis import Basis, symmetric_inverse
from .._linalg.square import symmetric_part
from .._linalg.traces import probe_count, trace_blocks
from ..exceptions import IdentificationWarning
from .wald import HypothesisTest, NotApplicableError, zero_test

# A score is void when less than this share of its variance is its own.
_VOID = 1e-9
# The entries of the effects' basis to work on at once.
_BLOCK = 2_000_000


@dataclass(frozen=True)
class _Regression:
    """Least squares of y on the regressors, the control terms and the effects."""

    data: Data
    fit: Estimate
    basis: Basis
    e: Array
    delta: Array
    # C delta, net of the effects.
    shift: Array

    @classmethod
    def of(cls, data: Data, fit: Estimate) -> "_Regression":
        columns = data.regressors
        if isinstance(fit, ControlEstimate) and fit.stage is not None:
            columns = join([columns, fit.control.columns(fit.stage.equation)])
        columns = data.project(columns)
        basis = columns.full_rank("regressors")
        y = data.within(data.y)
        delta = basis.coefficients(y)[data.regressors.k :]
        shift = columns.values[:, data.regressors.k :] @ delta
        return cls(data, fit, basis, basis.residual(y), delta, shift)

    def residual(self, v: Array) -> Array:
        return self.basis.residual(self.data.within(v))

    def noise(self, b: Array) -> list[Source]:
        """The sources of b'e: xi, and the estimation of the control."""
        fit = self.fit
        if not isinstance(fit, ControlEstimate) or fit.stage is None:
            return [Source.single(b, self.e)]
        equation = fit.stage.equation
        if isinstance(fit, CopulaEstimate):
            carried = fit.control.carried(equation.eps, self.delta, b)
            ranks = Source.whole(fit.copula.influence(carried))
            return [Source.single(b, self.e), ranks]
        return ControlNoise(self.e, equation, fit.control, self.delta)(b)


@dataclass(frozen=True)
class _Scores:
    """Of each rho and then lambda. `slopes` is minus their Jacobian."""

    values: Array
    variance: Array
    slopes: Array


def _require_least_squares(data: Data, fit: Estimate) -> None:
    if data.needs_predetermined:
        raise NotApplicableError(
            "With time lags beside unit effects, least squares is biased (Nickell "
            "1981), and so are the scores at its residuals. Fit with m, and use "
            "wald_test('rho') and lambda_test()."
        )
    if not isinstance(fit, ControlEstimate) and (data.z.k or data.w_iv is not data.w):
        raise NotApplicableError(
            "The LM tests start from least squares, which is not consistent with yend "
            "or an instrumented W. Use wald_test('rho') and lambda_test(), or a "
            "control class such as ML_Endog_W."
        )


def _traces(null: _Regression, forms: QuadraticForms, q: Array) -> tuple[Array, Array]:
    """tr(R A_j) and tr(R A_j R A_k), where R removes the effects and the basis q."""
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
    """tr(B_j'B_k) for each pair."""
    return np.array([[np.vdot(a, b) for a in blocks] for b in blocks])


def _mean_from_basis(null: _Regression, forms: QuadraticForms) -> Array:
    """What fitting the basis q gives each e'Ae, where the errors' covariance is Sigma.

    tr(q'Aq q'Sigma q) - 2 tr(q'A Sigma q)
    """
    data = null.data
    q = null.basis.q
    rank = null.basis.rank
    means = []
    for image in forms.apply(q):
        image = data.within(image)
        sigma = data.covariance_of([Source.single(np.hstack([q, image]), null.e, q)])
        twice_fitted = np.vdot(q.T @ image, sigma[:rank, :rank])
        means.append(twice_fitted - 2 * np.trace(sigma[:rank, rank:]))
    return np.array(means)


def _mean_from_effects(null: _Regression, forms: QuadraticForms) -> Array:
    """The same for the effects' projection P = VV': -tr(V'Sigma A V).

    Sigma's tied pairs count. A period's mean holds much of a shock that a region
    shares, and removing it makes different regions look negatively correlated.
    """
    data = null.data
    means = np.zeros(forms.count)
    if data.absorbed is None:
        return means
    kind = data.covariance
    # Ties may join rows that no weights do, such as those of one unit.
    span = data.effect_traces if kind.independent else data.dynamic_effect_traces
    e = null.e[:, None]
    for v in np.array_split(span.v, 1 + span.v.size // _BLOCK, axis=1):
        for j, image in enumerate(forms.apply(v)):
            for tie in kind.ties:
                trace = tie.sign * np.vdot(tie.left(e * v), tie.right(e * image))
                means[j] -= trace * (data.n - tie.n_nested_effects)
    return means / data.df(null.basis.rank)


def _form(data: Data, weights: Matrix) -> Matrix:
    """The symmetric part, without the pairs that may be correlated anyway."""
    a = symmetric_part(weights)
    if data.covariance.independent:
        return a
    untied = data.covariance.without_correlated_pairs_or_none(a)
    return 0.0 * a if untied is None else untied


def _scores(null: _Regression) -> _Scores:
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
        return _Scores(
            values=linear.T @ e + quadratic - sig2 * once,
            variance=of_linear + of_forms,
            slopes=linear.T @ linear + of_forms / sig2,
        )

    # The kind's variance takes the residuals to be shrunk alike, so it is scaled to be
    # right where the errors are independent and alike.
    shrunk = forms.covariance(np.ones(data.n)).diagonal() / 2 * df / data.n
    scale = np.sqrt(centred_twice.diagonal().clip(0) / shrunk.clip(1e-300))
    of_forms = forms.untied_spread(kind, e, data.df()) * data.df() / df
    centred_images = null.residual(np.column_stack(images)) - np.outer(e, once / df)
    lagged = np.column_stack([w.lag(e) for w in operators])
    centres = _mean_from_basis(null, forms) + _mean_from_effects(null, forms)
    return _Scores(
        values=linear.T @ e + quadratic - centres,
        variance=of_linear + of_forms * np.outer(scale, scale),
        slopes=linear.T @ linear + 2 * centred_images.T @ lagged,
    )


def _test(
    name: str, null: str, scores: _Scores, tested: Array, allowed: Array
) -> HypothesisTest:
    """Of the `tested` scores, less J_ta J_aa^-1 times those of the `allowed` ones."""
    slopes = scores.slopes
    rows = np.eye(len(slopes))[tested]
    among_allowed = np.linalg.pinv(slopes[np.ix_(allowed, allowed)])
    rows[:, allowed] = -slopes[np.ix_(tested, allowed)] @ among_allowed
    variance = rows @ scores.variance @ rows.T
    whole = scores.variance.diagonal()[tested]
    if not (1 / symmetric_inverse(variance).diagonal() > _VOID * whole).all():
        return HypothesisTest(name, null, np.nan, len(tested))
    return zero_test(name, null, rows @ scores.values, variance)


def lm_tests(data: Data, fit: Estimate) -> dict[str, HypothesisTest]:
    """The four tests. With several lag matrices, those of the lag take all together."""
    _require_least_squares(data, fit)
    scores = _scores(_Regression.of(data, fit))
    rho = np.arange(len(data.ws))
    lam = np.array([len(data.ws)])
    neither = rho[:0]
    is_tied = _ties_cover_m(data)
    tests = {
        "lag": _test("LM lag", "rho = 0", scores, rho, neither),
        "error": _test("LM error", "lambda = 0", scores, lam, neither),
        "robust lag": _test(
            "Robust LM lag", "rho = 0", scores, rho, neither if is_tied else lam
        ),
        "robust error": _test("Robust LM error", "lambda = 0", scores, lam, rho),
    }
    cause = (
        "the regressors, the effects and the tied pairs leave nothing to tell a lag of "
        "y from a lag of the error, or from none"
    )
    if is_tied:
        for key in ("error", "robust error"):
            tests[key] = replace(tests[key], statistic=np.nan)
        cause = (
            "the clusters or the kernel already allow for correlation between nearly "
            "all linked units"
        )
    void = [key for key, test in tests.items() if np.isnan(test.statistic)]
    if void:
        warn([(IdentificationWarning, f"The LM tests {void} are NaN: {cause}.")])
    return tests


def _ties_cover_m(data: Data) -> bool:
    kind = data.covariance
    return (
        not kind.independent
        and kind.without_correlated_pairs_or_none(data.m.matrix) is None
    )
