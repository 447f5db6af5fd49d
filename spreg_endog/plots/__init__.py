"""This package draws fitted models. It needs matplotlib, from the ``plot`` extra.

Each function draws on `ax`, or on a new figure, and returns the axes. A fit that is
unstable, not converged or not identified is marked as such.
"""

from ._curves import factors, impact_path, psi, z_curve
from ._estimates import anderson_rubin, coefficients, rivals, selection
from ._maps import impacts_map, psi_map, scenario_map
from ._residuals import moran_scatter, residual_clusters

__all__ = [
    "anderson_rubin",
    "coefficients",
    "factors",
    "impact_path",
    "impacts_map",
    "moran_scatter",
    "psi",
    "psi_map",
    "residual_clusters",
    "rivals",
    "scenario_map",
    "selection",
    "z_curve",
]
