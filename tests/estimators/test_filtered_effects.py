"""These tests cover rho's score where a filter by M meets fixed effects."""

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse

import spreg_endog as se

from ..dense import errors, jacobian, stack
from ..dense.dependent import links
from ..dense.panel import remover
from ..helpers import call

pytestmark = pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
RNG = np.random.default_rng(0)
N = 180
GROUP = np.arange(N) // 9


def friendships():
    """Return mutual links within one group, whose members have unequal numbers."""
    picks = np.zeros((9, 9))
    picks[np.arange(9), (np.arange(9) + RNG.integers(1, 9, (2, 9))) % 9] = 1
    return np.maximum(picks, picks.T)


W = linalg.block_diag(*(friendships() for _ in range(N // 9))) / 5
M, IDENTITY = links(W), np.eye(N)
X, E = RNG.normal(size=(2, N))
Y = inv(IDENTITY - 0.4 * W) @ (X + GROUP % 3 + inv(IDENTITY - 0.6 * M) @ E)
Q, DF = remover(GROUP)


def parts(theta):
    """Return xi, its regressors, and the matrices of rho's and lambda's forms."""
    beta, rho, lam = theta
    s, b = IDENTITY - rho * W, IDENTITY - lam * M
    u = s @ Y - beta * X
    forms = [Q @ b @ W @ inv(b @ s), Q @ M @ inv(b)]
    return Q @ b @ u, Q @ stack(b @ X, b @ W @ Y, M @ u), forms


def score(theta):
    xi, regressors, forms = parts(theta)
    return DF * xi @ regressors / (xi @ xi) - [0, *map(np.trace, forms)]


def test_the_score_is_centred_by_the_filtered_matrix():
    model = se.ML_Endog_W(Y, X, None, sparse.csr_array(W), m="links", absorb=GROUP)
    root = optimize.root(score, [1, 0.4, 0.6], tol=1e-10).x
    assert model.logll is None
    assert_allclose(model.betas[:, 0], root, atol=1e-5)

    # The scores' variance under normal errors, with sigma^2 concentrated out.
    xi, regressors, forms = parts(root)
    means = np.r_[0, list(map(np.trace, forms))]
    variance = (
        DF * regressors.T @ regressors / (xi @ xi) - 2 * np.outer(means, means) / DF
    )
    variance[1:, 1:] += [[np.trace(a @ b) for a in forms] for b in forms]
    bread = inv(jacobian(score, root))
    # The fit has the observed part of the Hessian where this has its mean.
    assert_allclose(model.std_err, errors(bread @ variance @ bread.T), rtol=0.1)
    assert_allclose(model.refit(robust="qml").std_err, model.std_err, rtol=0.15)
    assert "corrected for the effects" in model.summary


@pytest.mark.parametrize("missing", [0, 0.1])
def test_row_standardised_panels_keep_their_likelihood(missing):
    sample = se.dgp.panel(36, 5, lam=0.5, missing=missing, seed=0)
    model = call(se.ML_Endog_W, sample, m="links", absorb=["unit", "period"])
    assert model.logll is not None
