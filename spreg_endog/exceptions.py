"""This module holds the classes of the warnings and errors that the package raises.

Each warning raised by a fit is repeated in its summary. Filter them all with
``warnings.simplefilter("ignore", SpregEndogWarning)``.
"""

__all__ = [
    "AlignmentWarning",
    "ApproximationWarning",
    "BootstrapWarning",
    "ConstantWarning",
    "ConvergenceWarning",
    "CostWarning",
    "FewClustersWarning",
    "FixedEffectsWarning",
    "FormulaWarning",
    "IdentificationWarning",
    "IslandWarning",
    "KernelWarning",
    "LabelWarning",
    "ManyInstrumentsWarning",
    "SavedModelWarning",
    "SizeLimitError",
    "SpecificationWarning",
    "SpregEndogWarning",
    "StabilityWarning",
    "TiesWarning",
    "WeakInstrumentWarning",
]


class SpregEndogWarning(UserWarning):
    """This is the base class of every warning of this package."""


class AlignmentWarning(SpregEndogWarning):
    """Rows were matched to the weights by position, but may be in another order."""


class ApproximationWarning(SpregEndogWarning):
    """A stochastic approximation did not reach its stated accuracy."""


class BootstrapWarning(SpregEndogWarning):
    """Some bootstrap draws failed, or the draws are far from the estimate."""


class ConstantWarning(SpregEndogWarning):
    """A constant column was dropped because the model adds its own."""


class ConvergenceWarning(SpregEndogWarning):
    """The optimiser stopped before it reached an optimum."""


class CostWarning(SpregEndogWarning):
    """The work that is about to start will take over a minute; there is a quicker way.

    It says nothing of the results, so it is not repeated in the summary.
    """


class FewClustersWarning(SpregEndogWarning):
    """There are too few clusters for clustered standard errors to be trusted."""


class KernelWarning(SpregEndogWarning):
    """A kernel is too wide or wrongly scaled, or it gave a negative variance."""


class FixedEffectsWarning(SpregEndogWarning):
    """Many dummies, or small absorbed groups, may bias a spatial coefficient."""


class FormulaWarning(SpregEndogWarning):
    """A formula, or new data for a prediction, may not mean what was intended."""


class IdentificationWarning(SpregEndogWarning):
    """The data say little or nothing about some parameter."""


class IslandWarning(SpregEndogWarning):
    """Some units have no neighbours."""


class LabelWarning(SpregEndogWarning):
    """A label is written in two ways, looks missing, or gives no order in time."""


class ManyInstrumentsWarning(SpregEndogWarning):
    """The instruments are many for the size of the sample."""


class SavedModelWarning(SpregEndogWarning):
    """A saved model lacks a function of yours, or its refit gave other numbers."""


class SpecificationWarning(SpregEndogWarning):
    """The data contradict an assumption of the model."""


class StabilityWarning(SpregEndogWarning):
    """The estimate is unstable or nearly so, either in space or over time."""


class TiesWarning(SpregEndogWarning):
    """Some units are equal in z, and a rule had to decide their weights.

    The rule is a floor on their distance, or a choice among equally near neighbours.
    """


class WeakInstrumentWarning(SpregEndogWarning):
    """The instruments explain little of an endogenous variable."""


class SizeLimitError(ValueError):
    """The request is past a documented size limit; the message names a way out."""
