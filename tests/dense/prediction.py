"""This module predicts missing rows by conditioning a dense normal distribution.

It solves the model for y and z, forms their covariance, and applies the formulas of
universal kriging, which estimates the fixed effects by generalised least squares.
"""

import re

import numpy as np
import pandas as pd


def kriging(values, mean, covariance, effects, used):
    """Return the best unbiased prediction of each NaN in `values`, and its variance."""
    m, o = np.isnan(values), ~np.isnan(values) & used
    precision = np.linalg.inv(covariance[np.ix_(o, o)])
    gain = covariance[np.ix_(m, o)] @ precision
    information = effects[o].T @ precision @ effects[o]
    of_effects = np.linalg.pinv(information, 1e-10, hermitian=True)
    residual = values[o] - mean[o]
    exposure = effects[m] - gain @ effects[o]
    estimated = of_effects @ effects[o].T @ precision @ residual
    error = covariance[np.ix_(m, m)] - gain @ covariance[np.ix_(o, m)]
    error += exposure @ of_effects @ exposure.T
    return mean[m] + gain @ residual + exposure @ estimated, error.diagonal()


def regressor(name, frame, ws, shift):
    """Return a coefficient's regressor as a matrix and the variable it multiplies."""
    matrix = np.eye(len(frame))
    if found := re.match(r"(north|south)_(.*)", name):
        matrix, name = matrix * (frame.region == found[1]).to_numpy(), found[2]
    prefix, _, variable = name.rpartition("_")
    if prefix.startswith("L"):
        matrix, prefix = matrix @ shift, prefix[1:]
    return matrix @ ws[prefix] if prefix else matrix, variable


def predict(frame, beta, sigma2, ws, m, *, z=None, absorb=(), dynamic=False, psi=None):
    """Return the prediction of each missing y and its variance, at known parameters.

    `beta` is a Series by name, and `ws` maps each lag's prefix to its matrix. `sigma2`
    is one number or one for each row. `z` is (Gamma by name, kappa, eta's variance).
    """
    n = len(frame)
    eye, frame = np.eye(n), frame.assign(CONSTANT=1.0)
    shift, has_equation = 0 * eye, np.ones(n, bool)
    if dynamic:
        unit, period = frame.unit.to_numpy(), frame.period.to_numpy()
        shift = 1.0 * ((unit[:, None] == unit) & (period[:, None] - 1 == period))
        has_equation = period > period.min()
    gamma, kappa, z_variance = z or ({}, 0, 1)
    filtered = np.linalg.inv(eye - beta.get("lambda", 0) * m)
    eps = np.linalg.inv(eye - kappa * m) * np.sqrt(z_variance)
    control = beta.get("control_z", 0) * eye + beta.get("control_M_z", 0) * m
    noise = np.block(
        [[filtered * np.sqrt(sigma2), filtered @ control @ eps], [0 * eye, eps]]
    )

    # The model is system @ (y, z) = known + effects @ a + noise @ shocks.
    system, known = np.eye(2 * n), np.zeros(2 * n)
    at = {"y": slice(n), "z": slice(n, 2 * n)}
    slopes = {k: v for k, v in beta.items() if not re.match("control|lambda", k)}
    for equation, coefficients in (("y", slopes), ("z", gamma)):
        for name, value in coefficients.items():
            matrix, variable = regressor(name, frame, ws, shift)
            if variable == "y" or (variable == "z" and z):
                system[at[equation], at[variable]] -= value * matrix
            else:
                known[at[equation]] += value * matrix @ frame[variable].to_numpy()
    if psi is not None:
        system[:n, :n] -= psi[:, None] * ws["W"]
    dummies = [pd.get_dummies(frame[name]).to_numpy(float) for name in absorb]
    effects = np.kron(np.eye(2), np.hstack([np.zeros((n, 1)), *dummies]))

    values = np.append(frame.y, frame.z if z else np.zeros(n))
    used = np.tile(has_equation, 2)
    system[~used], known[~used] = np.eye(2 * n)[~used], values[~used]
    noise[~used] = effects[~used] = 0
    inverse = np.linalg.inv(system)
    root = inverse @ noise
    found = kriging(values, inverse @ known, root @ root.T, inverse @ effects, used)
    return tuple(each[: frame.y.isna().sum()] for each in found)
