"""The argument w: one lag matrix, or several in a list or a dict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.typing import Matrix
from .read_weights import are_several


@dataclass(frozen=True)
class Named:
    """Weights as given, with their name in coefficients and their role in messages."""

    weights: Any
    name: str
    role: str


def named_weights(w: Any, several: bool) -> list[Named]:
    """Each matrix of w. `several` says whether the model takes more than one."""
    if not are_several(w):
        return [Named(w, "W", "w")]
    if isinstance(w, Mapping) and not all(isinstance(key, str) and key for key in w):
        raise ValueError(
            "The keys of w name its coefficients, so they must be text; got "
            f"{list(w)[:5]}. For a matrix a period, pass panel_weights(w, index)."
        )
    if len(w) > 1 and not several:
        raise ValueError(
            f"w holds {len(w)} matrices, but this class takes one. ML_Endog_W, "
            "GM_Endog_W, Copula_SAR and GS2SLS_Het fit several lag matrices."
        )
    if isinstance(w, Mapping):
        return [Named(each, key, f"w[{key!r}]") for key, each in w.items()]
    if len(w) == 1:
        return [Named(w[0], "W", "w")]
    return [Named(each, f"W{j + 1}", f"w[{j}]") for j, each in enumerate(w)]


def require_distinct(matrices: Sequence[Matrix], roles: Sequence[str]) -> None:
    """Refuse a matrix that is a linear combination of the earlier ones."""
    if len(matrices) == 1:
        return
    scaled = [matrix / np.linalg.norm(matrix.data) for matrix in matrices]
    cosines = np.eye(len(scaled))
    for j in range(1, len(scaled)):
        for i in range(j):
            cosines[i, j] = cosines[j, i] = scaled[i].multiply(scaled[j]).sum()
        shares = np.linalg.solve(cosines[:j, :j], cosines[:j, j])
        if 1 - shares @ cosines[:j, j] > 1e-11:
            continue
        others = [roles[i] for i in range(j) if abs(shares[i]) > 1e-5]
        relation = "proportional to" if len(others) == 1 else "a combination of"
        raise ValueError(
            f"{roles[j]} is {relation} {' and '.join(others)}, so their coefficients "
            "cannot be told apart. Drop one of them."
        )
