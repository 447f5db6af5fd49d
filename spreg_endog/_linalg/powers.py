"""tr(V'W^k V) for thin columns V: the coefficients of every power series in rho."""

import numpy as np

from .._base.typing import Array, Matrix
from .products import for_probing, inner, product


class PowerTraces:
    """Of W / `scale`, so that high powers neither overflow nor vanish."""

    def __init__(self, w: Matrix, scale: float, v: Array, *, random: bool) -> None:
        self.scale = scale
        self.v = v
        # Random columns leave far more noise than single precision does.
        self.w, self._start = for_probing(w, v) if random else (w, v)
        # The traces so far, and the last power times V.
        self._reached = ([inner(v, v)], self._start)

    def up_to(self, last: int) -> Array:
        """For k from 0 to `last`. No product is taken twice."""
        traces, image = self._reached
        while len(traces) <= last:
            image = product(self.w, image)
            if self.scale != 1:
                image /= self.scale
            traces = [*traces, inner(self._start, image)]
            self._reached = (traces, image)
        return np.array(traces[: last + 1])


def shrinkage(traces: Array) -> float:
    """The last even trace over the one before it; NaN unless both are positive."""
    last_even = (len(traces) - 1) // 2 * 2
    before, last = traces[[last_even - 2, last_even]]
    return float(last / before) if min(before, last) > 0 else np.nan


def continued(traces: Array, ratio: float, pairs: int) -> Array:
    """With further pairs of traces, each `ratio` times the pair before."""
    return np.append(traces, np.outer(ratio ** np.arange(1, pairs + 1), traces[-2:]))
