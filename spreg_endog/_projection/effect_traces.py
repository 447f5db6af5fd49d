"""This module gives the traces by which fixed effects change a quadratic form's mean.

A quadratic form e'Q A e has the mean sigma^2 tr(Q A), not sigma^2 tr A. With P = I - Q,
every estimator takes tr(P A) from `EffectTraces`. For one row-standardised W the result
is Lee and Yu's (2010) orthogonal transformation, but it holds for any groups and any W.
With very many effects the trace is estimated from probes, the random vectors of
stochastic trace estimation.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import sparse, special

from .._base.thresholds import thresholds
from .._base.typing import Array, Matrix
from .._linalg.operator import Operator
from .._linalg.series import continued, shrinkage, terms_for
from .effects import Projection, leverage_in

# A rough series may cost this much: V's entries times the number of terms.
_ROUGH_ENTRIES = 40_000_000


Values = TypeVar("Values", float, Array)
# This combines the columns of V, or of a product AV, into fewer probes.
Mix = Callable[[Array], Array]


def probes_for(mass: float, n: int) -> int:
    """Return a number of probes that leaves about 0.01 standard errors in rho.

    `mass` is tr((V'V)^2), to which the variance of one probe is proportional.
    """
    return int(np.clip(2_000 * mass / n, 8, max(8, 20_000_000 // n)))


class EffectTraces:
    """This class gives tr(P A) as share * tr(A) + tr(V'AV), for a thin matrix V.

    V has n rows. If `probes` is not zero, V holds that many random combinations of the
    effects, and the equality holds only on average.
    """

    def __init__(self, v: Array, share: float = 0.0, probes: int = 0) -> None:
        self.v = v
        self.share = share
        self.probes = probes

    @classmethod
    def of(cls, projection: Projection, parts: Array) -> "EffectTraces":
        """Build V for any matrix A that links no two of the `parts`.

        `parts` labels the rows, for example by their period.
        """
        n = len(parts)
        share, main, mass = _main_columns(projection, parts)
        others = projection.rank - len(projection.sizes)
        count = probes_for(mass + others, n)
        most_columns = max(count, thresholds().exact_entries // n)
        rng = np.random.default_rng(0)

        def signs(size: int) -> Array:
            return rng.choice([-1.0, 1.0], (size, count)) / np.sqrt(count)

        probes_main = main.shape[1] > most_columns
        probes_others = projection.root is None or others > most_columns
        blocks = [main @ signs(main.shape[1]) if probes_main else main.toarray()]
        if projection.root is None:
            noise = projection.demeaned(signs(n))
            blocks.append(noise - projection(noise))
        elif others:
            root = projection.root @ signs(others) if probes_others else projection.root
            blocks.append(projection.demeaned(projection.rest @ root))
        return cls(np.hstack(blocks), share, count * (probes_main or probes_others))

    @property
    def is_empty(self) -> bool:
        """Return whether the projection removes nothing."""
        return not (self.share or self.v.size)

    @property
    def is_large(self) -> bool:
        """Return whether there are so many rows that fewer digits are computed."""
        return not thresholds().is_small(len(self.v))

    def kept(self, whole: Values, on_v: Values) -> Values:
        """Return tr(Q A), from `whole` = tr A and `on_v` = tr(V'AV)."""
        return (1 - self.share) * whole - on_v

    def traces(self, images: Sequence[Array]) -> Array:
        """Return tr(V'AV) for each matrix A, from the products AV."""
        return np.array([np.vdot(self.v, image) for image in images])

    def diagonal(self, image: Array) -> Array:
        """Return each row's contribution to tr(V'AV), from the product AV."""
        return np.einsum("ij,ij->i", self.v, image)

    def traces_twice(
        self,
        forms: Callable[[Array], Sequence[Array]],
        images: Sequence[Array],
        mix: Mix,
    ) -> Array:
        """Return the matrix of tr(V'A_j A_k V).

        `forms` multiplies by each A_j, and `images` holds each product A_k mix(V).
        """
        probes = mix(self.v)
        columns = [[np.vdot(probes, twice) for twice in forms(a)] for a in images]
        return np.array(columns).T

    def few_probes(self) -> Mix:
        """Return a function that combines V's columns into four probes.

        Four are enough for a standard error if n is large and V holds probes already.
        Otherwise the function changes nothing.
        """
        if not (self.probes and self.is_large):
            return _unmixed
        mix = np.random.default_rng(1).choice([-0.5, 0.5], (self.v.shape[1], 4))
        return lambda columns: columns @ mix

    def some_probes(self, count: int) -> Array:
        """Return `count` random combinations of V, or V if it has no more columns."""
        width = self.v.shape[1]
        if width <= count:
            return self.v
        mix = np.random.default_rng(0).choice([-1.0, 1.0], (width, count))
        return self.v @ mix / np.sqrt(count)


def _unmixed(columns: Array) -> Array:
    return columns


def _main_columns(projection: Projection, parts: Array) -> tuple[float, Matrix, float]:
    """Return the main factor's share of tr A, its columns of V, and tr((V'V)^2)."""
    codes = projection.codes
    sizes = projection.sizes
    n = len(parts)
    meetings = len(pd.unique(codes.astype(np.int64) * (parts.max() + 1) + parts))
    share = 0.0
    leverage = leverage_in(codes, projection.scale)
    columns = codes
    if meetings == n and parts.any():
        # No group has two rows in one part, as with unit effects in a panel. Only
        # P's diagonal then counts, and tr A itself covers most of that.
        share = float(leverage.min())
        columns = np.arange(n)
    values = np.sqrt(leverage - share)
    # Where a group's weights are equal, only rounding error is left.
    rows = np.flatnonzero(leverage > share * (1 + 1e-12))
    columns = pd.factorize(columns[rows])[0]
    mass = float(np.sum(np.bincount(columns, values[rows] ** 2) ** 2))
    if share or meetings == len(sizes):
        # Columns in different parts do not interact, so they can share one.
        part_of = np.zeros(columns.max(initial=-1) + 1, int)
        part_of[columns] = parts[rows]
        columns = pd.Series(part_of).groupby(part_of).cumcount().to_numpy()[columns]
    shape = (n, columns.max(initial=-1) + 1)
    return share, sparse.csr_array((values[rows], (rows, columns)), shape), mass


class EffectTraceSeries:
    """This class gives what the fixed effects add to log det(I - t W), for a number t.

    That is the integral of tr(V'GV) from zero to t, where G = W (I - t W)^-1. It comes
    from a power series in t or, near the edge of the stable range, from linear solves.
    """

    def __init__(self, w: Operator, effect_traces: EffectTraces) -> None:
        self.w = w
        self.effect_traces = effect_traces
        self.scale = w.spectrum.bound
        self._powers = w.power_traces(effect_traces.v, random=effect_traces.probes > 0)
        # The rough and the accurate series each keep their largest radius so far, with
        # its traces, so that a search sees no jump as it comes back.
        self._series: dict[bool, tuple[float, Array]] = {}
        # This holds the integral at each t where it took solves.
        self._integrals: dict[float, float] = {}

    def recentred(self, derivatives: Array, t: float, *, rough: bool = False) -> Array:
        """Correct the log-determinant and its two derivatives for the fixed effects.

        The slope is then -tr(Q G) in place of -tr G. A `rough` result only guides a
        search, and its cost is bounded for any t.
        """
        return self.effect_traces.kept(derivatives, -self._integral(t, rough))

    def undone(self, recentred: Array, t: float) -> Array:
        """Return the uncorrected values. This is the inverse of `recentred`."""
        return (recentred - self._integral(t)) / (1 - self.effect_traces.share)

    def _integral(self, t: float, rough: bool = False) -> Array:
        """Return the integral of tr(V'GV) up to t, and its two derivatives in t."""
        if not self.effect_traces.v.size:
            return np.zeros(3)
        if abs(t) * self.scale > 0.97 and not rough:
            return self._by_solves(t)
        return self._by_series(t, rough)

    def _traces(self, radius: float, rough: bool) -> Array:
        """Return tr(V'(W / scale)^k V) from k = 0, with the last ones extrapolated."""
        wanted = terms_for(radius, 1e-11 if thresholds().is_small(self.w.n) else 1e-6)
        measured = wanted
        if rough:
            affordable = max(10, _ROUGH_ENTRIES // self.effect_traces.v.size)
            measured = min(terms_for(radius, 1e-3), affordable)
        elif self.effect_traces.probes:
            # The probes' own noise is far greater than what this leaves.
            measured = terms_for(radius, 1e-4)
        traces = self._powers.up_to(measured)
        ratio = np.nan_to_num(min(shrinkage(traces), 1.0))
        return continued(traces, ratio, (wanted - measured) // 2)

    def _by_series(self, t: float, rough: bool = False) -> Array:
        x = t * self.scale
        if rough not in self._series or abs(x) > self._series[rough][0]:
            self._series[rough] = abs(x), self._traces(abs(x), rough)[1:]
        # Later terms than these are lost in rounding.
        traces = self._series[rough][1][: terms_for(abs(x), 1e-18)]
        k = np.arange(1, len(traces) + 1)
        powers = np.vander([x], len(traces), increasing=True)[0]
        value = x * (traces / k) @ powers
        slope = traces @ powers
        curvature = (traces * (k - 1))[1:] @ powers[:-1]
        return np.array([value, slope * self.scale, curvature * self.scale**2])

    def _by_solves(self, t: float) -> Array:
        effects = self.effect_traces
        self._integrals[t] = value = self._by_quadrature(t)
        solver = self.w.solver(t)
        once = solver.spill(effects.v)
        return np.array([value, *effects.traces([once, solver.spill(once)])])

    def _by_quadrature(self, t: float) -> float:
        """Integrate by Gauss's rule, from the nearest point whose integral is known.

        t must lie inside the stable range.
        """
        series_end = 0.9 * np.sign(t) / self.scale
        known = {series_end: self._by_series(series_end)[0], **self._integrals}
        # The integrand's poles lie outside (back, edge), so it has none in the logit.
        back = -np.sign(t) / self.scale
        width = t / max(self.w.spectral_radius(t), 0.5) - back
        end = special.logit((t - back) / width)
        points = list(known)
        logits = special.logit((np.array(points) - back) / width)
        start = np.nanargmin(np.abs(logits - end))
        half = (end - logits[start]) / 2
        # Each node costs a factorisation. This many leave an error near 1e-8.
        nodes = int(6 * abs(half) ** (1 / 3)) + 1
        value = known[points[start]]
        for node, weight in zip(*legendre.leggauss(nodes), strict=True):
            part = special.expit(end + half * (node - 1))
            spilled = self.w.solver(back + width * part).spill(self.effect_traces.v)
            trace = self.effect_traces.traces([spilled])[0]
            value += half * weight * width * part * (1 - part) * trace
        return float(value)
