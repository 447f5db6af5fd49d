"""This module estimates log det S and the diagonals of W^s S^-1 without factors.

It uses stochastic trace estimation. For a probe v, which is a vector of random signs,
the mean of v * (A v) is the diagonal of A (Hutchinson 1990). The diagonals of W's low
powers are known exactly, so those powers serve as control variates. A v is regressed on
their products with v, and only the far smaller residual is left to chance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import special

from .._base.typing import Array
from ..exceptions import SizeLimitError
from .cost import Cost
from .operator import Diagonals, Operator
from .products import WIDE, for_probing, inner, laid_out, product
from .series import MOST_TERMS, Sum, sum_series, terms_for
from .traces import CONFIDENCE, SEED, TOLERANCE, Accuracy, ProbingLoop, signs

_WIDE_ENTRIES = 1_600_000


def regress(image: Array, controls: Sequence[Array]) -> Array:
    """Return the least squares coefficients of an array on arrays of the same shape."""
    gram = np.array([[inner(a, b) for b in (*controls, image)] for a in controls])
    scale = np.sqrt(gram.diagonal()).clip(1e-300)
    square = gram[:, :-1] / scale / scale[:, None]
    return np.linalg.lstsq(square, gram[:, -1] / scale, 1e-10)[0] / scale


def _less(image: Array, mix: Array, controls: Sequence[Array]) -> Array:
    """Return the image less the control variates, each weighted by its `mix`."""
    out = image.copy("K")
    for weight, control in zip(mix, controls, strict=True):
        out -= weight * control
    return out


class Tally:
    """This class accumulates the estimate of one matrix's diagonal over probes.

    The control variates are other matrices, whose diagonals are `known`. Their
    coefficients are fitted on the first block of probes.
    """

    def __init__(self, known: Sequence[float | Array]) -> None:
        self.known, self.count, self.mix = known, 0, np.empty(0)
        self.sums: float | Array = 0.0
        self.squares: float | Array = 0.0

    def add(self, v: Array, image: Array, controls: Sequence[Array]) -> None:
        """Add n x k probes v, given `image` = A v and each control's product with v."""
        controls = controls[: len(self.known)]
        if not self.count:
            self.mix = regress(image, controls)
        residual = _less(image, self.mix, controls)
        self.sums += np.einsum("ij,ij->i", v, residual)
        self.squares += np.einsum("ij,ij->i", residual, residual)
        self.count += v.shape[1]

    def diagonal(self) -> Array:
        """Return the estimate of the diagonal, of length n."""
        exact = sum(c * each for c, each in zip(self.mix, self.known, strict=True))
        return np.asarray(self.sums / self.count + exact)

    def noise(self, weights: Array) -> Array:
        """Return a bound on the standard deviation of weights @ diagonal.

        `weights` is m x n, or m x 1 if each of the m sums weights all units alike.
        """
        squares = np.sum(self.squares, keepdims=True) if weights.shape[1] == 1 else None
        total = weights**2 @ (self.squares if squares is None else squares)
        return np.sqrt(2 * total) / self.count


@dataclass(frozen=True)
class Block:
    """This record holds n x k probes v, and the costly products of matrices with them.

    B is as in `Probes`, and `terms` is the number of terms that its series took.
    """

    v: Array
    # These are the first few W B^k v, and -log(I - B) v if that is wanted.
    lags: list[Array]
    logarithm: Array
    # These are G v and, if slopes are wanted, S^-1 diag(axis) G v for each axis.
    spilled: Array
    twice: list[Array]
    terms: int


class Probes:
    """This class estimates the diagonals of W^s S^-1 at one psi, for s up to `powers`.

    It also estimates their slopes as psi moves along the columns of the n x p `axes`
    and, with `logdet`, the log-determinant. The control variates are W's powers up to
    `order`. S is written (1 + shift)(I - B), and S^-1 comes from the power series in B.

    Each unit's own value is noisy. Only weighted sums over the units are accurate.
    """

    def __init__(
        self,
        w: Operator,
        psi: float | Array,
        axes: Array,
        powers: int,
        logdet: bool,
        order: int,
    ) -> None:
        self.w, self.psi, self.axes, self.order = w, psi, axes, order
        # S = (1 + shift)(I - B). With a shift, B's series holds for any stable rho < 0.
        self.shift = max(-float(np.mean(psi)), 0.0) * w.spectrum.bound / 2
        self.column = np.reshape(psi, (-1, 1)) / (1 + self.shift)
        self.stay = self.shift / (1 + self.shift)
        low: list[float | Array] = [
            0.0,
            *w.low_diagonals(psi / (1 + self.shift), order),
        ]
        known = [
            sum(comb(k, j) * self.stay ** (k - j) * low[j] for j in range(k + 1))
            for k in range(order)
        ]
        self.log = Tally([1.0, *(psi * d for d in known)]) if logdet else None
        self.values = [Tally([1.0, *known])]
        self.values += [
            Tally([1.0, *known, *w.low_diagonals(1.0, 2)]) for _ in range(1, powers)
        ]
        self.slopes = [
            [Tally([w.reciprocal @ axis, 1.0, *known]) for _ in range(powers)]
            for axis in axes.T
        ]
        self.rng, self.terms = np.random.default_rng(SEED), 0
        # Controls up to the fourth power would leave this share of the variance.
        self.gain = 1.0
        # The noise may move a result by this many standard errors.
        self.bound = 0.0

    @property
    def count(self) -> int:
        """Count the probes so far."""
        return self.values[0].count

    @property
    def sloped(self) -> int:
        """Count the probes that have also been used for the slopes."""
        return self.slopes[0][0].count if self.slopes else 0

    def _solve(self, v: Array, accuracy: float, lags: list[Array] | None) -> Sum | None:
        """Sum the series of (I - B)^-1 v, and put the first few W B^k v in `lags`."""
        w, v = for_probing(self.w.matrix, v)
        column = self.column.astype(v.dtype)

        def step(u: Array) -> Array:
            image = product(w, u)
            if lags is not None and len(lags) < (self.order if self.count else 4):
                lags.append(image.copy("K"))
            image *= column
            if self.stay:
                image += self.stay * u
            return image

        return sum_series(step, v, accuracy, lags is not None and bool(self.log))

    def solved(self, count: int, slopes: bool) -> Block | None:
        """Return a block of `count` new probes, or None if a series diverges."""
        lags = list[Array]()
        v = laid_out(signs(self.rng, self.w.n, count))
        found = self._solve(v, 1e-3 / np.sqrt(self.w.n), lags)
        if found is None:
            return None
        spilled = self.w.lag(found.inverse) / (1 + self.shift)
        twice = []
        for axis in self.axes.T if slopes else ():
            again = self._solve(axis[:, None] * spilled, 1e-3, None)
            if again is None:
                return None
            twice.append(again.inverse / (1 + self.shift))
        return Block(v, lags, found.logarithm, spilled, twice, found.terms)

    def add(self, block: Block) -> None:
        """Add a block of probes to every estimate."""
        w, v, lags, image = self.w, block.v, block.lags, block.spilled
        self.terms, controls = block.terms, [v, *lags[: self.order]]
        if not self.count and self.order < 4:
            few, more = (
                np.linalg.norm(_less(image, regress(image, some), some))
                for some in (controls, [v, *lags])
            )
            self.gain = float(more / few) ** 2 if few else 1.0
        if self.log is not None:
            scaled = [np.reshape(self.psi, (-1, 1)) * lag for lag in controls[1:]]
            self.log.add(v, block.logarithm, [v, *scaled])
        self.values[0].add(v, image, controls)
        for tally in self.values[1:]:
            image = w.lag(image)
            tally.add(v, image, [*controls, w.lag(lags[0])])
        for axis, tallies, image in zip(
            self.axes.T, self.slopes, block.twice, strict=False
        ):
            first = w.lag(axis[:, None] * lags[0])
            for tally in tallies:
                tally.add(v, image := w.lag(image), [first, *controls])

    def diagonals(self) -> Diagonals:
        """Return the estimated diagonals and their slopes."""
        values = np.column_stack([tally.diagonal() for tally in self.values])
        slopes = np.empty((*values.shape, len(self.slopes)))
        for j, tallies in enumerate(self.slopes):
            for s, tally in enumerate(tallies):
                slopes[:, s, j] = tally.diagonal()
        return Diagonals(values, slopes)

    def logdet(self) -> tuple[float, float]:
        """Return the estimate of log det S, and a bound on its standard deviation."""
        assert self.log is not None
        value = self.w.n * np.log1p(self.shift) - self.log.diagonal().sum()
        return float(value), float(self.log.noise(np.ones((1, 1)))[0])

    @property
    def accuracy(self) -> Accuracy:
        """Return the number of probes, their bound, and the log-determinant's noise."""
        return Accuracy(self.count, self.bound, self.logdet()[1])

    def noise(self, loadings: Array, tallies: list[Tally] | None = None) -> Array:
        """Return a bound on the standard deviation of each result.

        A result is a weighted sum of the diagonals. `loadings` holds those weights, and
        its shape is results by units (or 1) by powers.
        """
        pairs = enumerate(tallies or self.values)
        return np.sum([tally.noise(loadings[..., s]) for s, tally in pairs], axis=0)

    def needed(self, loadings: Array) -> tuple[float, float]:
        """Return the numbers of probes that the results and their slopes need.

        It also sets `bound`. The first number is zero if the results are accurate
        enough.
        """
        noise = float(self.noise(loadings).max(initial=0.0))
        # Very few probes say little about their own noise, so Student's t applies.
        bound = max(CONFIDENCE, special.stdtrit(self.count, 0.9875)) * noise
        wanted = self.count * (CONFIDENCE * noise / TOLERANCE) ** 2
        # A standard error is held to half the tolerance: one per cent.
        each = [self.noise(loadings, tallies).max(initial=0) for tallies in self.slopes]
        slopes = 2 * CONFIDENCE * float(max(each, default=0.0))
        self.bound = max(bound, slopes)
        wanted = max(wanted, self.count + 1) if bound > TOLERANCE else 0
        return wanted, self.sloped * (slopes / TOLERANCE) ** 2


def unit_moves(jacobian: Array, vm: Array) -> tuple[Array, Array]:
    """Return uncorrelated moves of psi, each of one standard error.

    `jacobian` is n x p, with the derivatives of psi in parameters whose covariance is
    `vm`. The result is the n x p moves and a p x p matrix T, with moves @ T = jacobian.
    """
    scale = np.sqrt(np.mean(jacobian**2, axis=0)).clip(1e-300)
    square = np.nan_to_num(vm * np.outer(scale, scale), nan=0.0, posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh(square)
    # Where the data say nothing of a direction, a typical size stands in.
    values = np.where(values > 0, values, 1 / len(jacobian))
    axes = jacobian / scale @ vectors * np.sqrt(values)
    return axes, (vectors / np.sqrt(values)).T * scale


@dataclass(frozen=True)
class _Plan:
    """This record gives the next block of probes, and the predicted times."""

    count: int
    with_slopes: bool
    # These are the times of one probe without slopes, and of all the needed probes.
    seconds_each: float = 0.0
    seconds_in_all: float = 0.0

    @classmethod
    def after(cls, probes: Probes, loadings: Array, width: int) -> "_Plan":
        """Plan a block of `width` probes, or a wider one if very many are missing."""
        w = probes.w
        for_values, for_slopes = probes.needed(loadings)
        wide = int(min(_WIDE_ENTRIES // w.n, 64, for_values - probes.count + 1))
        is_wide = wide >= max(WIDE, 2 * width) and not w.is_dense
        # Wide blocks are multiplied in single precision, which takes half the time.
        each = (probes.terms + 4 * len(probes.values)) * w.cost.lag / (1 + is_wide)
        solves = max(for_values, for_slopes) + for_slopes * len(probes.slopes)
        with_slopes = for_slopes > probes.sloped
        return cls(wide if is_wide else width, with_slopes, each, solves * each)


def probe(
    w: Operator,
    psi: float | Array,
    axes: Array,
    loadings: Callable[[Probes], Array],
    mode: str,
    work: float,
    *,
    powers: int = 1,
    logdet: bool = False,
) -> Probes | None:
    """Return enough probes for some results, or None if the exact path is better.

    `loadings` gives the weights on the diagonals that make each result, in units of its
    standard error. `mode` is "auto", "exact" or "approx". `work` is the cost of the
    exact path, in eliminations. The other arguments are those of `Probes`.
    """
    # Observation weights change no diagonal, but would add to the probes' noise.
    w, cost, sides = w.unscaled, w.cost, axes.shape[1]

    def exact(seconds: float) -> bool:
        return mode == "exact" or (mode == "auto" and cost.exact_beats(seconds, work))

    radius = np.abs(psi).max() * w.spectrum.bound
    terms = min(terms_for(radius, 1e-2 / np.sqrt(w.n)), MOST_TERMS)
    if exact((4 + sides) * terms * cost.lag):
        return None
    # Blocks of probes are faster only while they fit in the cache.
    width = int(np.clip(200_000 // w.n, 1, 64))
    # Exact diagonals of higher order pay at once where they cost only a few probes.
    order = max(k for k in (2, 3, 4) if cost.low_diagonals(k) <= 3 * terms * cost.lag)
    order = order if width == 1 else 2
    probes = Probes(w, psi, axes, powers, logdet, order)
    plan = _Plan(width, with_slopes=True)
    loop = ProbingLoop()
    while loop.continues():
        block = probes.solved(plan.count, plan.with_slopes)
        if block is None:
            require_exact_path(cost, mode)
            return None
        probes.add(block)
        if not loop.count:
            # The first probes settle the results' standard errors well enough.
            weights = loadings(probes)
        plan = _Plan.after(probes, weights, width)
        if not loop.count and probes.bound > TOLERANCE:
            fourth = cost.low_diagonals(4)
            again = fourth + (2 + sides) * plan.seconds_each
            again += plan.seconds_in_all * probes.gain
            if order < 4 and again < plan.seconds_in_all and fourth < cost.time_limit:
                if exact(again):
                    return None
                # The same block is used again, with exact diagonals of higher order.
                rng = probes.rng
                probes = Probes(w, psi, axes, powers, logdet, 4)
                probes.rng = rng
                probes.add(block)
                plan = _Plan.after(probes, weights, width)
            if probes.bound > TOLERANCE and exact(plan.seconds_in_all):
                return None
        # Even "approx" gives way where it needs many more probes than there are rows.
        if loop.count > 30 * w.n and cost.can_factor:
            return None
        loop.record(block.v.shape[1], probes.bound)
        loop.limit_time(cost, plan.seconds_each * (1 + plan.with_slopes * sides))
        del block
    # Where nothing else can be done, the caller reports the bound that was reached.
    if not loop.is_accurate and mode == "auto" and cost.can_factor:
        return None
    return probes


def require_exact_path(cost: Cost, mode: str) -> None:
    """Raise `SizeLimitError` unless exact factors may replace a series that failed."""
    if mode == "auto" and cost.can_factor:
        return
    raise SizeLimitError(
        "The spatial coefficient is too near the edge of its range for a power series. "
        + (
            "Ask for 'exact' or 'auto' in the place of 'approx'."
            if cost.can_factor
            else "These weights are too densely linked to factorise instead. Use an IV "
            "estimator: GM_Endog_W, or Copula_SAR(method='iv')."
        )
    )
