"""Put common factors around whichever estimator a class has."""

from dataclasses import replace
from functools import partial

from .._estimators.factor_iteration import fit_given_factors, with_factors
from .._fit.fitted import Method
from .._inputs.panel.factor_grid import check_factors, read_grid
from .._inputs.prepare import Prepared


def around(
    prepared: Prepared, method: Method, count: int | None
) -> tuple[Prepared, Method]:
    """The data with `count` factors in their projection; None chooses the number."""
    if count == 0:
        return prepared, method
    grid = read_grid(prepared.units.ids)
    check_factors(prepared.data, grid, count)
    data = with_factors(prepared.data, method.estimator, grid, count)
    estimator = partial(fit_given_factors, method.estimator)
    return replace(prepared, data=data), replace(method, estimator=estimator)
