"""This module states what the manual promises of one call's result.

A claim is a function of the fitted model `m`, its case `c` and the call's result. It
returns a list that describes each way in which the promise is broken.
"""

import ast
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import spreg_endog as se

from .agreement import differences
from .choices import Named

# Two ways to ask for the same fit do the same arithmetic, so they agree closely.
_TOLERANCE = 1e-4
_OPTION = re.compile(r"\b(\w+)=('\w+'|\d+|True|False|None)")


def unequal(first, second):
    """Describe the numbers in which two results differ."""
    return list(differences(first, second, tolerance=_TOLERANCE).values())


def saved_and_loaded(model):
    """Return the model after a round trip through a file."""
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.zip"))
        return se.load(Path(folder, "model.zip"))


def equals(other):
    """Return the claim that a result equals that of a function of `m` and `c`."""

    def equals_the_other_way(m, c, result):
        return unequal(result, other(m, c))

    return equals_the_other_way


def is_sound(m, c, result):
    """Claim that a recommended fit is of the same class, and has no flag."""
    heading = repr(result).splitlines()[0]
    flags = re.findall(r"\((not \w+|unstable)\)", heading)
    flags += ["converged is False"] * (not result.converged)
    return flags + [f"it is a {type(result)}"] * (type(result) is not type(m))


def _unequal_fits(first, second):
    changed = set(first.warnings) ^ set(second.warnings)
    return unequal(first, second) + [f"only one warns {text}" for text in changed]


def is_its_own_recommendation(m, c, result):
    """Claim that a second call of ``recommended()`` changes nothing."""
    return _unequal_fits(result, result.recommended())


def equals_the_direct_call(m, c, result):
    """Claim that the options which the summary names give the recommended fit."""
    section = result.summary.partition("\nRECOMMENDED FIT\n")[2].partition("\n\n")[0]
    # A later sentence may name an option that was not chosen.
    steps = re.findall(r"^For [^:]*:([^.]*)\.", section, re.MULTILINE)
    chosen = _OPTION.findall(" ".join(steps))
    options = {name: Named(text, ast.literal_eval(text)) for name, text in chosen}
    return unequal(result, replace(c, changes=options).fit())


def survives_saving(m, c, result):
    """Claim that a recommended fit is still one after it is saved and loaded."""
    # This takes three more fits, so few draws check it.
    if c.draw.psi or c.draw.rng("saved recommendation").random() > 0.25:
        return []
    return _unequal_fits(result, saved_and_loaded(result).recommended())
