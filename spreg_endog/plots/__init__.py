"""Plots of fitted models. They need matplotlib: install the ``plot`` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from ._estimates import anderson_rubin, coefficients, psi, selection
from ._maps import impacts_map, psi_map, scenario_map
from ._panels import factors, impact_path
from ._residuals import moran_scatter, residual_clusters
from ._rivals import rivals, z_curve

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
