"""What a fit must warn about."""

import numpy as np

from .._base.notes import Note
from .._base.typing import Array
from .._covariance.kinds import HAC
from .._data.data import Data
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.control.qu_lee_gmm import GMMEstimate
from .._estimators.control.terms import ControlEstimate
from .._estimators.estimate import Estimate
from .._estimators.gs2sls.jin_lee import ManyIVEstimate
from .._estimators.process import persistence
from .._estimators.psi import IndexPsi
from .._inference.clusters import cluster_notes
from .._inference.fitted import Fitted
from .._linalg.basis import orthonormal
from .._linalg.operator import Operator
from .._linalg.probes import TOLERANCE
from ..exceptions import (
    ApproximationWarning,
    ConvergenceWarning,
    FixedEffectsWarning,
    IdentificationWarning,
    KernelWarning,
    ManyInstrumentsWarning,
    StabilityWarning,
    WeakInstrumentWarning,
)
from . import z_alerts

WEAK = 10.0


def _edge(name: str, value: float, w: Operator) -> list[Note]:
    if w.reach(value) < 0.999:
        return []
    edge = 1 / w.spectrum.end("LR" if value > 0 else "SR")
    if np.isnan(edge):
        text = (
            f"{name} = {value:.5g} may be past the edge of the stable range, which "
            "could not be found for these weights."
        )
        return [(StabilityWarning, text)]
    text = (
        f"{name} = {value:.5g} is on or past the edge of the stable range, {edge:.5g}. "
        "It has not been clamped; the model may be misspecified or weakly identified."
    )
    return [(StabilityWarning, text)]


def _stability(data: Data, fit: Estimate) -> list[Note]:
    psi = fit.psi(data.z.values)
    if np.ndim(psi):
        notes = _edge("The largest psi", float(np.max(psi)), data.w)
        notes += _edge("The smallest psi", float(np.min(psi)), data.w)
    else:
        notes = _edge("rho", float(psi), data.w)
    if data.past is not None and not (share := persistence(data, fit)) < 1:
        text = (
            f"The process is not stable over time: a shock can grow {share:.3f}-fold "
            "in a period. There are no long-run impacts, and the intervals may be "
            "wrong."
        )
        notes.append((StabilityWarning, text))
    if fit.stage is not None and fit.stage.table.kappa is not None:
        for name, kappa in zip(data.z.names, fit.stage.table.kappa, strict=True):
            notes += _edge(f"kappa of {name}", kappa, data.m)
    return notes + _edge("lambda", fit.lam, data.m)


def _rho_or_lambda(data: Data, fit: Estimate) -> list[str]:
    if not isinstance(fit, ControlEstimate) or not data.error_lag:
        return []
    mean = np.append(fit.psi_jacobian(data.z.values).mean(axis=0), 0.0)
    both = np.array([mean, np.eye(len(mean))[-1]])
    vm = both @ fit.vm_of(fit.blocks.psi, fit.blocks.lam) @ both.T
    errors, why = np.sqrt(vm.diagonal()), ""
    correlation = vm[0, 1] / errors.prod()
    rivals = [
        each
        for each in (fit.ml.maxima if fit.ml else ())
        if fit.ml is not None
        and fit.ml.maxima[0].logll - each.logll < 1.92
        and abs(each.filters[0] - fit.lam) * data.m.spectrum.bound > 0.2
    ]
    if rivals:
        rho, lam = rivals[0].theta[-1], rivals[0].filters[0]
        why = f"rho = {rho:.2f} with lambda = {lam:.2f} fits about as well"
    elif correlation < -0.9 and errors[0] * data.w.spectrum.bound > 0.1:
        why = f"their estimates are imprecise and correlated {correlation:.2f}"
    text = (
        f"rho and lambda cannot be told apart: {why}. That needs an x that explains "
        "much of y, or an m that differs more from w."
    )
    return [text] if why else []


def _beyond_weak(data: Data, fit: Estimate) -> str:
    if fit.ml is not None and fit.ml.logll is None:
        return "Look for stronger ones."
    if fit.ml is not None:
        return "Use profile_interval() in place of the standard errors."
    if isinstance(fit, CopulaEstimate):
        return "Try method='ml', with profile_interval()."
    system = "ML_Endog_W"
    if not isinstance(fit, ControlEstimate):
        if not data.z.k or data.w_iv is not data.w:
            return "Use anderson_rubin_set()."
        system = "ML_Endog_W(y, x, yend, w, q, z_in_x=True, m=w, z_lag=False)"
    own = "" if data.z_lag else "anderson_rubin_set(), or "
    return f"Use {own}the system likelihood, {system}, with profile_interval()."


def _instruments(data: Data, fit: Estimate) -> list[Note]:
    notes: list[Note] = []
    # GMM has quadratic moments for rho, and a z outside x needs no instrument.
    weak = [
        f"{s.name} (F = {s.f:.2f})"
        for s in fit.strength
        if s.f < WEAK
        and (not isinstance(fit, GMMEstimate) if s.is_lag else data.z_in_x)
    ]
    if weak:
        text = (
            f"Weak instruments for {', '.join(weak)}. With F below {WEAK:g}, estimates "
            "lean towards least squares and intervals cover too seldom. "
        ) + _beyond_weak(data, fit)
        notes.append((WeakInstrumentWarning, text))
    if isinstance(fit, ManyIVEstimate) and fit.iv is not None:
        count = fit.iv.instruments.basis.rank - data.exogenous.k
        if count > data.n / 10 or (count**2 > data.n and not fit.correction.any()):
            remedy = "select=True or fewer lags" if fit.grid is None else "fewer lags"
            text = (
                f"{count} excluded instruments are many for {data.n} observations: "
                f"some bias remains and intervals cover too seldom. Try {remedy}. "
                + _beyond_weak(data, fit)
            )
            notes.append((ManyInstrumentsWarning, text))
        if fit.correction.any() and data.w.reach(fit.first_rho) >= 0.999:
            text = (
                f"The preliminary rho, {fit.first_rho:.4g}, is on or past the edge of "
                "the stable range, so the bias correction is unreliable."
            )
            notes.append((StabilityWarning, text))
    return notes


def _copula(data: Data, fit: CopulaEstimate) -> list[str]:
    texts = []
    for j, (name, ranks) in enumerate(
        zip(data.z.names, fit.copula.z_ranks, strict=True)
    ):
        counts = np.bincount(ranks.below)
        distinct, share = np.count_nonzero(counts), counts.max() / data.n
        if (distinct <= 20 and 2 * distinct < data.n) or (
            share > 0.2 and counts.max() > 3
        ):
            texts.append(
                f"{name} is discrete ({distinct} values, the commonest in "
                f"{share:.0%} of units). The copula assumes a continuous z, so its "
                "control is only rough."
            )
        if data.z_in_x and fit.identification[j] < WEAK:
            texts.append(
                f"The data are too close to normal to tell {name} from its control "
                f"(identification {fit.identification[j]:.1f}, below {WEAK:g}). Its "
                "coefficient is unreliable; an instrument is needed."
            )
    return texts


def has_run_off(data: Data, fit: Estimate, model: IndexPsi, limit: float) -> bool:
    """Whether an index slope's standard error spans `limit` widths of the link."""
    errors = np.sqrt(fit.vm_of(fit.blocks.index).diagonal()[-data.z.k :])
    return not (errors * data.z.values.std(axis=0) < limit * model.width).all()


def _index(data: Data, fit: Estimate, model: IndexPsi) -> list[str]:
    texts = []
    if abs(fit.rho) < 1.96 * np.sqrt(fit.vm_of(fit.blocks.rho).item()):
        texts.append(
            "The index is not identified: rho is within two standard errors of zero. "
            "Either there is no spillover, or rho and the index trade off; psi_frame() "
            "may still be precise."
        )
    intercept = "" if model.constant else ", or try index_constant=True"
    shares = model.shares(fit.theta, data.z.values)
    if np.mean((shares > 0.02) & (shares < 0.98)) < 0.1:
        texts.append(
            "The index is not identified: the link is saturated (near 0 or 1) for over "
            "90% of units, so the likelihood is flat. If z is far from zero, centre "
            f"it{intercept}."
        )
    elif not texts and has_run_off(data, fit, model, 10):
        texts.append(
            "The index has run off: the link is saturated (at 0 or 1) for some values "
            "of z, so any steeper index fits as well. Read psi_frame(), not the index "
            f"coefficients{intercept}."
        )
    return texts


def _own_instrument(fit: Estimate) -> list[str]:
    if fit.stage is None:
        return []
    equation = fit.stage.equation
    left = np.linalg.norm(equation.eps, axis=0) / np.linalg.norm(
        equation.z.values, axis=0
    )
    return [
        f"{name} is a combination of its own instruments, so it has been treated as "
        "exogenous. A variable cannot instrument itself: take it out of q."
        for name, share in zip(equation.z.names, left, strict=True)
        if share < 1e-9
    ]


def _dummies(data: Data, fit: Estimate) -> list[Note]:
    """Each regressor takes its part of tr G out of the score, and so moves rho."""
    uses_trace = fit.ml is not None or isinstance(fit, GMMEstimate)
    z, k = data.z.values, data.regressors.k
    if not uses_trace or k <= 10 or not data.w.reach(psi := fit.psi(z)) < 1:
        return []
    rng, basis = (
        np.random.default_rng(0),
        orthonormal(data.within(data.regressors.values)).q,
    )
    # Probes inside the regressors' span, less as many from anywhere.
    inside = basis @ rng.choice([-1.0, 1.0], (k, 4))
    outside = rng.choice([-1.0, 1.0], (data.n, 4)) * np.sqrt(k / data.n)
    solver, jacobian = data.w.solver(psi), fit.psi_jacobian(z)
    score = (outside * solver.spill(outside) - inside * solver.spill(inside)).mean(
        axis=1
    )
    vm, mean = fit.vm_of(fit.blocks.psi), jacobian.mean(axis=0)
    bias = mean @ vm @ (score @ jacobian) / np.sqrt(mean @ vm @ mean)
    if not abs(bias) > 0.75:
        return []
    text = (
        f"With {k} regressors, as with a dummy for each group, the spatial "
        f"coefficient is biased {'down' if bias < 0 else 'up'} by about "
        f"{abs(bias):.1f} standard errors or more. Pass the groups as absorb= to "
        "ML_Endog_W, GM_Endog_W or ML_EHSAR, which corrects this."
    )
    return [(FixedEffectsWarning, text)]


def _is_positive(vm: Array) -> bool:
    scale = np.sqrt(np.abs(vm.diagonal())) + 1e-300
    return bool(
        np.linalg.eigvalsh(np.nan_to_num(vm / np.outer(scale, scale)))[0] > -1e-9
    )


def alerts(fitted: Fitted) -> list[Note]:
    data, fit = fitted.data, fitted.estimate
    notes = z_alerts.made_from_y(fitted) + z_alerts.with_a_past(fitted)
    notes += _stability(data, fit) + _instruments(data, fit) + _dummies(data, fit)
    if isinstance(data.covariance, HAC) and not _is_positive(fit.vm):
        text = (
            "gwk is not positive definite, and gives some coefficient or combination a "
            "negative variance, so some standard errors or tests are NaN. Try a "
            "triangular or Parzen kernel with one bandwidth, or a smaller bandwidth."
        )
        notes.append((KernelWarning, text))
    notes += cluster_notes(data, fit)
    if not fit.converged:
        text = (
            "The estimation did not converge, or stopped on a bound; do not rely on "
            "these numbers."
        )
        notes.append((ConvergenceWarning, text))
    texts = _own_instrument(fit) + _rho_or_lambda(data, fit)
    if not np.isfinite(fit.vm).all():
        texts.append(
            "Some parameter is not identified, so there are no standard errors."
        )
    if isinstance(fit, CopulaEstimate):
        texts += _copula(data, fit)
    if isinstance(fit.psi_model, IndexPsi):
        texts += _index(data, fit, fit.psi_model)
    notes += [(IdentificationWarning, text) for text in texts]
    if fit.ml is not None and fit.ml.accuracy.bound > TOLERANCE:
        text = (
            "The approximate log-determinant may move the estimates by "
            f"{fit.ml.accuracy.bound:.2f} standard errors, over the {TOLERANCE} "
            "allowed. "
            + (
                "Try logdet='exact'."
                if data.w.cost.can_factor
                else "GM_Endog_W needs none."
            )
        )
        notes.append((ApproximationWarning, text))
    return notes
