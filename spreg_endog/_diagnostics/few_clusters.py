"""This module warns of too few clusters, and of other unreliable robust variances."""

import numpy as np
from scipy import special

from .._base.coefficients import unique_names
from .._base.notes import Note
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from .._inputs.rows.read_columns import preview
from ..exceptions import (
    FewClustersWarning,
    FixedEffectsWarning,
    KernelWarning,
    WeakInstrumentWarning,
)
from .record import Diagnostic

# Below this many clusters of equal weight, a variance is little more than a guess.
A_FEW = 4
SMALL_GROUP = 10


def _warnings(fitted: Fitted) -> list[Note]:
    data, fit = fitted.data, fitted.estimate
    kind = data.covariance
    texts = [
        f"The first-stage F of {each.name} has no value, because {each.reason}. The "
        "instruments may be weak."
        for each in fit.strength
        if each.reason
    ]
    if kind.independent:
        return [(WeakInstrumentWarning, text) for text in texts] + _small_groups(
            data, fit
        )
    texts += _regimes(data) + _coefficients(data, fit) + _hansen_j(data, fit)
    warning = FewClustersWarning if kind.clusters else KernelWarning
    return [(warning, text) for text in texts] + _negative_variances(data, fit)


def _small_groups(data: Data, fit: Estimate) -> list[Note]:
    """Warn of robust='white' beside small absorbed groups that hold W's links.

    Absorbing a small group mixes the errors of its rows, so their variances are lost.
    """
    if fit.ml is None or fit.ml.robust is None or data.absorbed is None:
        return []
    links = data.w.unscaled.sparse.tocoo()
    weights = np.abs(links.data)
    for codes, levels in zip(
        data.absorbed.own.factors, data.absorbed.levels, strict=True
    ):
        is_small = np.bincount(codes)[codes] < SMALL_GROUP
        inside = (codes[links.row] == codes[links.col]) & is_small[links.row]
        if weights[inside].sum() > weights.sum() / 4:
            text = (
                f"The effects of {levels.name} are absorbed in small groups that hold "
                "many of W's links. Absorbing mixes their rows' errors, so "
                "robust='white' cannot tell each row's variance, and rho may be "
                "biased. Use robust='cluster', with those groups as the clusters."
            )
            return [(FixedEffectsWarning, text)]
    return []


def _coefficients(data: Data, fit: Estimate) -> list[str]:
    """Name the coefficients whose standard errors rest on a few clusters."""
    if fit.effective_clusters is None:
        return []
    is_few = fit.effective_clusters < A_FEW
    # The terms of a spline only protect the other coefficients, and are not read.
    is_few[data.z_term_places][: data.z_terms.n_spline_terms] = False
    few = np.flatnonzero(is_few)
    if not len(few):
        return []
    names = unique_names(fit.blocks.names)
    what = "clusters" if data.covariance.clusters else "neighbourhoods of the kernel"
    return [
        f"The standard errors of {preview(np.array(names, object)[few])} rest on one "
        f"or a few {what}: as few as {fit.effective_clusters[few].min():.1f} of equal "
        "weight. They may be far too small, as for a dummy that is one in a single "
        "cluster, and so absorbs that cluster's error."
    ]


def _regimes(data: Data) -> list[str]:
    """Name the regimes that lie in a few clusters."""
    if data.regimes is None:
        return []
    rows = np.ones(data.n, bool) if data.absorbed is None else ~data.absorbed.singletons
    regimes = data.regimes.codes[rows].astype(np.int64)
    is_few = np.zeros(data.n_regimes, bool)
    for way in data.covariance.clusters:
        cells = np.unique(regimes * way.count + way.codes[rows])
        is_few |= np.bincount(cells // way.count, minlength=data.n_regimes) <= A_FEW
    if not is_few.any():
        return []
    return [
        f"The regimes {preview(data.regimes.levels[is_few])} lie in {A_FEW} clusters "
        "or fewer. Their standard errors and the Chow test cannot be trusted. Merge "
        "them with other regimes."
    ]


def _hansen_j(data: Data, fit: Estimate) -> list[str]:
    """Say so if Hansen's J has more restrictions than the clusters can support."""
    if fit.iv is None or not data.covariance.counts:
        return []
    restrictions = fit.iv.instruments.basis.rank - fit.iv.design.shape[1]
    if fit.gmm is not None:
        restrictions = fit.gmm.j_df
    count = min(data.covariance.counts)
    # The same sums make the moments and their covariance, so J stays below the count.
    if restrictions > 0 and special.chdtri(restrictions, 0.05) >= count:
        return [
            f"Hansen's J has {restrictions} restrictions, which {count} clusters "
            "cannot support: it will not reject, however bad the instruments are. Use "
            "fewer instruments."
        ]
    return []


def _negative_variances(data: Data, fit: Estimate) -> list[Note]:
    """Warn of a negative variance, which a kernel or two-way clusters can give."""
    kind = data.covariance
    if not kind.has_kernel and len(kind.clusters) < 2:
        return []
    scale = np.sqrt(np.abs(fit.vm.diagonal())) + 1e-300
    if np.linalg.eigvalsh(np.nan_to_num(fit.vm / np.outer(scale, scale)))[0] > -1e-9:
        return []
    names = np.array(unique_names(fit.blocks.names), object)[fit.vm.diagonal() < 0]
    which = preview(names) if len(names) else "a combination of coefficients"
    harm = f"{which} a negative variance, so some standard errors or tests are NaN."
    if kind.has_kernel:
        text = (
            f"gwk is not positive definite, and gives {harm} Try a triangular or "
            "Parzen kernel with one bandwidth, or a smaller bandwidth."
        )
        return [(KernelWarning, text)]
    text = (
        f"Two-way clusters give {harm} That happens when one way has few clusters, or "
        "when effects or dummies take out what its clusters share. Cluster in one way."
    )
    return [(FewClustersWarning, text)]


DIAGNOSTIC = Diagnostic(warnings=[_warnings])
