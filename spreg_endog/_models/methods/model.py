"""This module states what the methods may ask of the model that they are bound to."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from ..._base.notes import warn
from ..._base.typing import Array
from ..._data.data import Data
from ..._diagnostics.catalogue import NO_VALUE
from ..._estimators.estimate import Estimate
from ..._fit.fitted import Fitted
from ..._progress.line import watched
from ...exceptions import IdentificationWarning

Call = TypeVar("Call", bound=Callable[..., Any])


class FittedModel(Protocol):
    """This is the part of `SpatialResults` that its methods read."""

    _fitted: Fitted
    _progress: bool
    name_x: list[str]
    vm: Array
    std_err: Array
    df_t: Array | None

    @property
    def _data(self) -> Data: ...

    @property
    def _fit(self) -> Estimate: ...


def watched_method(method: Call) -> Call:
    """Make a model's method show a line of progress if it takes long."""

    @wraps(method)
    def call(self: FittedModel, *arguments: Any, **named: Any) -> Any:
        with watched(f"{type(self).__name__}.{method.__name__}", self._progress):
            return method(self, *arguments, **named)

    return cast(Call, call)


def hypothesis_test(method: Call) -> Call:
    """Make a model's test show its progress, and warn of a result that has no value."""

    @watched_method
    @wraps(method)
    def call(self: FittedModel, *arguments: Any, **named: Any) -> Any:
        result = method(self, *arguments, **named)
        warn(
            (IdentificationWarning, f"The test {test.name!r} has no value: {NO_VALUE}")
            for test in (result.values() if isinstance(result, dict) else [result])
            if np.isnan(test.statistic)
        )
        return result

    return cast(Call, call)
