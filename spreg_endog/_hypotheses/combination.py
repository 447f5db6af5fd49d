"""This module estimates functions of the coefficients, by the delta method."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base.coefficients import coefficient_frame, standard_errors
from .._base.notes import warn
from .._base.typing import Array
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from ..exceptions import IdentificationWarning
from .coefficient_names import CoefficientNames
from .expressions import read_equations
from .nonlinear import linearised


def _value_and_slopes(text: Any, names: CoefficientNames, fit: Estimate) -> Array:
    """Return one expression's value at the estimate, and then its k derivatives."""
    if not isinstance(text, str):
        raise TypeError(
            f"An expression must be text, such as 'x / (1 - rho)'; got {text!r}."
        )
    expression, *others = read_equations(text, names)
    if others or expression.has_right_side:
        raise ValueError(
            f"{text!r} is not one expression. Pass several as a list. To test an "
            "equation or a whole term, use wald_test()."
        )
    try:
        found = linearised(lambda b: np.array([expression(b)]), fit.betas, fit.vm)
    except ValueError:
        raise ValueError(
            f"{text!r} has no standard error at this fit: it is constant, or it is not "
            "finite. Look for a zero denominator, or a log or root of a negative "
            "number."
        ) from None
    return np.append(*found)


def combinations(fitted: Fitted, expressions: Any, level: float) -> pd.DataFrame:
    """Return each expression g(b) with its interval, from the variance G V G'.

    G holds the derivatives of g, and V is the covariance of the coefficients.
    """
    fit, names = fitted.estimate, CoefficientNames(fitted.places)
    if isinstance(expressions, str) or not isinstance(expressions, Iterable):
        expressions = [expressions]
    labels = list(expressions)
    texts = expressions.values() if isinstance(expressions, Mapping) else labels
    rows = [_value_and_slopes(text, names, fit) for text in texts]
    table = np.reshape(rows, (-1, 1 + len(fit.betas)))
    slopes = table[:, 1:]
    errors = standard_errors(np.sum(slopes @ fit.vm * slopes, axis=1))
    warn(
        (IdentificationWarning, f"These data leave {label!r} no positive variance.")
        for label, error in zip(labels, errors, strict=True)
        if np.isnan(error)
    )
    index = pd.Index(labels, name="expression", tupleize_cols=False)
    return coefficient_frame(table[:, 0], errors, index, level, fit.df_of(slopes))
