"""This transcribes a scenario: find u, change the inputs, and solve again.

Columns are made from the coefficients' names, so no order is taken from the package.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from . import jacobian


@dataclass
class World:
    """This holds x, z and each lag matrix by name, on every row of the data."""

    columns: pd.DataFrame
    ws: dict
    # Further regressors by name, as functions of the columns.
    terms: dict = field(default_factory=dict)
    regimes: np.ndarray | None = None
    # In a dynamic panel, the matrix that takes each row to its previous one.
    shift: np.ndarray | None = None


def _column(name, world):
    if name == "CONSTANT":
        return np.ones(len(world.columns))
    if name in world.terms:
        return world.terms[name](world.columns)
    if name in world.columns:
        return world.columns[name].to_numpy()
    head, rest = name.split("_", 1)
    if head == "L":
        return world.shift @ _column(rest, world)
    if head in ("W", "W2"):
        first = next(iter(world.ws.values()))
        return np.linalg.matrix_power(first, len(head)) @ _column(rest, world)
    return (world.regimes == head) * _column(rest, world)


def system(params, world, psi_from):
    """Return A and X beta in A y = X beta + u. psi is at `psi_from`'s z."""
    n = len(world.columns)
    a = np.eye(n)
    mean = np.zeros(n)
    share = np.ones(n)
    if "index_z" in params:
        share = special.expit(params["index_z"] * psi_from.columns["z"].to_numpy())
    for name, value in params.items():
        matrix = "W" if name == "rho" else name.removesuffix("_y")
        if name.startswith(("control_", "index_", "lambda")):
            continue
        if name == "L_y":
            a -= value * world.shift
        elif matrix in world.ws:
            a -= value * share[:, None] * world.ws[matrix]
        elif name.endswith("_y"):
            a -= value * world.shift @ world.ws[matrix[1:]]
        else:
            mean += value * _column(name, world)
    return a, mean


def change(params, y, old, new, psi_from=None, fitted=None):
    """Return y's change on the `fitted` rows. The others keep their y."""
    fitted = np.ones(len(y), bool) if fitted is None else fitted
    a, mean = system(params, old, old)
    u = a @ y - mean
    a, mean = system(params, new, psi_from or new)
    known = a[np.ix_(fitted, ~fitted)] @ y[~fitted]
    solved = np.linalg.solve(a[np.ix_(fitted, fitted)], (mean + u)[fitted] - known)
    return solved - y[fitted]


def with_errors(function, params, vm):
    """Return a function of the coefficients, with delta-method standard errors."""
    slopes = jacobian(lambda b: function(pd.Series(b, params.index)), params.to_numpy())
    return function(params), np.sqrt(np.einsum("ij,jk,ik->i", slopes, vm, slopes))
