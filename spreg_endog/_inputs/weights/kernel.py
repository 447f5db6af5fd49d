"""This module checks that a HAC kernel is scaled to a diagonal of one.

libpysal's Gaussian and quadratic kernels are densities, whose peak is below one.
"""

from typing import Any

import numpy as np
import pandas as pd
from libpysal.graph import Graph
from scipy import sparse

from ..._base.notes import Note
from ..._base.typing import Array, Matrix
from ...exceptions import KernelWarning
from .lazy import rows_of

# libpysal's kernels are densities: their value at distance zero, and at the bandwidth.
_GAUSSIAN_PEAK = (2 * np.pi) ** -0.5
_GAUSSIAN_EDGE = _GAUSSIAN_PEAK * np.exp(-0.5)
_QUADRATIC_PEAK = 0.75
# Older versions of libpysal scale a Graph's Gaussian kernel by this instead.
_OLD_GRAPH_PEAK = 1 / (np.sqrt(2) * np.pi)


def set_diagonal(w: Any, role: str, value: str) -> str:
    """Return the code that sets the diagonal of such weights, for a message."""
    if isinstance(w, Graph):
        return f"{role}.assign_self_weight({value})"
    if sparse.issparse(w):
        return f"{role}.setdiag({value})"
    if isinstance(w, pd.DataFrame):
        rows, columns = (
            f"{role}.{v}.astype(str).to_numpy()" for v in ("index", "columns")
        )
        return f"{role}.mask({rows}[:, None] == {columns}, {value})"
    return f"libpysal.weights.fill_diagonal({role}, {value})"


def _off_diagonal(kernel: Matrix) -> Array:
    """Return the stored weights that are not on the diagonal."""
    return kernel.data[rows_of(kernel) != kernel.indices]


def _density_peak(weights: Array) -> float | None:
    """Return the peak of the density that gave these weights, or None."""
    if not len(weights):
        return None
    highest = weights.max()
    if highest <= _GAUSSIAN_PEAK + 1e-7 and abs(weights.min() - _GAUSSIAN_EDGE) < 1e-5:
        return _GAUSSIAN_PEAK
    # Both are flat on top, so the nearest pairs pile up just under the peak.
    for peak in (_GAUSSIAN_PEAK, _OLD_GRAPH_PEAK, _QUADRATIC_PEAK):
        near = np.unique(weights[weights > 0.97 * peak].round(9))
        if 0.997 * peak < highest <= peak + 1e-7 and len(near) >= 3:
            return peak
    if highest <= _GAUSSIAN_PEAK and weights.min() >= _GAUSSIAN_EDGE:
        return _GAUSSIAN_PEAK if len(np.unique(weights.round(9))) >= 3 else None
    return None


def _rescaling(w: Any, role: str, peak: float) -> str:
    """Return the code that divides a kernel by `peak`, and keeps its ids."""
    if sparse.issparse(w):
        return f"k = {role} / {peak:.7g}; k.setdiag(1)"
    if isinstance(w, pd.DataFrame):
        return f"k = {role} / {peak:.7g}; k = {set_diagonal(w, 'k', '1')}"
    ids = f"list({role}.unique_ids)" if isinstance(w, Graph) else f"{role}.id_order"
    return (
        f"k = {role}.sparse / {peak:.7g}; k.setdiag(1); "
        f"k = libpysal.weights.WSP(k, id_order={ids})"
    )


def diagonal_advice(w: Any, kernel: Matrix, role: str) -> str:
    """Return advice on giving a kernel a diagonal of one, in the same shape."""
    diagonal = kernel.diagonal()
    others = _off_diagonal(kernel)
    peak = None if diagonal.any() else _density_peak(others)
    constant = np.allclose(diagonal, diagonal[0], rtol=1e-6, atol=0)
    if constant and diagonal[0] > 0 and others.max(initial=0) <= diagonal.max():
        peak = float(diagonal[0])
    if peak is not None:
        return (
            f"Its peak is {peak:.4g}, so divide every weight by that, and pass k from: "
            f"{_rescaling(w, role, peak)}. Filling only the diagonal would leave the "
            "other weights too small."
        )
    if diagonal.any():
        return "Leave a kernel untransformed."
    return f"Leave a kernel untransformed, or use {set_diagonal(w, role, '1')}."


def filled_notes(w: Any, kernel: Matrix, role: str) -> list[Note]:
    """Return a warning if only the diagonal of a density was raised to one."""
    peak = _density_peak(_off_diagonal(kernel))
    if peak is None:
        return []
    kind = "Gaussian" if peak == _GAUSSIAN_PEAK else "quadratic"
    text = (
        f"{role} looks like a {kind} kernel whose diagonal was filled with ones, as "
        f"Kernel(diagonal=True) does. Its other weights are then {peak:.2f} of their "
        "size, so the standard errors allow for only that share of the correlation. "
        f"Use a triangular kernel, or pass k from: {_rescaling(w, role, peak)}."
    )
    return [(KernelWarning, text)]
