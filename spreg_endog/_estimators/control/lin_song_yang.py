"""This module is the likelihood of Lin, Song and Yang (2022), section 2.3.

    y = diag(psi) W y + X beta + (z - X2 Gamma) delta + xi              (5)

Each unit has its own coefficient psi_i = rho F(z_i'a), and z may be endogenous.

Dense twin: `Model.loglik` in tests/dense/qu_lee.py.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._base.typing import Array
from ..._data.data import Data
from ..estimate import Estimate, NestedRefit
from ..likelihood.fit import estimate_from
from ..likelihood.function import NormalLikelihood
from ..likelihood.starts import index_starts, peak_in_psi
from ..psi import CustomPsi, IndexPsi
from .control_terms import Control, z_equation
from .implied import with_implied


@dataclass(frozen=True)
class PsiSearch:
    """These are the model of psi and the settings of the search for its parameters.

    `names` are those of the parameters. `starts` holds the starting values of a user's
    own psi, with one start in each row. An index has `n_starts` found for it.
    """

    model: IndexPsi | CustomPsi
    names: tuple[str, ...]
    starts: Array | None
    n_starts: int
    max_iter: int
    logdet: str


def heterogeneous_ml(
    data: Data, plan: PsiSearch, degree: int | None, refit: NestedRefit | None = None
) -> Estimate:
    """Return the maximum likelihood estimate with a psi that depends on z.

    `degree` is that of the control polynomial. With 0, delta is zero. With None, z's
    equation is left out too.
    """
    # The z equation by least squares starts Gamma.
    control = Control.of(data, degree or 0)
    equation = None if degree is None else z_equation(data, control)
    data.require_rows(data.regressors.k + data.z.k * control.degree + len(plan.names))
    # Equation (8) is Qu and Lee's likelihood, with psi_i in the place of rho.
    likelihood = NormalLikelihood(data, data.regressors, equation, control)
    # It may have several peaks, so climb from several starts, with z at unit scale.
    if isinstance(plan.model, IndexPsi):
        z, back = _standardise(plan.model, data.z.values)
        likelihood = likelihood.with_psi(plan.model, z)
        starts = index_starts(likelihood, plan.n_starts)
        count = plan.n_starts
    else:
        assert plan.starts is not None
        back = np.eye(len(plan.names))
        likelihood = likelihood.with_psi(plan.model, data.z.values)
        starts = plan.starts
        count = len(starts)
    peak = peak_in_psi(likelihood, plan.logdet, starts, count, plan.max_iter, refit)
    # Section 3: the variance is the inverse Hessian, or a sandwich.
    fit = estimate_from(likelihood, peak, plan.names, plan.logdet)
    return with_implied(data, _rescaled(fit, back))


def _standardise(model: IndexPsi, z: Array) -> tuple[Array, Array]:
    """Return z at unit scale, and the matrix that takes theta back to z's own units."""
    centre = z.mean(axis=0) * model.constant
    scale = np.sqrt(((z - centre) ** 2).mean(axis=0))
    back = linalg.block_diag(np.eye(int(model.constant)), np.diag(1 / scale), 1.0)
    if model.constant:
        back[0, 1:-1] = -centre / scale
    return (z - centre) / scale, back


def _rescaled(fit: Estimate, back: Array) -> Estimate:
    """Return the fit with psi's parameters multiplied by `back` throughout."""
    assert fit.ml is not None
    det = fit.ml.determinant
    forth = np.linalg.inv(back)
    if det is not None:
        assert det.diagonal_slopes is not None
        det = replace(
            det,
            traces=det.traces @ forth,
            cross=forth.T @ det.cross @ forth,
            diagonal_slopes=det.diagonal_slopes @ forth,
        )
    chain = np.eye(len(fit.betas))
    chain[fit.blocks.psi, fit.blocks.psi] = back
    maxima = tuple(replace(each, theta=back @ each.theta) for each in fit.ml.maxima)
    ml = replace(
        fit.ml,
        determinant=det,
        maxima=maxima,
        hessian_vm=chain @ fit.ml.hessian_vm @ chain.T,
    )
    if ml.robust is not None:
        influence = ml.robust.influence @ chain.T
        ml = replace(ml, robust=replace(ml.robust, influence=influence))
    stage = fit.stage
    if stage is not None:
        joint = linalg.block_diag(chain, np.eye(stage.table.betas.size))
        stage = replace(stage, joint_vm=joint @ stage.joint_vm @ joint.T)
    vm = chain @ fit.vm @ chain.T
    return replace(fit, betas=chain @ fit.betas, vm=vm, ml=ml, stage=stage)
