"""Warnings of estimates and tests that rest on too few clusters."""

import numpy as np
from scipy import special

from .._base.coefficients import unique_names
from .._base.notes import Note
from .._data.data import Data
from .._estimators.control.qu_lee_gmm import GMMEstimate
from .._estimators.estimate import Estimate
from .._inputs.rows.read_columns import preview
from ..exceptions import FewClustersWarning, FixedEffectsWarning, KernelWarning

# Below this many clusters of equal weight, a variance is little more than a guess.
A_FEW = 4
SMALL_GROUP = 10


def cluster_notes(data: Data, fit: Estimate) -> list[Note]:
    """Each coefficient, regime or test that the clusters or the kernel cannot carry."""
    kind = data.covariance
    if kind.independent:
        return _small_groups(data, fit)
    texts = _regimes(data) + _coefficients(data, fit) + _tests(data, fit)
    warning = FewClustersWarning if kind.clusters else KernelWarning
    return [(warning, text) for text in texts] + _negative_variances(data, fit)


def _small_groups(data: Data, fit: Estimate) -> list[Note]:
    """Absorbing a small group mixes its rows' errors, whose variances are then lost."""
    if fit.ml is None or fit.ml.robust is None or data.absorbed is None:
        return []
    links = data.w.sparse.tocoo()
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
    if fit.effective_clusters is None:
        return []
    few = np.flatnonzero(fit.effective_clusters < A_FEW)
    if not len(few):
        return []
    names = unique_names(fit.blocks.names)
    what = "clusters" if data.covariance.clusters else "neighbourhoods of the kernel"
    return [
        f"The standard errors of {preview(np.array(names, object)[few])} rest on one "
        f"or a few {what}: as few as {fit.effective_clusters[few].min():.1f} of equal "
        "weight. They may be far too small, as for a dummy that is one in a single "
        "cluster, whose shock it soaks up."
    ]


def _regimes(data: Data) -> list[str]:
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


def _tests(data: Data, fit: Estimate) -> list[str]:
    texts = [
        f"The first-stage F of {strength.name} has no value: the clusters cannot "
        f"support its {strength.df} restrictions. The instruments may be weak."
        for strength in fit.strength
        if data.covariance.clusters and np.isnan(strength.f)
    ]
    if fit.iv is None or not data.covariance.counts:
        return texts
    restrictions = fit.iv.instruments.basis.rank - fit.iv.design.shape[1]
    if isinstance(fit, GMMEstimate):
        restrictions = fit.j_df
    count = min(data.covariance.counts)
    # The same sums make the moments and their covariance, so J stays below the count.
    if restrictions > 0 and special.chdtri(restrictions, 0.05) >= count:
        texts.append(
            f"Hansen's J has {restrictions} restrictions, which {count} clusters "
            "cannot support: it will not reject, however bad the instruments are. Use "
            "fewer instruments."
        )
    return texts


def _negative_variances(data: Data, fit: Estimate) -> list[Note]:
    """Ties that are no partition can make a variance fall below zero."""
    kind = data.covariance
    if kind.kernel is None and len(kind.clusters) < 2:
        return []
    scale = np.sqrt(np.abs(fit.vm.diagonal())) + 1e-300
    if np.linalg.eigvalsh(np.nan_to_num(fit.vm / np.outer(scale, scale)))[0] > -1e-9:
        return []
    names = np.array(unique_names(fit.blocks.names), object)[fit.vm.diagonal() < 0]
    which = preview(names) if len(names) else "a combination of coefficients"
    harm = f"{which} a negative variance, so some standard errors or tests are NaN."
    if kind.kernel is not None:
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
