"""This scales a sample's rows, so that the other transcriptions fit it with weights."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse

from . import full


def roots_of(weights):
    return np.sqrt(weights / np.exp(np.log(weights).mean()))


def similar(a, weights):
    roots = roots_of(weights)
    return np.diag(roots) @ a @ np.diag(1 / roots)


def scaled(sample, weights):
    """Return D y, D x, D z, D q and D W D^-1. `roots` takes the constant's place."""
    roots = roots_of(weights)
    columns = {
        name: None if (v := getattr(sample, name)) is None else v.mul(roots, axis=0)
        for name in "yxzq"
    }
    w = SimpleNamespace(sparse=sparse.csr_array(similar(full(sample.w), weights)))
    return SimpleNamespace(**columns, w=w, roots=roots, unscaled=sample)
