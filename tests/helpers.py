"""Data and a uniform way to call every class."""

import contextlib
import io
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import KNN, lat2W
from scipy import sparse

import spreg_endog as se
from spreg_endog._base import thresholds as _thresholds

from .dense import full, spillover

# `with using_thresholds(most_probes=32):` changes fields of `Thresholds` for a block.
# It also decorates a test.
using_thresholds = _thresholds.using_thresholds
# With these, exact work takes the paths of large problems: blocks, and iteration.
LARGE = {"small_rows": 0, "allow_sparse_lu": False, "path": "exact"}


def _control(kind, **fixed):
    def fit(y, x, z, w, q=None, **options):
        return kind(y, x, z, w, q, **(fixed | options))

    return fit


def _copula(method):
    def fit(y, x, z, w, q=None, **options):
        return se.Copula_SAR(y, x, z, w, method=method, **options)

    return fit


def _sarar(kind, **fixed):
    def fit(y, x, z, w, q=None, **options):
        options.pop("z_in_x", None)
        return kind(y, x, z, q, w, **(fixed | options))

    return fit


# A new class joins the input, property and result tests by an entry here.
FITS = {
    "2siv": _control(se.GM_Endog_W, method="2siv"),
    "g2siv": _control(se.GM_Endog_W),
    "gmm": _control(se.GM_Endog_W, method="gmm"),
    "ml": _control(se.ML_Endog_W),
    "copula_iv": _copula("iv"),
    "copula_ml": _copula("ml"),
    "ehsar": _control(se.ML_EHSAR),
    "het": _sarar(se.GS2SLS_Het),
    "many_iv": _sarar(se.GS2SLS_ManyIV, w_lags=2),
}


def among(*names):
    return pytest.mark.parametrize("fit", [FITS[name] for name in names], ids=names)


every_model = among(*FITS)
ignoring = pytest.mark.filterwarnings


def lattice(side=12, transform="r"):
    w = lat2W(side, side, rook=False)
    w.transform = transform
    return w


def neighbours(n, k=4, seed=0):
    w = KNN.from_array(
        np.random.default_rng(seed).uniform(size=(n, 2)), k=k, silence_warnings=True
    )
    w.transform = "r"
    return w


def network(n, picks=4):
    """Random links: no small set of units separates the rest."""
    rows = np.repeat(np.arange(n), picks)
    columns = (rows + np.random.default_rng(0).integers(1, n, len(rows))) % n
    return se.normalize_weights(
        sparse.csr_array((np.ones(len(rows)), (rows, columns)), (n, n))
    )


def hub(n):
    """A ring, and one unit that is linked to all."""
    rest = np.arange(1, n)
    rows, columns = np.r_[rest * 0, rest], np.r_[rest, np.roll(rest, 1)]
    links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (n, n))
    return se.normalize_weights(links + links.T)


def groups(sizes):
    """Each unit's group, and weights that link it to the rest of that group."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    links = (labels[:, None] == labels) - np.eye(len(labels))
    return labels, se.normalize_weights(sparse.csr_array(links))


def table(w=None, rho=0.4, seed=1, noise=1.0):
    """Data that suit every class: y on a and b, z endogenous, instruments q1, q2."""
    w = lattice() if w is None else w
    rng, n = np.random.default_rng(seed), w.n
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "q1", "q2"])
    frame["b"], e = rng.exponential(size=n), rng.normal(size=n)
    frame["z"] = frame.q1 + frame.q2 + frame.b - 1 + e
    shock = 1 + 3 * frame.a - 2 * frame.b + noise * (0.5 * e + rng.normal(size=n))
    frame["y"] = shock + rho * spillover(full(w), rho) @ shock
    return frame


def run(fit, frame, w=None, **options):
    given = {
        "y": frame["y"],
        "x": frame[["a", "b"]],
        "z": frame["z"],
        "q": frame[["q1", "q2"]],
    }
    return fit(w=lattice() if w is None else w, **(given | options))


def call(fit, sample, **options):
    return fit(sample.y, sample.x, sample.z, sample.w, sample.q, **options)


def with_x(sample, **columns):
    """A sample with more exogenous regressors."""
    x = pd.DataFrame(index=sample.y.index) if sample.x is None else sample.x
    return replace(sample, x=x.assign(**columns))


def assert_same(a, b, tolerance=1e-4):
    """Equal to within a small share of a standard error."""
    np.testing.assert_allclose((a.betas - b.betas)[:, 0] / b.std_err, 0, atol=tolerance)
    np.testing.assert_allclose(a.std_err, b.std_err, rtol=tolerance)


def quietly(kind, *arguments, **options):
    """Fit one of spreg's models, which print and warn."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return kind(*arguments, **options)
