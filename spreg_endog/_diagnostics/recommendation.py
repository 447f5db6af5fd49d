"""This module warns of what a recommended fit should allow for, and does not."""

from .._base.notes import Note
from .._fit.fitted import Fitted
from ..exceptions import SpecificationWarning
from .record import Diagnostic


def _shortfalls(fitted: Fitted) -> list[Note]:
    record = fitted.specification.recommendation
    texts = () if record is None else record.shortfalls
    return [(SpecificationWarning, text) for text in texts]


DIAGNOSTIC = Diagnostic(warnings=[_shortfalls])
