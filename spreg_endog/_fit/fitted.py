"""This module fits a specification, and defines the record of that fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from .._base.coefficients import unique_names
from .._base.notes import Note, warn
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.factor_iteration import fit_given_factors, with_factors
from .._estimators.process import persistence
from .._inputs.formula.design import FormulaDesign
from .._inputs.panel.factor_grid import check_factors, read_count, read_grid
from .._inputs.panel.timeline import Timeline
from .._inputs.prepare import Prepared
from .._inputs.rows.selection import Selection
from .._inputs.weights.error_weights import links_every_pair
from ..exceptions import LabelWarning, SizeLimitError
from .exogenous_z import without_z
from .family import Family, Method
from .specification import Specification

# A spatial coefficient is on the edge if its spectral radius is at least this.
EDGE = 0.999
Result = TypeVar("Result")


class _OutOfMemoryError(SizeLimitError, MemoryError):
    """The fit needs more memory than there is. A caller may catch either base class."""


@dataclass(frozen=True)
class Fitted:
    """This is the record of a fit: what went in, how it was fitted, what came out.

    `specification` has all the user's rows, and is what a refit changes. `complete` has
    the rows that remain once any are dropped. The other fields belong to `complete`.
    """

    specification: Specification
    complete: Specification
    prepared: Prepared
    method: Method
    estimate: Estimate

    @classmethod
    def of(cls, specification: Specification) -> "Fitted":
        """Check a specification and estimate it. Every fit and refit comes here."""
        complete = specification.complete()
        prepared, method = complete.read()
        n_factors = read_count(specification.arguments.get("factors", 0))
        try:
            if n_factors != 0:
                prepared, method = _with_factors(prepared, method, n_factors)
            estimate = method.estimator(prepared.data)
        except MemoryError as error:
            raise _OutOfMemoryError(
                "The fit ran out of memory. For many dummies, use absorb. "
                "GM_Endog_W(method='g2siv') needs the least."
            ) from error
        whole = specification.copied(prepared)
        kept = whole
        if complete is not specification:
            # What was cut is a copy already, and the rest is shared with the whole.
            given, cut = specification.arguments, complete.arguments
            own = {name: cut[name] for name in cut if cut[name] is not given[name]}
            kept = replace(complete, arguments={**whole.arguments, **own})
        return cls(whole, kept, prepared, method, estimate)

    def changed(self, **changes: Any) -> Specification:
        """Return the specification with other options, weights or formula, or no z.

        A new `formula` may come with the `context` of its functions and constants.
        """
        text, context = changes.pop("formula", None), changes.pop("context", None)
        drops_z = "z" in changes and changes["z"] is None
        later = {}
        if drops_z:
            del changes["z"]
            # The model keeps its terms in z. A new one is asked of the model without z,
            # which refuses it as the constructor does.
            given = self.specification.arguments
            new = [k for k in ("z_in_x", "z_spline", "z_slopes") if not given.get(k)]
            new += [] if self.data.uses_z else ["slx_vars"]
            later = {name: changes.pop(name) for name in new if name in changes}
        if text is None:
            changed = self.specification.changed(changes)
        else:
            changed = self.specification.with_formula(text, context or {}, changes)
        if drops_z:
            return without_z(changed, self.data.z.names).changed(later)
        return changed

    def refit(self, **changes: Any) -> "Fitted":
        """Fit the changed specification."""
        return Fitted.of(self.changed(**changes))

    def once(self, compute: Callable[["Fitted"], Result]) -> Result:
        """Return ``compute(self)``, which is computed only the first time."""
        if compute not in self._computed:
            self._computed[compute] = compute(self)
        return cast(Result, self._computed[compute])

    @cached_property
    def _computed(self) -> dict[Callable[["Fitted"], Any], Any]:
        return {}

    @property
    def family(self) -> Family:
        """Return the record of what the model's class can do."""
        return self.specification.family

    @property
    def design(self) -> FormulaDesign | None:
        """Return the terms of the formula, or None for a model without one."""
        formula = self.complete.formula
        return None if formula is None else formula.design

    @property
    def selection(self) -> Selection | None:
        """Return which of the user's rows remain. It is None if none can go."""
        return self.complete.selection

    @property
    def notes(self) -> list[Note]:
        """Return the warnings about the model's input."""
        notes, fit = [*self.complete.notes, *self.prepared.notes], self.estimate
        if self.selection is not None:
            places = fit.blocks.places(fit.blocks.psi, fit.blocks.lam)
            variances = np.abs(fit.vm.diagonal()[places]).clip(1e-300)
            notes += self.selection.notes(fit.betas[places] / np.sqrt(variances))
        return list(dict.fromkeys(notes))

    @property
    def data(self) -> Data:
        """Return the checked arrays that were fitted."""
        return self.prepared.data

    @cached_property
    def unscaled(self) -> "Fitted":
        """Return the fit in the user's units, without any scaling by `weights`."""
        data = self.data
        if not data.scale:
            return self
        prepared = replace(self.prepared, data=data.unscaled)
        estimate = self.estimate.unscaled(data.scale)
        return replace(self, prepared=prepared, estimate=estimate)

    @property
    def names(self) -> list[str]:
        """Return the names of the coefficients, made distinct."""
        return unique_names(self.estimate.blocks.names)

    @property
    def has_rho(self) -> bool:
        """Tell whether the model has a spatial lag of y."""
        return self.estimate.betas[self.estimate.blocks.rho].size > 0

    @property
    def rho(self) -> float | Array | None:
        """Return rho: a number, an array for several lag matrices, or None."""
        values = self.estimate.betas[self.estimate.blocks.rho]
        if len(values) > 1:
            return values.copy()
        return self.estimate.rho if len(values) else None

    @property
    def has_lambda(self) -> bool:
        """Tell whether the model has a spatial error coefficient."""
        return self.estimate.betas[self.estimate.blocks.lam].size > 0

    @property
    def is_dynamic(self) -> bool:
        """Tell whether the model has a long run: time lags, or a regressor's lag()."""
        design = self.design
        if self.data.past is not None or design is None:
            return self.data.past is not None
        roles = design.fitted.keys() - {"y", "q"}
        return any(v in design.lags for r in roles for v in design.fitted[r].dtypes)

    @property
    def outcome_lags(self) -> dict[str, int | None]:
        """Return the formula's `lags_of_outcome`, under their coefficients' names."""
        if self.design is None or not self.design.lags:
            return {}
        given, role = self.complete.arguments, self.prepared.z_role
        labels = [*given["x"], *(given[role] if role in self.design.parts else ())]
        names = dict(
            zip(labels, self.prepared.name_x + self.data.z.names, strict=False)
        )
        return {names.get(v, v): k for v, k in self.design.lags_of_outcome.items()}

    @property
    def kappa(self) -> Array:
        """Return the spatial coefficient of each z's residual; empty without any."""
        stage = self.estimate.stage
        if stage is None or stage.table.kappa is None:
            return np.empty(0)
        return stage.table.kappa

    @property
    def lag_coefficient(self) -> str:
        """Return what the coefficient on Wy is called in messages."""
        return "psi" if self.estimate.psi_varies else "rho"

    @property
    def least_df(self) -> float | None:
        """Return Student's degrees of freedom for a statistic without its own."""
        return None if self.estimate.df is None else float(self.estimate.df.min())

    @property
    def places(self) -> dict[str, int]:
        """Map each name that a user may write to its place among the coefficients."""
        places = {name: j for j, name in enumerate(self.names)}
        blocks, spatial = self.estimate.blocks, {}
        if isinstance(self.rho, float):
            spatial["rho"] = blocks.rho.start
        if self.has_lambda:
            spatial["lam"] = blocks.lam.start
        for name, place in spatial.items():
            if places.setdefault(name, place) != place:
                text = (
                    f"{name!r} means the regressor of that name here. The spatial "
                    f"coefficient is {self.names[place]!r}."
                )
                warn([(LabelWarning, text)])
        return places

    @property
    def uninformative_links(self) -> str:
        """Return why W's links cannot test z for dependence, or "" if they can."""
        data, recipe = self.data, self.prepared.recipe
        if data.w_iv is data.w and recipe is not None and recipe.links_from_z:
            return "z chose W's links, so they say nothing."
        if links_every_pair(data.w_iv.sparse, self.prepared.units.ids):
            return "W links every pair, so its links say nothing."
        return ""

    @cached_property
    def spectral_radius(self) -> float:
        """Return the spectral radius of diag(psi) W, or a bound that is below one."""
        return self.estimate.spillover(self.data).spectral_radius

    @property
    def is_stable(self) -> bool:
        """Tell whether the estimate has a reduced form."""
        return self.spectral_radius < 1

    @cached_property
    def persistence(self) -> float:
        """Return the largest share of a shock that survives a period; 0 if static."""
        return 0.0 if self.data.past is None else persistence(self.data, self.estimate)

    @cached_property
    def fault(self) -> str:
        """Return why the numbers of this fit cannot be trusted, or "" if it is sound.

        The reason is "not converged", "unstable" or "not identified". Whatever shows a
        fit shows this too, and no verdict counts a fit that has a fault.
        """
        data, fit = self.data, self.estimate
        if not fit.converged:
            return "not converged"
        filters = [data.m.spectral_radius(value) for value in (fit.lam, *self.kappa)]
        if not all(radius < EDGE for radius in (self.spectral_radius, *filters)):
            return "unstable"
        # With several lag matrices, the persistence is only an upper bound.
        if not data.further_w and not self.persistence < 1:
            return "unstable"
        return "" if (fit.vm.diagonal() >= 0).all() else "not identified"

    @cached_property
    def panel(self) -> Timeline | None:
        """Return the timeline on which the diagnostics compare a unit's periods.

        Each period follows the one before it here, even across a gap in the calendar.
        The result is None unless some unit has two such periods in a row.
        """
        timeline = self.prepared.timeline
        if timeline is not None and not timeline.continues[1:].all():
            ids = pd.MultiIndex.from_arrays(
                [timeline.unit, timeline.period], names=timeline.ids.names
            )
            timeline = Timeline(ids)
        return timeline if timeline is not None and len(timeline.followers) else None

    @property
    def joint_with(self) -> Array:
        """Return the variables besides y whose density is in the likelihood, n by h."""
        if self.estimate.ml is not None and self.estimate.ml.joint:
            return self.data.z.values
        return np.empty((self.data.n, 0))

    @property
    def logll(self) -> float | None:
        """Return the log likelihood, or None if the estimate maximises none."""
        return None if self.estimate.ml is None else self.estimate.ml.logll

    @property
    def n_params(self) -> int:
        """Count the coefficients, and in a joint likelihood those of z's equation."""
        count = len(self.estimate.betas)
        stage = self.estimate.stage
        if self.logll is None or stage is None or not self.joint_with.size:
            return count
        n_z = self.data.z.k
        variances = n_z * (n_z + 1) // 2
        return count + stage.table.betas.size + variances + len(self.kappa)


def _with_factors(
    prepared: Prepared, method: Method, count: int | None
) -> tuple[Prepared, Method]:
    """Estimate `count` common factors and remove them. None chooses their number."""
    assert prepared.timeline is not None
    grid = read_grid(prepared.timeline)
    check_factors(prepared.data, grid, count)
    data = with_factors(prepared.data, method.estimator, grid, count)
    estimator = partial(fit_given_factors, method.estimator)
    return replace(prepared, data=data), replace(method, estimator=estimator)
