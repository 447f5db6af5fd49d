"""These tests cover the spatial error model: ML_Endog_W with lag_y=False."""

import libpysal
import numpy as np
import pytest
from numpy.linalg import inv, slogdet
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from spreg_endog import ML_Endog_W

from ..dense import errors, full, hessian

# R's spatialreg 1.4.3, errorsarlm(CRIME ~ INC + HOVAL), by the number of lags of x. The
# entries are the coefficients, their standard errors, the log-likelihood and sigma^2.
SPATIALREG = {
    0: (
        [61.0536184153, -0.99547275582, -0.30797937237, 0.52088766629],
        [5.3148747133, 0.33702505669, 0.092583525639, 0.14128620093],
        -184.1552046719,
        99.9799069302,
    ),
    1: (
        [73.25865516, -1.06953006, -0.28034411, -1.19677357, 0.14675848, 0.37612916],
        [8.52804344, 0.32471853, 0.09180929, 0.56896761, 0.20087215, 0.16554032],
        -182.2328897369,
        96.0224919122,
    ),
}


@pytest.fixture(scope="module")
def columbus():
    table = libpysal.io.open(libpysal.examples.get_path("columbus.dbf"))
    y, *x = (np.array(table.by_col(name)) for name in ("CRIME", "INC", "HOVAL"))
    table.close()
    file = libpysal.io.open(libpysal.examples.get_path("columbus.gal"))
    links = 1.0 * (full(file.read()) > 0)
    file.close()
    # R's neighbour list lacks three of libpysal's links.
    rows, columns = [4, 24, 30], [15, 29, 38]
    links[rows, columns] = links[columns, rows] = 0
    return y, np.column_stack(x), links / links.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("slx_lags", [0, 1])
def test_equals_spatialreg(columbus, slx_lags):
    y, x, w = columbus
    betas, std_err, logll, sig2 = SPATIALREG[slx_lags]
    model = ML_Endog_W(y, x, None, sparse.csr_array(w), lag_y=False, slx_lags=slx_lags)
    assert model.rho is None
    assert_allclose(model.betas[:, 0], betas, rtol=1e-6)
    assert_allclose([model.logll, model.sig2], [logll, sig2], rtol=1e-8)

    # spatialreg inverts the expected information, which is block diagonal.
    b = np.eye(len(y)) - model.lam * w
    g, design = w @ inv(b), b @ model.x
    of_lambda = np.sum(g * (g + g.T)) - 2 * np.trace(g) ** 2 / len(y)
    expected = linalg.block_diag(design.T @ design / model.sig2, of_lambda)
    assert_allclose(errors(inv(expected)), std_err, rtol=1e-6)

    # This package inverts the observed information.
    def loglik(theta):
        b = np.eye(len(y)) - theta[-1] * w
        e = b @ (y - model.x @ theta[:-1])
        return slogdet(b)[1] - len(y) / 2 * np.log(e @ e)

    observed = -hessian(loglik, model.betas[:, 0], 1e-3)
    assert_allclose(model.std_err, errors(inv(observed)), rtol=1e-4)
