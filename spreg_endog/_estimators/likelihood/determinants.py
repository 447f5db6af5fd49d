"""This module supplies the likelihood's log-determinants, more accurately as needed.

Each starts as a rough approximation, and none is ever changed in place. At a peak, its
method `refined` says whether it is accurate enough, and returns the one to use next.
With fixed effects each is "recentred": its derivative is -tr(Q A) instead of -tr A,
which gives the score a mean of zero.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..._base.typing import Array
from ..._data.data import Data
from ..._linalg.logdet import Determinant, LogDeterminant, RoughSeries
from ..._linalg.traces import Accuracy
from ..._projection.effect_traces import EffectTraceSeries
from ..estimate import NestedRefit
from ..spillover import Spillover


@dataclass(frozen=True)
class ClimbEnd:
    """This is where a climb ended, for judging a log-determinant's accuracy there."""

    spillover: Spillover
    # The log-likelihood's Hessian in theta, with the other parameters at their best.
    hessian: Array
    std_err: Array
    converged: bool
    # The number of log-determinants that share the allowed error.
    sharing: int


class OfW(ABC):
    """This is log det S as a function of theta. Each subclass has its own method."""

    # Whether the score is the gradient of a likelihood, and whether the values are
    # close enough to its integral to judge a step by.
    is_likelihood = True
    judges_steps = True

    @property
    def accuracy(self) -> Accuracy:
        """Return the number of probes used, and the bound on their error."""
        return Accuracy()

    @property
    def effort(self) -> tuple[float, int]:
        """Return the tolerance that a climb can attain, and its limit on steps."""
        return 1e-7, 20

    @abstractmethod
    def __call__(self, spillover: Spillover) -> Determinant | None:
        """Return the value and derivatives at this S, or None if they are unknown."""

    def refined(self, peak: ClimbEnd) -> tuple["OfW", bool]:
        """Return the log-determinant to use next, and whether this peak is final."""
        return self, True

    def completed(self, spillover: Spillover, found: Determinant) -> Determinant:
        """Return `found` with accurate second derivatives in place of rough ones."""
        return found

    def confirmed(self, spillover: Spillover) -> tuple["OfW", bool]:
        """Return the log-determinant to use next, and whether it is accurate here.

        A profile likelihood asks this, of the value relative to that at the peak.
        """
        return self, True

    def informed(self, refit: NestedRefit) -> "OfW":
        """Return a log-determinant that reuses what the first fit has measured."""
        return self

    def plain(self, spillover: Spillover, found: Determinant) -> Determinant | None:
        """Return `found` without the correction for fixed effects, if that is cheap."""
        return None


@dataclass(frozen=True)
class Known(OfW):
    """This holds log det S at one theta, for evaluating the likelihood only there."""

    determinant: Determinant

    def __call__(self, spillover: Spillover) -> Determinant:
        return self.determinant


# This is log det S where y has no spatial lag, so that S is the identity.
NO_LAG = Known(Determinant(0.0, np.zeros(0), np.zeros((0, 0))))


@dataclass(frozen=True)
class OneCoefficient:
    """This is log det(I - t W) with two derivatives, recentred for the fixed effects.

    Its methods pass on to the `plain` log-determinant, and mean what those of `OfW` do.
    """

    plain: LogDeterminant
    effects: EffectTraceSeries

    def __call__(self, t: float) -> Array | None:
        derivatives = self.plain(t)
        return None if derivatives is None else self.recentred(derivatives, t)

    def recentred(self, derivatives: Array, t: float) -> Array:
        """Correct the `plain` value and derivatives at t for the fixed effects."""
        return self.effects.recentred(derivatives, t, rough=not self.plain.rounds)

    def anchored(self, t: float, known: Array | None) -> "OneCoefficient":
        """Return a copy that is accurate at t, from any `known` values there."""
        if known is not None:
            known = self.effects.undone(known, t)
        return replace(self, plain=self.plain.anchored(t, known))

    def informed(self, t: float, known: Array, refit: NestedRefit) -> "OneCoefficient":
        plain = replace(self.plain, accuracy=refit.fitted.accuracy, slack=refit.slack)
        return replace(self, plain=plain).anchored(t, known)

    def refined(
        self, t: float, std_err: float, sharing: int
    ) -> tuple["OneCoefficient", bool]:
        plain, is_final = self.plain.refined(t, std_err, sharing)
        return replace(self, plain=plain), is_final

    def confirmed(self, t: float) -> tuple["OneCoefficient", bool]:
        plain, is_final = self.plain.confirmed(t)
        return replace(self, plain=plain), is_final


@dataclass(frozen=True)
class OneRho(OfW):
    """This is log det S for S = I - rho W."""

    term: OneCoefficient

    @classmethod
    def near(cls, data: Data, rho: float, mode: str) -> "OneRho":
        """Return a rough log-determinant, from a series long enough for this rho."""
        plain = LogDeterminant(RoughSeries(data.w, rho), mode)
        return cls(OneCoefficient(plain, data.effect_trace_series(data.w)))

    @property
    def accuracy(self) -> Accuracy:
        return self.term.plain.accuracy

    @property
    def effort(self) -> tuple[float, int]:
        return (1e-6, 60) if self.term.plain.always_exact else (1e-7, 20)

    def __call__(self, spillover: Spillover) -> Determinant | None:
        derivatives = self.term(float(spillover.theta[0]))
        return None if derivatives is None else Determinant.scalar(derivatives)

    def refined(self, peak: ClimbEnd) -> tuple[OfW, bool]:
        rho = float(peak.spillover.theta[0])
        term, is_final = self.term.refined(rho, peak.std_err[0], peak.sharing)
        return OneRho(term), is_final

    def confirmed(self, spillover: Spillover) -> tuple[OfW, bool]:
        term, is_final = self.term.confirmed(float(spillover.theta[0]))
        return OneRho(term), is_final

    def informed(self, refit: NestedRefit) -> OfW:
        known = refit.fitted.determinant
        assert known is not None
        rho = float(refit.fitted.maxima[0].theta[0])
        return OneRho(self.term.informed(rho, known.derivatives, refit))

    def plain(self, spillover: Spillover, found: Determinant) -> Determinant | None:
        if self.term.effects.effect_traces.is_empty:
            return found
        if self.term.plain.always_exact:
            return None
        derivatives = self.term.plain(float(spillover.theta[0]))
        return None if derivatives is None else Determinant.scalar(derivatives)


@dataclass(frozen=True)
class Filters:
    """These are log det(I - lambda M) and each log det(I - kappa M), if there are any.

    The methods apply those of `OneCoefficient` to each term.
    """

    terms: tuple[OneCoefficient, ...]

    @classmethod
    def rough(cls, data: Data, count: int, mode: str) -> "Filters":
        """Return `count` rough log-determinants, which share one series."""
        if not count:
            return cls(())
        plain = LogDeterminant(RoughSeries(data.m, 0.85 / data.m.spectrum.bound), mode)
        return cls((OneCoefficient(plain, data.effect_trace_series(data.m)),) * count)

    @property
    def tolerance(self) -> float:
        """Return the finest tolerance that a search can attain with these terms.

        Derivatives that are differences of exact log-determinants have few digits.
        """
        return 1e-6 if any(term.plain.always_exact for term in self.terms) else 0.0

    def __call__(self, values: Array) -> Array | None:
        """Return each term's value and two derivatives as a row, or else None."""
        rows = []
        for term, t in zip(self.terms, values.tolist(), strict=True):
            derivatives = term.plain(t)
            if derivatives is None:
                return None
            rows.append((term, derivatives, t))
        # Recentring may be costly, so it waits until all the values are in range.
        return np.reshape(
            [term.recentred(plain, t) for term, plain, t in rows], (-1, 3)
        )

    def anchored(self, values: Array, known: Array) -> "Filters":
        places = zip(self.terms, values, known, strict=True)
        return Filters(tuple(term.anchored(t, row) for term, t, row in places))

    def informed(self, refit: NestedRefit) -> "Filters":
        peak = refit.fitted.maxima[0]
        places = zip(self.terms, peak.filters, peak.logdets, strict=True)
        return Filters(tuple(term.informed(t, row, refit) for term, t, row in places))

    def refined(
        self, values: Array, std_err: Array, sharing: int
    ) -> tuple["Filters", bool]:
        places = zip(self.terms, values, std_err, strict=True)
        return _together([term.refined(t, se, sharing) for term, t, se in places])

    def confirmed(self, values: Array) -> tuple["Filters", bool]:
        places = zip(self.terms, values, strict=True)
        return _together([term.confirmed(t) for term, t in places])


def _together(answers: list[tuple[OneCoefficient, bool]]) -> tuple[Filters, bool]:
    """Combine the terms' answers. The whole is final only if every term is."""
    terms = tuple(term for term, _ in answers)
    return Filters(terms), all(is_final for _, is_final in answers)


@dataclass(frozen=True)
class LogDeterminants:
    """These are all the log-determinants of one likelihood."""

    of_w: OfW
    filters: Filters

    @property
    def accuracy(self) -> Accuracy:
        """Return the accuracy of all the probes together."""
        of_filters = (term.plain.accuracy for term in self.filters.terms)
        return sum(of_filters, self.of_w.accuracy)

    @property
    def effort(self) -> tuple[float, int]:
        """Return the tolerance that a climb can attain, and its limit on steps."""
        tolerance, steps = self.of_w.effort
        if self.filters.tolerance > tolerance:
            return self.filters.tolerance, max(steps, 60)
        return tolerance, steps

    def informed(self, refit: NestedRefit) -> "LogDeterminants":
        """Return the log-determinants corrected at the first fit's peak."""
        return LogDeterminants(self.of_w.informed(refit), self.filters.informed(refit))

    def confirmed(
        self, spillover: Spillover, filters: Array
    ) -> tuple["LogDeterminants", bool]:
        """Return the next log-determinants, and whether they are accurate here."""
        of_w, w_holds = self.of_w.confirmed(spillover)
        of_filters, filters_hold = self.filters.confirmed(filters)
        return LogDeterminants(of_w, of_filters), w_holds and filters_hold


def recentred(
    plain: Determinant, spillover: Spillover, *, with_cross: bool = True
) -> Determinant:
    """Correct log det S and its derivatives for the fixed effects, for any S.

    The traces tr(D_p S^-1) become tr(Q D_p S^-1). In general these are the derivatives
    of no function. The value is their integral from Phi = 0 by the trapezium rule,
    which is enough to rank peaks. Without `with_cross`, the second derivatives, which
    cost most, are left as they are.
    """
    effects = spillover.data.effect_traces
    solver = spillover.solver(rough=effects.is_large)

    def forms(v: Array) -> list[Array]:
        return spillover.slopes(solver.solve(v))

    solved = solver.solve(effects.v)
    on_effects = effects.diagonal(spillover.w.lag(solved))
    at_zero = effects.diagonal(spillover.w.lag(effects.v))
    integral = float(np.sum((at_zero + on_effects) / 2 * spillover.psi))
    diagonal = None
    if plain.diagonal is None:
        traces = effects.kept(plain.traces, effects.traces(spillover.slopes(solved)))
    else:
        diagonal = effects.kept(plain.diagonal, on_effects)
        traces = diagonal @ spillover.jacobian
    cross = plain.cross
    if with_cross:
        mix = effects.few_probes()
        twice = effects.traces_twice(forms, spillover.slopes(mix(solved)), mix)
        cross = effects.kept(cross, (twice + twice.T) / 2)
    value = effects.kept(plain.value, -integral)
    return Determinant(value, traces, cross, diagonal, plain.diagonal_slopes)
