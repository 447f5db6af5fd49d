"""This module holds `Data`, the checked arrays of one model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from .._base.typing import Array, Matrix
from .._covariance.form_correction import FormCorrection
from .._covariance.kinds import Covariance, ResidualSum
from .._covariance.quadratic import AbsorbedForms, QuadraticForms
from .._linalg.basis import RANK_TOLERANCE, orthonormal
from .._linalg.mixture import Mixture
from .._linalg.operator import Operator
from .._linalg.row_scale import UNSCALED, RowScale
from .._projection.effect_traces import EffectTraces, EffectTraceSeries
from .._projection.effects import NoProjection, Projection
from .columns import Columns, Regimes, join
from .common_factors import CommonFactors, WithFactors
from .panel import Absorbed, Past
from .z_terms import ZTerms


@dataclass(frozen=True)
class Data:
    """This class holds one model's variables and weights, on its n fitted rows.

    The structural equation is

        y = rho W y + regressors beta + fixed effects + u.

    `x` is exogenous and has no constant. `z` is endogenous, and holds yend for the
    GS2SLS estimators. `q` holds the instruments for z. Q, below, is the projection that
    removes the fixed effects, and a "place" is a column's position. Everything that is
    derived from the fields is computed when it is first used.

    Observation weights are applied here and nowhere else. With D the `scale`, `y` and
    the columns of both equations are multiplied by D, and each matrix is D W D^-1. An
    estimator then sees an unweighted model. Only the variables `x`, `z`, `q` and
    `intercept` stay in the user's units, since splines, ranks and psi are functions of
    those values. `split`, `lags` and `scaled` turn them into columns of the equations.
    `unscaled` is the whole model in the user's units, for impacts and predictions.
    """

    y: Array
    x: Columns
    z: Columns
    q: Columns
    w: Operator
    # The weights that lag the instruments: W itself, unless that is endogenous.
    w_iv: Operator
    m: Operator
    name_y: str
    constant: bool
    slx_lags: int
    z_in_x: bool
    covariance: Covariance
    # Whether the error, and z's residual, depend on their own lag by m.
    error_lag: bool
    z_lag: bool
    absorbed: Absorbed | None = None
    past: Past | None = None
    # The rows that lack a time lag or a formula's lag(). Each has an effect of its own.
    set_aside: Array | None = None
    regimes: Regimes | None = None
    # Which columns of x have lags among the regressors; by default all that vary.
    slx_vars: Array | None = None
    # The lag matrices after `w`, and the names of all in their coefficients.
    further_w: tuple[Operator, ...] = ()
    w_names: tuple[str, ...] = ("W",)
    z_terms: ZTerms = field(default_factory=ZTerms)
    # The columns of z that have lags among the regressors.
    slx_z: tuple[int, ...] = ()
    # The observation weights as given, and their name if they have one.
    weights: Array | None = None
    name_weights: str = ""
    # `scaled_by` sets these. y is kept, as dividing by the scale would round it.
    scale: RowScale = UNSCALED
    unscaled_y: Array | None = None

    def scaled_by(self, scale: RowScale) -> "Data":
        """Return these unscaled data with their rows multiplied by `scale`.

        Any fixed effects must have been built with the same scale.
        """
        return self._in_scale(scale, self.y) if scale else self

    @property
    def unscaled(self) -> "Data":
        """Return the model in the user's units. Its effects are still weighted."""
        return self._unscaled if self.scale else self

    @cached_property
    def _unscaled(self) -> "Data":
        assert self.unscaled_y is not None
        return self._in_scale(UNSCALED, self.unscaled_y)

    def _in_scale(self, scale: RowScale, y: Array) -> "Data":
        # Matrices that are one object must stay one, since the estimators ask that.
        new = {w: w.unscaled.scaled(scale) for w in {*self.ws, self.w_iv, self.m}}
        return replace(
            self,
            y=scale(y),
            w=new[self.w],
            w_iv=new[self.w_iv],
            m=new[self.m],
            further_w=tuple(new[w] for w in self.further_w),
            past=self.past and replace(self.past, scale=scale),
            scale=scale,
            unscaled_y=y,
        )

    def scaled(self, variables: Columns) -> Columns:
        """Return variables in the user's units with their rows scaled, as `y` is."""
        if not self.scale:
            return variables
        return Columns(self.scale(variables.values), variables.names)

    @property
    def n(self) -> int:
        """Count the rows."""
        return len(self.y)

    @property
    def in_use(self) -> Array:
        """Mark the rows whose equations are fitted, in a mask of shape (n,).

        The others lack their time lags and are set aside. They serve only as neighbours
        and as the next period's lags, and should count in no statistic.
        """
        return np.ones(self.n, bool) if self.set_aside is None else ~self.set_aside

    @property
    def ws(self) -> tuple[Operator, ...]:
        """Return all the lag matrices, starting with `w`."""
        return (self.w, *self.further_w)

    @cached_property
    def mixture(self) -> Mixture:
        """Return the unscaled lag matrices as a `Mixture`, which forms their sums."""
        return Mixture(self.unscaled.ws)

    @cached_property
    def periods(self) -> list[Mixture]:
        """Return each period's unscaled lag matrices; none without time lags."""
        return [
            Mixture([Operator(w.sparse[rows][:, rows]) for w in self.unscaled.ws])
            for rows in (self.past.periods if self.past else ())
        ]

    @property
    def projection(self) -> Projection | NoProjection:
        """Return Q, which is the identity if there are no fixed effects."""
        return NoProjection() if self.absorbed is None else self.absorbed.full

    def df(self, used: int = 0) -> int:
        """Count the degrees of freedom left by the effects and `used` columns."""
        return self.n - used - self.projection.rank

    def variance(self, residuals: Array) -> Array:
        """Return e'e / df(0), for one column of residuals or for several.

        As in spreg, the divisor does not count the coefficients.
        """
        return residuals.T @ residuals / self.df()

    def covariance_of(self, sources: Sequence[ResidualSum]) -> Array:
        """Return the covariance of weighted sums of residuals.

        It is of the model's kind: classical, White, clustered or HAC.
        """
        return self.covariance(sources, self.df())

    @cached_property
    def intercept(self) -> Columns:
        """Return the column of ones, or no column if the model has none."""
        count = int(self.constant)
        return Columns(np.ones((self.n, count)), ("CONSTANT",) * count)

    @cached_property
    def exogenous(self) -> Columns:
        """Return the constant, x, the spatial lags of x, and the time lags."""
        lags = self.x.take(self.lagged).every_lag(self.w.unscaled, self.slx_lags)
        columns = self.split(join([self.intercept, self.x, *lags]))
        return columns if self.past is None else join([columns, self.time_lags])

    @property
    def lagged(self) -> Array:
        """Mark the columns of x that `slx_lags` lags."""
        return self.x.varies if self.slx_vars is None else self.slx_vars

    @cached_property
    def can_be_lagged(self) -> Array:
        """Mark the columns of x whose spatial lag would add something to the model.

        A lag adds nothing if the fixed effects and the regressors other than such lags
        span it. Under a row-standardised W, that is so for trends and year dummies.
        """
        others = replace(self, slx_lags=0, slx_z=()).regressors
        lags = self.within(self.split(self.x.every_lag(self.w.unscaled, 1)[0]).values)
        new = orthonormal(self.within(others.values)).residual(lags)
        adds = np.linalg.norm(new, axis=0) > RANK_TOLERANCE * np.linalg.norm(
            lags, axis=0
        )
        return self.x.varies & adds.reshape(self.n_regimes, self.x.k).any(axis=0)

    @property
    def n_regimes(self) -> int:
        """Count the regimes. A model without any has one."""
        return 1 if self.regimes is None else len(self.regimes.levels)

    @property
    def regime_codes(self) -> Array:
        """Return each row's regime, which is 0 in a model without regimes."""
        return np.zeros(self.n, int) if self.regimes is None else self.regimes.codes

    def split(self, variables: Columns) -> Columns:
        """Return variables in the user's units, scaled and split by any regimes."""
        columns = self.scaled(variables)
        return columns if self.regimes is None else self.regimes.split(columns)

    @property
    def included(self) -> Columns:
        """Return the z equation's regressors other than q.

        They are the constant and x, and the time lags if time_lag="system".
        """
        columns = self.split(join([self.intercept, self.x]))
        return join([columns, self.time_lags]) if self.n_time_lagged_z else columns

    @property
    def excluded(self) -> Columns:
        """Return q, the excluded instruments, split by regime."""
        return self.split(self.q)

    @property
    def n_time_lagged_z(self) -> int:
        """Count the z that have time lags: all in a system, and else none."""
        return self.z.k if self.past is not None and self.past.system else 0

    @cached_property
    def time_lags(self) -> Columns:
        """Return last period's y, each Wy and, in a system, each z."""
        if self.past is None:
            return Columns(np.empty((self.n, 0)), ())
        z = self.scaled(self.z.take(slice(self.n_time_lagged_z)))
        values = self.past.shift(np.column_stack([self.y, self.wy.values, z.values]))
        names = [f"L_{self.name_y}", *(f"L{name}" for name in self.wy.names)]
        names += [f"L_{name}" for name in z.names]
        return Columns(values + self.scale(self.past.initial), tuple(names))

    @property
    def time_places_of_z(self) -> slice:
        """Return the places of the time lags in the z equation.

        The slice is empty unless time_lag="system".
        """
        start = (self.intercept.k + self.x.k) * self.n_regimes
        return slice(start, start + (self.time_lags.k if self.n_time_lagged_z else 0))

    @property
    def lags_meet_effects(self) -> bool:
        """Say whether removing the effects makes the time lags endogenous."""
        return self.past is not None and self.absorbed is not None

    @property
    def time_places(self) -> slice:
        """Return the places of the time lags among the regressors."""
        return slice(self.exogenous.k - self.time_lags.k, self.exogenous.k)

    @cached_property
    def regressors(self) -> Columns:
        """Return every regressor of the structural equation except Wy.

        Their order is `exogenous`, z, `wz` and `z_columns`.
        """
        parts = [self.exogenous]
        if self.z_in_x:
            parts.append(self.split(self.z))
        if self.slx_z:
            parts.append(self.wz)
        if self.z_terms.k:
            parts.append(self.z_columns)
        return join(parts) if len(parts) > 1 else self.exogenous

    @cached_property
    def wz(self) -> Columns:
        """Return the spatial lags of z that are regressors, split by regime."""
        z = self.z.take(np.array(self.slx_z, int))
        lags = z.every_lag(self.w.unscaled, self.slx_lags if z.k else 0)
        return self.split(join([z.take(slice(0)), *lags]))

    @property
    def linear_z(self) -> Array:
        """Mark the columns of z that are regressors, or whose lags are."""
        return np.isin(np.arange(self.z.k), self.slx_z) | self.z_in_x

    @cached_property
    def z_columns(self) -> Columns:
        """Return z's spline terms and x times z, which all regimes share."""
        return self.scaled(self.z_terms.columns(self.x.values, self.z.values))

    @property
    def z_term_places(self) -> slice:
        """Return the places of `z_columns` among the regressors."""
        return slice(self.regressors.k - self.z_terms.k, self.regressors.k)

    @cached_property
    def regressor_slopes(self) -> list[dict[int, Array]]:
        """Return the regressors' derivatives in each z that has a time lag.

        Each dict maps a regressor's place to its derivative, of shape (n,).
        """
        out = []
        for j in range(self.n_time_lagged_z):
            terms = self.z_terms.derivatives(self.x.values, self.z.values, self.x.k + j)
            slopes = {self.z_term_places.start + at: v for at, v in terms.items()}
            for regime in range(self.n_regimes if self.z_in_x else 0):
                place = self.exogenous.k + regime * self.z.k + j
                slopes[place] = 1.0 * (self.regime_codes == regime)
            out.append(slopes)
        return out

    @property
    def uses_z(self) -> bool:
        """Say whether any regressor is made from z."""
        return self.z_in_x or self.z_terms.k > 0 or bool(self.slx_z)

    @cached_property
    def is_endogenous(self) -> Array:
        """Mark the regressors made from z, and lags of x by an endogenous W."""
        mask = np.arange(self.regressors.k) >= self.exogenous.k
        if self.w_iv is not self.w:
            lag_places = self.effects()[1][:, :, 1:]
            mask[lag_places[lag_places >= 0]] = True
        return mask

    @property
    def exogenous_regressors(self) -> Columns:
        """Return the regressors that are their own instruments."""
        return self.exogenous.take(~self.is_endogenous[: self.exogenous.k])

    @cached_property
    def wy(self) -> Columns:
        """Return the spatial lag of y by each matrix."""
        values = np.array([w.lag(self.y) for w in self.ws]).T
        return Columns(values, tuple(f"{w}_{self.name_y}" for w in self.w_names))

    def require_lag_to_differ(self) -> None:
        """Refuse effects that leave Wy a multiple of y: Manski's reflection problem."""
        if self.absorbed is None:
            return
        y, *lags = self.within(np.column_stack([self.y, self.wy.values])).T
        for name, lag in zip(self.wy.names, lags, strict=True):
            if (y @ lag) ** 2 > (1 - 1e-12) * (y @ y) * (lag @ lag) > 0:
                raise ValueError(
                    f"Net of the effects, {name} is a multiple of {self.name_y}, so "
                    "rho is not identified. That happens when each unit is linked "
                    "alike to all of its absorbed group, and the groups have one "
                    "size. It needs other links or effects, or sizes that differ."
                )

    def filter(self, lam: float, v: Array) -> Array:
        """Return Q (I - lambda M) v. The effects are removed after the filter."""
        return self.within(v - lam * self.m.lag(v) if lam else v)

    def within(self, v: Array) -> Array:
        """Return Q v, for a vector or for the columns of a matrix."""
        return self.projection(v) if self.scale else self.projection.unscaled(v)

    def net_of_effects(self, v: Array) -> Array:
        """Return v less its fixed effects, but not less their lags by M.

        Unlike Q v, the result may be filtered by M afterwards.
        """
        if self.absorbed is None:
            return v
        return self.absorbed.own(v) if self.scale else self.absorbed.own.unscaled(v)

    def project(self, columns: Columns) -> Columns:
        """Return Q times these columns, with their names."""
        return Columns(self.within(columns.values), columns.names)

    @cached_property
    def parts(self) -> Array:
        """Number the sets of rows that no weights link, such as the periods."""
        links = sum(abs(each.sparse) for each in {*self.ws, self.w_iv, self.m})
        return np.asarray(csgraph.connected_components(links, directed=False)[1])

    @cached_property
    def effect_traces(self) -> EffectTraces:
        """Return what computes tr((I - Q) A) for an A made from the weights."""
        if self.absorbed is None:
            return EffectTraces(np.empty((self.n, 0)))
        return self.absorbed.effect_traces(self.parts)

    @cached_property
    def dynamic_effect_traces(self) -> EffectTraces:
        """Return `effect_traces` for an A that also links different periods."""
        assert self.absorbed is not None
        return self.absorbed.effect_traces(np.zeros(self.n, int))

    @cached_property
    def coarse_probes(self) -> Array:
        """Return a few probes of `dynamic_effect_traces`, as columns.

        A probe is a random vector v of stochastic trace estimation, which takes the
        mean of v'Av. These few suffice to guide a search, and to estimate a variance.
        """
        # A system, or robust scores, send them through the process far more often.
        few_passes = not (self.n_time_lagged_z or self.covariance.robust)
        is_cheap = few_passes and not self.dynamic_effect_traces.is_large
        entries = 500_000 if is_cheap else 50_000
        if self.dynamic_effect_traces.v.size <= entries:
            return self.dynamic_effect_traces.v
        least = 1 if self.n > entries else 2
        return self.dynamic_effect_traces.some_probes(
            int(np.clip(entries // self.n, least, 16))
        )

    @property
    def logdet_effect_traces(self) -> EffectTraces:
        """Return the traces that correct log-determinants for the effects.

        A model with time lags has another correction, and gets an empty one here.
        """
        return EffectTraces(np.empty((self.n, 0))) if self.past else self.effect_traces

    def effect_trace_series(self, w: Operator) -> EffectTraceSeries:
        """Return the effects' correction to log|I - t W|, as a function of t."""
        return EffectTraceSeries(w, self.logdet_effect_traces)

    @property
    def common(self) -> CommonFactors | None:
        """Return the unobserved common factors that Q removes, or None."""
        return self.absorbed.common if isinstance(self.absorbed, WithFactors) else None

    @cached_property
    def needs_predetermined(self) -> bool:
        """Say whether there are time lags and effects that last over time.

        Unit effects are the usual case. The time lags are then only predetermined.
        """
        if self.past is None or self.absorbed is None:
            return False
        return any(map(self.past.outlasts_periods, self.absorbed.own.factors))

    @property
    def instrumented_lags(self) -> slice:
        """Return the places of the time lags that need instruments, if any."""
        return self.time_places if self.needs_predetermined else slice(0, 0)

    def as_instruments(self, columns: Columns) -> Columns:
        """Return the columns net of the effects, as valid instruments.

        With time lags and unit effects, demeaning would put each row's future into its
        time lags. So only the strictly exogenous x and q are then demeaned, and the
        columns come as forward orthogonal deviations.
        """
        if self.past is None or not self.needs_predetermined:
            return self.project(columns)
        strict = [self.included.take(slice(self.time_places_of_z.start)), self.excluded]
        if not self.n_time_lagged_z:
            # W then does not depend on earlier y, so the lags of x are exogenous too.
            strict += self.lags(self.x, self.slx_lags + 1)
        names = tuple(f"forward_{name}" for name in columns.names)
        forward = Columns(self.past.forward(self.within(columns.values)), names)
        return self.project(join([*strict, forward]))

    def forms(
        self,
        matrices: list[Matrix],
        *,
        hollow: bool,
        traces_on_effects: Array | None = None,
    ) -> QuadraticForms:
        """Return the quadratic moments e'Ae of these matrices A.

        With fixed effects they are recentred, so that their mean stays zero.
        """
        if self.absorbed is None:
            return QuadraticForms(matrices, hollow=hollow)
        return AbsorbedForms(
            matrices,
            self.absorbed.full,
            self.effect_traces,
            hollow=hollow,
            traces_on_effects=traces_on_effects,
        )

    def form_correction(self, kind: Covariance, *, exact: bool) -> FormCorrection:
        """Return the correction that makes a likelihood's scores robust.

        It removes from each quadratic form the pairs of rows that this kind of
        covariance allows to be correlated.
        """
        absorbed = self.absorbed
        return FormCorrection(
            kind,
            self.n,
            self.projection,
            [] if absorbed is None else absorbed.own.factors,
            only_factors=absorbed is None or absorbed.full is absorbed.own,
            exact=exact,
            parts=None if absorbed is None else self.parts,
            row_scale=self.scale,
        )

    def x_lags(self, orders: int) -> list[Columns]:
        """Return the lags of x that are instruments, with an entry for each order.

        For each column they start after the last lag that is a regressor.
        """
        if len(self.lags_instruments_by) > 1:
            lagged = self.x.take(self.lagged).lags(self.w_iv.unscaled, self.slx_lags)
            return self.lags(join([self.x, *lagged]), orders)
        if self.slx_vars is None:
            return self.lags(self.x, self.slx_lags + orders)[self.slx_lags :]
        beyond = self.lags(self.x.take(self.lagged), self.slx_lags + orders)
        rest = self.lags(self.x.take(~self.lagged), orders)
        return [join(pair) for pair in zip(beyond[self.slx_lags :], rest, strict=True)]

    @property
    def lags_instruments_by(self) -> dict[str, Operator]:
        """Return the exogenous matrices that lag the instruments, by name."""
        if self.w_iv is self.w:
            return dict(zip(self.w_names, self.ws, strict=True))
        return {"Wiv": self.w_iv}

    def products(self, columns: Columns, orders: int) -> list[Columns]:
        """Return the columns times each product of the exogenous matrices.

        Entry p - 1 holds every product of p matrices, for p up to `orders`.
        """
        matrices = self.lags_instruments_by
        if len(matrices) == 1:
            ((letter, w),) = matrices.items()
            return columns.lags(w, orders, letter)
        out = []
        for _ in range(orders):
            columns = join(columns.lags(w, 1, name)[0] for name, w in matrices.items())
            out.append(columns)
        return out

    def lags(self, variables: Columns, orders: int) -> list[Columns]:
        """Return `products` of variables in the user's units, scaled and split."""
        return [self.split(lag) for lag in self.unscaled.products(variables, orders)]

    def effects(self) -> tuple[tuple[str, ...], Array]:
        """Return the variables that have impacts, and their coefficients' places.

        The variables are the constant, x, and each z that is a regressor or has lags
        among them. The places have the shape (regimes, variables, 1 + slx_lags), by the
        order of the spatial lag, and are -1 where there is no such coefficient.
        """
        own = self.intercept.k + self.x.k
        z = self.z.take(self.linear_z).names
        places = np.full((self.n_regimes, own + len(z), 1 + self.slx_lags), -1)

        def by_regime(start: int, stop: int) -> Array:
            return np.arange(start, stop).reshape(self.n_regimes, -1)

        def place_lags(variables: Array, of_lags: Array) -> None:
            shape = (self.n_regimes, self.slx_lags, len(variables))
            places[:, variables, 1:] = of_lags.reshape(shape).swapaxes(1, 2)

        of_x = by_regime(0, self.time_places.start)
        places[:, :own, 0] = of_x[:, :own]
        place_lags(self.intercept.k + np.flatnonzero(self.lagged), of_x[:, own:])
        first_wz = self.z_term_places.start - self.wz.k
        if self.z_in_x:
            places[:, own:, 0] = by_regime(self.exogenous.k, first_wz)
        lagged_z = np.searchsorted(np.flatnonzero(self.linear_z), self.slx_z)
        place_lags(own + lagged_z, by_regime(first_wz, self.z_term_places.start))
        return self.intercept.names + self.x.names + z, places

    def require_rows(self, coefficients: int) -> None:
        """Refuse a model whose coefficients leave no degrees of freedom."""
        if self.df(coefficients) <= 0:
            raise ValueError(
                f"The model has {coefficients} coefficients but only {self.df()} "
                f"observations{' beyond its effects' * bool(self.absorbed)}. Drop some "
                "columns (each category counts as one)."
            )

    def require_variation(
        self, columns: Columns, remedy: str = "Drop the variable or the effect."
    ) -> None:
        """Refuse a variable, in the user's units, that the effects leave nothing of."""
        if self.absorbed is None:
            return
        is_absorbed = np.asarray(~self.unscaled.within(columns.values).any(axis=0))
        if is_absorbed.any():
            effects = " and ".join(str(levels.name) for levels in self.absorbed.levels)
            raise ValueError(
                f"The effects of {effects} absorb "
                f"{list(columns.take(is_absorbed).names)}: nothing varies within their "
                f"groups. {remedy}"
            )
