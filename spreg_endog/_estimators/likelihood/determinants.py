"""The log-determinants of a likelihood: rough at first, and refined where it peaks.

Each is immutable. Asked whether a peak stands, it answers and returns the one to
search with next. With fixed effects each is recentred, so that its slope is
-tr(Q A) in the place of -tr A.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..._base.typing import Array
from ..._data.data import Data
from ..._linalg.logdet import Determinant, LogDeterminant, RoughSeries
from ..._linalg.traces import Accuracy
from ..._projection.effect_traces import EffectTraceSeries
from ..estimate import Refit
from ..spillover import Spillover


@dataclass(frozen=True)
class Reached:
    """Where a climb ended: what a log-determinant needs to judge itself there."""

    spillover: Spillover
    # The log-likelihood's Hessian in theta, with the other parameters at their best.
    hessian: Array
    std_err: Array
    converged: bool
    # How many log-determinants share the allowance for approximation.
    sharing: int


class OfW(ABC):
    """log det S as a function of theta."""

    # Whether the score is the gradient of a likelihood, and whether the values are
    # close enough to its integral to judge a step by.
    is_likelihood = True
    judges_steps = True

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy()

    @property
    def effort(self) -> tuple[float, int]:
        """The tolerance that a climb can reach, and the steps that it may take."""
        return 1e-7, 20

    @abstractmethod
    def __call__(self, spillover: Spillover) -> Determinant | None:
        """None where it is undefined, or beyond this approximation's reach."""

    def refined(self, peak: Reached) -> tuple["OfW", bool]:
        """One to search with next, and whether the peak stands as it is."""
        return self, True

    def completed(self, spillover: Spillover, found: Determinant) -> Determinant:
        """With any second derivatives that the search did without."""
        return found

    def confirmed(self, spillover: Spillover) -> tuple["OfW", bool]:
        """As `refined`, for the value here relative to that at the peak."""
        return self, True

    def informed(self, refit: Refit) -> "OfW":
        """With whatever it can use of what the first fit has measured."""
        return self

    def plain(self, spillover: Spillover, found: Determinant) -> Determinant | None:
        """What it `found` here, less the effects' part, if that costs nothing."""
        return None


@dataclass(frozen=True)
class Known(OfW):
    """For evaluating the likelihood at the one theta where this was measured."""

    determinant: Determinant

    def __call__(self, spillover: Spillover) -> Determinant:
        return self.determinant


@dataclass(frozen=True)
class OneCoefficient:
    """log det(I - t W) with its two derivatives, recentred for the effects."""

    plain: LogDeterminant
    effects: EffectTraceSeries

    def __call__(self, t: float) -> Array | None:
        derivatives = self.plain(t)
        if derivatives is None:
            return None
        return self.effects.recentred(derivatives, t, rough=not self.plain.rounds)

    def anchored(self, t: float, known: Array | None) -> "OneCoefficient":
        if known is not None:
            known = self.effects.undone(known, t)
        return replace(self, plain=self.plain.anchored(t, known))

    def informed(self, t: float, known: Array, refit: Refit) -> "OneCoefficient":
        plain = replace(self.plain, accuracy=refit.fitted.accuracy, slack=refit.slack)
        return replace(self, plain=plain).anchored(t, known)

    def refined(
        self, t: float, std_err: float, sharing: int
    ) -> tuple["OneCoefficient", bool]:
        plain, stands = self.plain.refined(t, std_err, sharing)
        return replace(self, plain=plain), stands

    def confirmed(self, t: float) -> tuple["OneCoefficient", bool]:
        plain, stands = self.plain.confirmed(t)
        return replace(self, plain=plain), stands


@dataclass(frozen=True)
class OneRho(OfW):
    """For S = I - rho W."""

    term: OneCoefficient

    @classmethod
    def near(cls, data: Data, rho: float, mode: str) -> "OneRho":
        """Rough, with a series that reaches as far as rho."""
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

    def refined(self, peak: Reached) -> tuple[OfW, bool]:
        rho = float(peak.spillover.theta[0])
        term, stands = self.term.refined(rho, peak.std_err[0], peak.sharing)
        return OneRho(term), stands

    def confirmed(self, spillover: Spillover) -> tuple[OfW, bool]:
        term, stands = self.term.confirmed(float(spillover.theta[0]))
        return OneRho(term), stands

    def informed(self, refit: Refit) -> OfW:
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
    """log det(I - lambda M) and each log det(I - kappa M), of those the model has."""

    terms: tuple[OneCoefficient, ...]

    @classmethod
    def rough(cls, data: Data, count: int, mode: str) -> "Filters":
        if not count:
            return cls(())
        plain = LogDeterminant(RoughSeries(data.m, 0.85 / data.m.spectrum.bound), mode)
        return cls((OneCoefficient(plain, data.effect_trace_series(data.m)),) * count)

    @property
    def tolerance(self) -> float:
        """Differences of exact log-determinants are not smooth to more digits."""
        return 1e-6 if any(term.plain.always_exact for term in self.terms) else 0.0

    def __call__(self, values: Array) -> Array | None:
        """Each one's value and two derivatives, as rows."""
        rows = []
        for term, value in zip(self.terms, values, strict=True):
            rows.append(term(float(value)))
            if rows[-1] is None:
                return None
        return np.reshape(np.array(rows), (-1, 3))

    def anchored(self, values: Array, known: Array) -> "Filters":
        places = zip(self.terms, values, known, strict=True)
        return Filters(tuple(term.anchored(t, row) for term, t, row in places))

    def informed(self, refit: Refit) -> "Filters":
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
    terms = tuple(term for term, _ in answers)
    return Filters(terms), all(stands for _, stands in answers)


@dataclass(frozen=True)
class LogDeterminants:
    """All of a likelihood's."""

    of_w: OfW
    filters: Filters

    @property
    def accuracy(self) -> Accuracy:
        of_filters = (term.plain.accuracy for term in self.filters.terms)
        return sum(of_filters, self.of_w.accuracy)

    @property
    def effort(self) -> tuple[float, int]:
        tolerance, steps = self.of_w.effort
        if self.filters.tolerance > tolerance:
            return self.filters.tolerance, max(steps, 60)
        return tolerance, steps

    def informed(self, refit: Refit) -> "LogDeterminants":
        """Anchored where the first fit peaked, which is often near enough."""
        return LogDeterminants(self.of_w.informed(refit), self.filters.informed(refit))

    def confirmed(
        self, spillover: Spillover, filters: Array
    ) -> tuple["LogDeterminants", bool]:
        """Ones to go on with, and whether their values here can be relied on."""
        of_w, w_holds = self.of_w.confirmed(spillover)
        of_filters, filters_hold = self.filters.confirmed(filters)
        return LogDeterminants(of_w, of_filters), w_holds and filters_hold


def recentred(
    plain: Determinant, spillover: Spillover, *, with_cross: bool = True
) -> Determinant:
    """tr(Q D_p S^-1) and its slopes, from the same without Q, for any S.

    In general these are no function's derivatives. The value is their integral from
    Phi = 0, by the trapezium rule, which is enough to rank peaks. Without `with_cross`
    the second derivatives, which cost most, stay as they are.
    """
    span = spillover.data.effect_traces
    solver = spillover.solver(rough=span.is_large)

    def forms(v: Array) -> list[Array]:
        return spillover.slopes(solver.solve(v))

    solved = solver.solve(span.v)
    on_effects = span.diagonal(spillover.w.lag(solved))
    at_zero = span.diagonal(spillover.w.lag(span.v))
    integral = float(np.sum((at_zero + on_effects) / 2 * spillover.psi))
    diagonal = None
    if plain.diagonal is None:
        traces = span.kept(plain.traces, span.traces(spillover.slopes(solved)))
    else:
        diagonal = span.kept(plain.diagonal, on_effects)
        traces = diagonal @ spillover.jacobian
    cross = plain.cross
    if with_cross:
        mix = span.few_probes()
        twice = span.traces_twice(forms, spillover.slopes(mix(solved)), mix)
        cross = span.kept(cross, (twice + twice.T) / 2)
    value = span.kept(plain.value, -integral)
    return Determinant(value, traces, cross, diagonal, plain.diagonal_slopes)
