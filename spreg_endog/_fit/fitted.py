"""The record of a fit: what went in, how it was fitted, and what came out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.coefficients import unique_names
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._inputs.formula.design import Design
from .._inputs.panel.panel_order import PanelOrder, panel_order
from .._inputs.prepare import Prepared
from .._inputs.weights.error_weights import links_every_pair


@dataclass(frozen=True)
class Method:
    """How a class fits data, and so how the tests and the bootstrap refit them."""

    title: str
    estimator: Callable[[Data], Estimate]
    # The likelihood with z exogenous, for the likelihood-ratio test. It takes `refit`.
    restricted: Callable[..., Estimate] | None = None
    # Whether the model says that W is built from z.
    w_from_z: bool = False


@dataclass(frozen=True)
class Fitted:
    """All that the tools after a fit need. `design` is the formula's, if any."""

    prepared: Prepared
    method: Method
    estimate: Estimate
    design: Design | None = None

    @property
    def data(self) -> Data:
        return self.prepared.data

    @property
    def names(self) -> list[str]:
        """The coefficients' names, made distinct."""
        return unique_names(self.estimate.blocks.names)

    @property
    def has_rho(self) -> bool:
        return self.estimate.betas[self.estimate.blocks.rho].size > 0

    @property
    def rho(self) -> float | Array | None:
        """One number, or one for each of several lag matrices."""
        values = self.estimate.betas[self.estimate.blocks.rho]
        if len(values) > 1:
            return values.copy()
        return self.estimate.rho if len(values) else None

    @property
    def has_lambda(self) -> bool:
        return self.estimate.betas[self.estimate.blocks.lam].size > 0

    @property
    def lag_coefficient(self) -> str:
        """What the coefficient on Wy is called."""
        return "psi" if self.estimate.psi_varies else "rho"

    @property
    def allows_unequal_variances(self) -> bool:
        return self.data.covariance.name in ("white", "cluster", "hac")

    @property
    def least_df(self) -> float | None:
        """Student's degrees of freedom for a statistic that has none of its own."""
        return None if self.estimate.df is None else float(self.estimate.df.min())

    @property
    def places(self) -> dict[str, int]:
        """Where each name that a user may write is among the coefficients."""
        places = {name: j for j, name in enumerate(self.names)}
        if isinstance(self.rho, float):
            places.setdefault("rho", self.estimate.blocks.rho.start)
        if self.has_lambda:
            places.setdefault("lam", self.estimate.blocks.lam.start)
        return places

    @property
    def uninformative_links(self) -> str:
        """Why W's links cannot test z's residual for dependence; empty if they can."""
        data, recipe = self.data, self.prepared.recipe
        if data.w_iv is data.w and recipe is not None and recipe.links_from_z:
            return "z chose W's links, so they say nothing."
        if links_every_pair(data.w_iv.sparse, self.prepared.units.ids):
            return "W links every pair, so its links say nothing."
        return ""

    @cached_property
    def is_stable(self) -> bool:
        """Whether the estimate has a reduced form."""
        return self.estimate.spillover(self.data).spectral_radius < 1

    @cached_property
    def panel(self) -> PanelOrder | None:
        """The rows' units and their order in time, if the data are a panel."""
        return panel_order(self.prepared.units.ids, self.data.w)

    @property
    def joint_with(self) -> Array:
        """The variables besides y whose density is in the likelihood."""
        if self.estimate.ml is not None and self.estimate.ml.joint:
            return self.data.z.values
        return np.empty((self.data.n, 0))

    @property
    def logll(self) -> float | None:
        return None if self.estimate.ml is None else self.estimate.ml.logll

    @property
    def n_params(self) -> int:
        """The coefficients, and the z equation's parameters in a joint likelihood."""
        count = len(self.estimate.betas)
        stage = self.estimate.stage
        if self.logll is None or stage is None or not self.joint_with.size:
            return count
        n_z = self.data.z.k
        variances = n_z * (n_z + 1) // 2
        kappas = n_z if self.data.z_lag else 0
        return count + stage.table.betas.size + variances + kappas
