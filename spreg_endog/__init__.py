"""This package fits spatial models with endogenous weights and regressors.

The classes follow spreg: the constructor fits and adds the constant, rho is the
coefficient on Wy, and lambda is the error parameter.
"""

from . import datasets, dgp, exceptions, plots
from ._estimators.first_stage import FirstStage
from ._hypotheses.wald import HypothesisTest
from ._impacts.scenario_table import Scenario
from ._inputs.panel.block_weights import panel_weights
from ._inputs.weights.economic import economic_weights, normalize_weights
from ._intervals.bootstrap import BootstrapResult
from ._intervals.confidence_set import ConfidenceSet
from ._models.copula_sar import Copula_SAR
from ._models.gm_endog_w import GM_Endog_W
from ._models.gs2sls_het import GS2SLS_Het
from ._models.gs2sls_many_iv import GS2SLS_ManyIV
from ._models.methods.saving import load
from ._models.ml_ehsar import ML_EHSAR
from ._models.ml_endog_w import ML_Endog_W
from ._models.results import SpatialResults
from ._report.comparison.compare import Comparison, compare
from ._report.rivals_table import Rivals
from ._report.tables.export import Table
from .dgp._monte_carlo import MonteCarloResult, monte_carlo
from .exceptions import (
    AlignmentWarning,
    ApproximationWarning,
    BootstrapWarning,
    ConstantWarning,
    ConvergenceWarning,
    CostWarning,
    FewClustersWarning,
    FixedEffectsWarning,
    FormulaWarning,
    IdentificationWarning,
    IslandWarning,
    KernelWarning,
    LabelWarning,
    ManyInstrumentsWarning,
    SavedModelWarning,
    SizeLimitError,
    SpecificationWarning,
    SpregEndogWarning,
    StabilityWarning,
    TiesWarning,
    WeakInstrumentWarning,
)

__version__ = "0.3.0"

__all__ = [
    "ML_EHSAR",
    "AlignmentWarning",
    "ApproximationWarning",
    "BootstrapResult",
    "BootstrapWarning",
    "Comparison",
    "ConfidenceSet",
    "ConstantWarning",
    "ConvergenceWarning",
    "Copula_SAR",
    "CostWarning",
    "FewClustersWarning",
    "FirstStage",
    "FixedEffectsWarning",
    "FormulaWarning",
    "GM_Endog_W",
    "GS2SLS_Het",
    "GS2SLS_ManyIV",
    "HypothesisTest",
    "IdentificationWarning",
    "IslandWarning",
    "KernelWarning",
    "LabelWarning",
    "ML_Endog_W",
    "ManyInstrumentsWarning",
    "MonteCarloResult",
    "Rivals",
    "SavedModelWarning",
    "Scenario",
    "SizeLimitError",
    "SpatialResults",
    "SpecificationWarning",
    "SpregEndogWarning",
    "StabilityWarning",
    "Table",
    "TiesWarning",
    "WeakInstrumentWarning",
    "compare",
    "datasets",
    "dgp",
    "economic_weights",
    "exceptions",
    "load",
    "monte_carlo",
    "normalize_weights",
    "panel_weights",
    "plots",
]
