"""This module holds the type aliases that the package shares."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A scipy CSR array, or an ndarray where the weights are mostly non-zero.
Matrix: TypeAlias = Any
Names: TypeAlias = Sequence[str] | str | None
