"""The result of a test, and Wald tests of linear restrictions."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from .._base.typing import Array
from .._estimators.estimate import Estimate
from .._linalg.basis import orthonormal, symmetric_inverse


class NotApplicableError(ValueError):
    """The model has nothing for this test to test."""


@dataclass(frozen=True)
class HypothesisTest:
    """A test whose statistic is chi-squared, or else F, under the null hypothesis.

    Attributes
    ----------
    name, null : str
        What is tested, and the null hypothesis.
    statistic : float
        NaN where the data cannot support the test.
    df : int
        Degrees of freedom.
    df_resid : int or None
        Those of the denominator, if the statistic is F.

    Examples
    --------
    >>> from spreg_endog import HypothesisTest
    >>> round(HypothesisTest("Wald", "rho = 0", 3.8415, 1).pvalue, 3)
    0.05
    """

    name: str
    null: str
    statistic: float
    df: int
    df_resid: int | None = None

    @property
    def pvalue(self) -> float:
        """Probability of a larger statistic under the null hypothesis."""
        if self.df_resid is not None:
            return float(special.fdtrc(self.df, self.df_resid, self.statistic))
        return float(special.chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        law = f"F({self.df}, {self.df_resid})" if self.df_resid else f"chi2({self.df})"
        return (
            f"{self.name} (H0: {self.null}): {law} = {self.statistic:.4f}, "
            f"p = {self.pvalue:.4f}"
        )


def zero_test(name: str, null: str, values: Array, vm: Array) -> HypothesisTest:
    statistic = float(values @ symmetric_inverse(vm) @ values)
    return HypothesisTest(name, null, statistic, len(values))


def parse(text: str, places: Mapping[str, int], k: int) -> tuple[Array, Array]:
    fold = np.eye(k)[list(places.values())]
    if text in places:
        return fold[[list(places).index(text)]], np.zeros(1)
    try:
        # formulaic reads "= -" as one unknown operator.
        spec = re.sub(r"(`[^`]*`)|=\s*(?=[-+])", lambda m: m[1] or "= 0 ", text)
        parsed = LinearConstraints.from_spec(spec, variable_names=list(places))
    except (FormulaicError, KeyError, RuntimeError, ValueError) as error:
        raise ValueError(
            f"Cannot read the restriction {text!r} ({error}). It must be linear in "
            f"{list(places)}; put `backticks` round a name with symbols in it."
        ) from error
    return parsed.constraint_matrix @ fold, parsed.constraint_values


def linear_test(
    betas: Array, vm: Array, places: Mapping[str, int], restrictions: Any, values: Any
) -> HypothesisTest:
    if isinstance(restrictions, str):
        restrictions = [restrictions]
    listed = list(restrictions) if isinstance(restrictions, Sequence) else []
    if listed and all(isinstance(text, str) for text in listed):
        rows, sides = zip(*(parse(t, places, len(betas)) for t in listed), strict=True)
        matrix, target, null = np.vstack(rows), np.concatenate(sides), ", ".join(listed)
    else:
        matrix, null = np.atleast_2d(np.asarray(restrictions, float)), "R b = r"
        target = np.zeros(len(matrix))
    if matrix.ndim != 2 or matrix.shape[1] != len(betas):
        raise ValueError(
            f"The restrictions need one column for each of the {len(betas)} "
            f"coefficients; their shape is {matrix.shape}."
        )
    if values is not None:
        values = np.asarray(values, float).ravel()
        if len(values) not in (1, len(matrix)):
            raise ValueError(f"{len(matrix)} restrictions, but {len(values)} values.")
        target = target + values
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        raise ValueError("The restrictions hold NaN or infinity.")
    if orthonormal(matrix.T).rank < len(matrix):
        raise ValueError("Some restriction is empty, or follows from the others.")
    return zero_test("Wald test", null, matrix @ betas - target, matrix @ vm @ matrix.T)


def block_test(name: str, null: str, fit: Estimate, *blocks: slice) -> HypothesisTest:
    """That whole blocks of coefficients are zero."""
    return zero_test(
        name, null, fit.betas[fit.blocks.places(*blocks)], fit.vm_of(*blocks)
    )
