"""This module checks that two fits are nested, and tests their likelihood ratio."""

import numpy as np

from .._base.notes import warn
from .._base.typing import Array
from .._data.columns import Columns, join
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.psi import IndexPsi
from .._fit.fitted import Fitted
from .._linalg.basis import orthonormal
from .._linalg.operator import Operator
from ..exceptions import ApproximationWarning, IdentificationWarning, StabilityWarning
from .wald import HypothesisTest

# Noise of this standard deviation in the statistic could not change a conclusion.
_HARMLESS_NOISE = 0.1


def noise_of_probes(data: Data, fit: Estimate, null: Estimate) -> float:
    """Return the error that probes add to the difference of two log-likelihoods.

    A probe is a random vector of stochastic trace estimation. Probes give the
    derivative of a log-determinant far more accurately than its value. So the change
    between two near points is computed from the derivatives, and compared with the
    change in the values. The result is zero if it is too large to be that error.
    """
    assert fit.ml is not None
    assert null.ml is not None
    if not (noise := fit.ml.accuracy.noise + null.ml.accuracy.noise):
        return 0.0
    full = fit.ml.determinant
    restricted = null.ml.determinant
    assert full is not None
    assert restricted is not None
    if full.diagonal is None or restricted.diagonal is None:
        change = -(full.traces + restricted.traces) @ (fit.theta - null.theta) / 2
    else:
        step = fit.spillover(data).psi - null.spillover(data).psi
        change = -(full.diagonal + restricted.diagonal) @ step / 2
    error = full.value - restricted.value - change
    here = fit.ml.maxima[0]
    there = null.ml.maxima[0]
    slopes = (here.logdets[:, 1] + there.logdets[:, 1]) / 2
    error += np.sum(here.logdets[:, 0] - there.logdets[:, 0])
    error -= slopes @ (here.filters - there.filters)
    return float(error) if abs(error) < 4 * noise else 0.0


def _require_likelihood(fitted: Fitted, which: str) -> None:
    """Refuse a fit that cannot be used in a likelihood ratio, and call it `which`."""
    fit = fitted.estimate
    kind = fitted.data.covariance
    if fit.ml is None:
        cause = "is fitted by IV or GMM, and has no likelihood"
    elif kind.robust:
        cause = (
            f"has robust={kind.name!r}, and the ratio is chi-squared only for errors "
            "that are normal, independent and alike"
        )
    elif fitted.family.control == "copula":
        cause = (
            "takes the copula's estimated control as known, so the ratio would leave "
            "out the noise of the ranks"
        )
    elif fitted.data.common is not None:
        cause = "has common factors, whose likelihood is given each fit's own factors"
    elif fit.ml.logll is None:
        cause = "solves a score corrected for the effects, which has no likelihood"
    elif not fit.converged:
        raise ValueError(f"{which} did not converge, so it is at no likelihood's peak.")
    else:
        return
    raise ValueError(f"{which} {cause}. Use wald_test() on the larger model.")


def _warn_of_fault(fitted: Fitted, which: str) -> None:
    """Warn if a fit that converged is unstable or not identified."""
    if fitted.fault:
        kind = StabilityWarning if fitted.fault == "unstable" else IdentificationWarning
        text = (
            f"{which} is {fitted.fault}, so the likelihood ratio need not be "
            "chi-squared, and its p-value cannot be trusted. See that model's warnings."
        )
        warn([(kind, text)])


def _same(a: Array, b: Array) -> bool:
    """Return whether two arrays are equal but for rounding, column by column."""
    if a.shape != b.shape:
        return False
    return bool((np.abs(a - b) <= 1e-9 * np.abs(a).max(axis=0, initial=0)).all())


def _same_weights(a: Operator, b: Operator) -> bool:
    """Return whether two matrices are equal, by their lags of one random vector."""
    probe = np.random.default_rng(0).normal(size=a.n)
    return _same(a.lag(probe), b.lag(probe))


def _require_same_sample(larger: Fitted, smaller: Fitted) -> None:
    """Refuse two fits whose likelihoods are not densities of the same values."""
    large, small = larger.data, smaller.data
    has_dropped = larger.selection is not None or smaller.selection is not None
    ids, other_ids = (each.prepared.units.ids for each in (larger, smaller))
    if has_dropped and not ids.equals(other_ids):
        raise ValueError(
            "The models fit different rows, since missing='drop' or a lag() removed "
            "others from each. Fit both to the rows that the larger model can use."
        )
    if large.n != small.n:
        raise ValueError(
            f"The models fit different rows: {large.n} and {small.n}. A time lag uses "
            "up the first period."
        )
    if not _same(large.scale.values(large.n), small.scale.values(small.n)):
        raise ValueError(
            "The models have different observation weights, or their rows in another "
            "order, so neither is nested in the other."
        )
    if not _same(large.y, small.y):
        raise ValueError("The models have different y, or its rows in another order.")
    large_z, small_z = larger.joint_with, smaller.joint_with
    if bool(large_z.size) != bool(small_z.size):
        raise ValueError(
            "One likelihood is of y and z jointly, and the other of y alone. To test "
            "z's control, use endogeneity_test('lr')."
        )
    if not _same(large_z, small_z):
        raise ValueError("The likelihoods are joint with different columns of z.")


def _added_effects(larger: Fitted, smaller: Fitted) -> int:
    """Count the effects that only the larger model absorbs, if they can be tested."""
    large, small = larger.data, smaller.data
    probe = np.random.default_rng(0).normal(size=large.n)
    net = large.within(probe)
    if np.allclose(net, small.within(probe), rtol=0, atol=1e-7):
        return 0
    if not np.allclose(net, small.within(net), rtol=0, atol=1e-7):
        cause = "the smaller has some that this one lacks"
    elif np.allclose(large.net_of_effects(probe), small.net_of_effects(probe), 0, 1e-7):
        cause = "this one also removes their lags by an M that does not preserve them"
    elif large.further_w or larger.estimate.psi_varies:
        cause = "their test needs a single rho"
    elif larger.estimate.control and larger.estimate.control.degree > 1:
        cause = "the powers in the control terms change with the effects"
    else:
        return small.df() - large.df()
    raise ValueError(
        f"The models absorb different effects, and {cause}. So their likelihoods are "
        "of different transformations of y. Use wald_test() on a model that nests "
        "both, with any added effects as dummies in x, or for unit effects "
        "mundlak_test()."
    )


def _density_of_added_effects(larger: Fitted, smaller: Fitted) -> float:
    """Return what makes the larger model's log-likelihood one of the smaller's data.

    Removing r more effects leaves out r combinations of the rows. The larger model fits
    those exactly, so their log density is J - r/2 log det(2 pi Sigma). J is what they
    add to the log-determinants, which is r log(1 - rho) for period effects and a
    row-standardised W. Sigma is the covariance of xi and of each z's innovation.

    Both parts are taken at the smaller model's estimate. To maximise over them would be
    to fit the effects as dummies, which biases rho (Lee and Yu 2010) and the test.
    """
    large, small, fit = larger.data, smaller.data, smaller.estimate
    assert fit.ml is not None
    assert fit.ml.determinant is not None
    peak = fit.ml.maxima[0]
    terms = [(small.m, *pair) for pair in zip(peak.filters, peak.logdets, strict=True)]
    if smaller.has_rho:
        terms.append((small.w, fit.rho, fit.ml.determinant.derivatives))
    density = 0.0
    for w, t, logdet in terms:
        plain = small.effect_trace_series(w).undone(logdet, t)
        density += logdet[0] - large.effect_trace_series(w).recentred(plain, t)[0]
    # A concentrated log-likelihood is its log-determinants, less df / 2 times the sum
    # of log det(2 pi Sigma) and the number of equations.
    logdets = sum(logdet[0] for _, _, logdet in terms)
    for_each_row = (peak.logll - logdets) / small.df() + (1 + small.z.k) / 2
    return float(density + (small.df() - large.df()) * for_each_row)


def _outside(data: Data, columns: Columns, others: Columns) -> list[str]:
    """Name the columns that are not combinations of the others and the effects."""
    values = data.net_of_effects(columns.values)
    beyond = orthonormal(data.net_of_effects(others.values)).residual(values)
    is_outside = np.linalg.norm(beyond, axis=0) > 1e-7 * np.linalg.norm(values, axis=0)
    return list(columns.take(is_outside).names)


def _lacking_in_psi(larger: Fitted, smaller: Fitted) -> list[str]:
    """Return what the smaller model's psi has and the larger model's psi lacks."""
    large, small = larger.estimate, smaller.estimate
    if small.psi_varies:
        z = smaller.data.z.values
        has_same_form = (
            large.psi_varies
            and len(large.theta) == len(small.theta)
            and _same(larger.data.z.values, z)
            and large.psi_model is not None
            and np.allclose(large.psi_model.values(small.theta, z), small.psi(z))
        )
        return [] if has_same_form else ["its form of psi"]
    model = large.psi_model
    is_identified = isinstance(model, IndexPsi) and not model.constant
    if large.psi_varies and not (is_identified and smaller.has_rho):
        raise ValueError(
            "Where psi is constant, this psi's parameters need not be identified, so "
            "the ratio is not chi-squared. Use heterogeneity_test()."
        )
    return []


def _z_regressors(data: Data) -> Columns:
    """Return all the regressors of z's equation."""
    return join([data.included, data.excluded])


def _lacking(larger: Fitted, smaller: Fitted) -> list[str]:
    """Return, in words, each part of the smaller model that the larger one lacks."""
    large, small = larger.data, smaller.data
    found = _outside(large, small.regressors, large.regressors)
    lags = dict(zip(small.w_names, small.ws, strict=True)) if smaller.has_rho else {}
    needs_lambda = small.error_lag
    if needs_lambda and larger.has_rho and not (large.error_lag or smaller.has_rho):
        # The error model is a Durbin model in M, under the common factor restriction.
        lags, needs_lambda = {"M": small.m}, False
        names = tuple(f"M times {name}" for name in small.regressors.names)
        lagged = Columns(small.m.lag(small.regressors.values), names)
        found += _outside(large, lagged, large.regressors)
    found += [
        f"its own weights {name}" if larger.has_rho else "rho"
        for name, w in lags.items()
        if not (larger.has_rho and any(_same_weights(w, other) for other in large.ws))
    ]
    found += _lacking_in_psi(larger, smaller)
    if needs_lambda and not large.error_lag:
        found.append("lambda")
    if (needs_lambda or small.z_lag) and not _same_weights(small.m, large.m):
        found.append("its own weights m")
    if not smaller.joint_with.size:
        return found
    if small.z_lag and not large.z_lag:
        found.append("kappa")
    in_z = _outside(large, _z_regressors(small), _z_regressors(large))
    found += [f"{name} in z's equation" for name in in_z]
    large_control, small_control = larger.estimate.control, smaller.estimate.control
    assert large_control is not None
    assert small_control is not None
    if small_control.degree > large_control.degree:
        found.append("a higher control_degree")
    if small_control.m is not None and large_control.m is None:
        found.append("the control's lag by m")
    return found


def _statistic(larger: Fitted, smaller: Fitted) -> float:
    """Return twice the gain in log-likelihood, less any known error from probes."""
    large, small = larger.estimate, smaller.estimate
    assert large.ml is not None
    assert small.ml is not None
    assert larger.logll is not None
    assert smaller.logll is not None
    gain = larger.logll - smaller.logll
    has_same_effects = larger.data.df() == smaller.data.df()
    if not has_same_effects:
        gain += _density_of_added_effects(larger, smaller)
    noise = 2 * float(np.hypot(large.ml.accuracy.noise, small.ml.accuracy.noise))
    has_same_determinants = (
        has_same_effects
        and larger.data.w_names == smaller.data.w_names
        and len(large.theta) == len(small.theta)
        and larger.data.error_lag == smaller.data.error_lag
        and larger.data.z_lag == smaller.data.z_lag
    )
    if has_same_determinants and not larger.data.further_w:
        gain -= noise_of_probes(larger.data, large, small)
    elif noise > _HARMLESS_NOISE:
        text = (
            "The approximate log-determinants add noise to this statistic, with a "
            f"standard deviation of up to {noise:.2g}. If that could matter, refit "
            "both models with logdet='exact'."
        )
        warn([(ApproximationWarning, text)])
    if 2 * gain < -0.02 - 4 * noise:
        raise ValueError(
            "The larger model has the lower likelihood, so its search ended at a local "
            "peak."
        )
    return max(2 * gain, 0.0)


def _null(larger: Fitted, smaller: Fitted) -> str:
    """Return the null hypothesis in words.

    It says whether z's equation is restricted too, as it is if a column of x or a set
    of effects is left out.
    """
    null = "the smaller model holds"
    large, small = larger.data, smaller.data
    if larger.joint_with.size and (
        large.z_lag != small.z_lag
        or large.df() != small.df()
        or _outside(large, _z_regressors(large), _z_regressors(small))
    ):
        null += ", in z's equation too"
    return null


def likelihood_ratio(larger: Fitted, smaller: Fitted) -> HypothesisTest:
    """Test the smaller model against the larger: 2 (log L_1 - log L_0) is chi-squared.

    The degrees of freedom are the difference in the number of parameters, with any
    added effects, which are in z's equation too.
    """
    _require_likelihood(larger, "This model")
    _require_likelihood(smaller, "The smaller model")
    _require_same_sample(larger, smaller)
    n_effects = _added_effects(larger, smaller) * (1 + larger.joint_with.shape[1])
    df = larger.n_params - smaller.n_params + n_effects
    if df <= 0:
        raise ValueError(
            f"The smaller model has {smaller.n_params} parameters, and this one "
            f"{larger.n_params}, so it is not nested in this one. Call "
            "larger.lr_test(smaller), or else compare() for Akaike weights."
        )
    lacking = _lacking(larger, smaller)
    if lacking:
        raise ValueError(
            f"The models are not nested: the smaller has {', '.join(lacking)}, which "
            "this one lacks. compare() gives Akaike weights."
        )
    _warn_of_fault(larger, "This model")
    _warn_of_fault(smaller, "The smaller model")
    statistic = _statistic(larger, smaller)
    return HypothesisTest("Likelihood ratio", _null(larger, smaller), statistic, df)
