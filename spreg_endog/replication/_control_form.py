"""This module studies a control term that has the wrong form."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from .. import Copula_SAR, GM_Endog_W, GS2SLS_Het, ML_Endog_W, economic_weights
from ..dgp import Sample, heteroskedastic
from ._fitting import fitting
from ._rivals import _curved, _queen, _sample
from ._study import Study


def _curve_in_residual(seed: np.random.Generator) -> Sample:
    """Draw 324 units for which E(v | eps) = 0.8 eps + 0.5 eps^2."""
    x, eps, xi = seed.standard_normal((3, 324))
    z = 0.5 * x + eps
    w = economic_weights(_queen(18), z, floor=0.1)
    return _sample(w, 0.3, 1 + x + 0.8 * eps + 0.5 * eps**2 + 0.6 * xi, x, z)


def _copula_regressor(is_skewed: bool, seed: np.random.Generator) -> Sample:
    """Draw 400 units whose exponential z shares a Gaussian copula with the error."""
    x, eps, xi = seed.standard_normal((3, 400))
    z = stats.expon.ppf(stats.norm.cdf(0.5 * x + np.sqrt(0.75) * eps))
    error = 0.6 * eps + 0.8 * xi
    if is_skewed:
        error = stats.expon.ppf(stats.norm.cdf(error)) - 1
    sample = _sample(_queen(20), 0.3, 1 + x + z + error, x, z)
    return replace(sample, truth=pd.Series({"z": 1.0, "W_y": 0.3}))


def _varying_covariance(seed: np.random.Generator) -> Sample:
    """Draw an endogenous z, and an error whose variance grows with a unit's links."""
    sample = heteroskedastic(500, yend_coef=1, seed=seed)
    return replace(sample, truth=sample.truth[["z", "W_y", "lambda"]])


def control_form() -> Iterator[Study]:
    """Yield the studies in which the error's mean is not linear in z's residual."""
    fits = {
        "linear": fitting(ML_Endog_W),
        "control_degree=2": fitting(ML_Endog_W, control_degree=2),
    }
    yield Study("A curve in z's residual", _curve_in_residual, fits, share=0.3)
    yield Study("A kink in z's effect", partial(_curved, "a kink"), fits, share=0.3)
    copula = {"iv": fitting(Copula_SAR, method="iv", z_in_x=True)}
    for error, is_skewed in (("a normal", False), ("an exponential", True)):
        simulate = partial(_copula_regressor, is_skewed)
        yield Study(f"The copula, with {error} error", simulate, copula, share=0.3)
    system = {"z_in_x": True, "m": "links", "z_lag": False, "robust": "white"}
    fits = {
        "ml, white": fitting(ML_Endog_W, **system),
        "g2siv, white": fitting(GM_Endog_W, **system),
        "GS2SLS_Het": fitting(GS2SLS_Het),
    }
    yield Study("A covariance that varies", _varying_covariance, fits, share=0.2)
