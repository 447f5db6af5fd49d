"""This module turns a number into a class, a data shape and a set of options."""

import inspect
import zlib
from dataclasses import dataclass, field, replace

import numpy as np

from .choices import CLASSES, OPTIONS, SHAPES

# A combination that should be refused is drawn this much less often than the others.
RARELY = 0.03
_NAMES = {choice.name for choice in SHAPES + OPTIONS}


def generator(number, purpose):
    """Return the random generator that one draw uses for one purpose.

    Each purpose has its own stream, so a new line in a table leaves the other choices
    of every draw as they were.
    """
    return np.random.default_rng([number, zlib.crc32(purpose.encode())])


def pick(rng, values):
    """Return one of the values, each with the same probability."""
    return values[rng.integers(len(values))]


@dataclass(frozen=True)
class Draw:
    """One class, data shape and set of options. Each choice is an attribute."""

    number: int
    estimator: type
    shape: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    def __getattr__(self, name):
        if name not in _NAMES:
            raise AttributeError(name)
        return self.shape.get(name, self.options.get(name))

    def is_a(self, estimator):
        """Say whether the draw fits this class."""
        return issubclass(self.estimator, estimator)

    def rng(self, purpose):
        """Return this draw's random generator for one purpose."""
        return generator(self.number, purpose)

    def reshaped(self, **changes):
        """Return the same draw with some entries of its shape changed."""
        return replace(self, shape=self.shape | changes)

    @property
    def loses_rows(self):
        """Say whether the fit may lack rows of the table, for a blank or a lag()."""
        return bool(self.blanks or self.lag_term)

    @property
    def parameters(self):
        """Return the constructor's parameters, by name."""
        return inspect.signature(self.estimator).parameters

    def __str__(self):
        def written(chosen):
            return ", ".join(f"{name}={value!r}" for name, value in chosen.items())

        return (
            f"{self.estimator.__name__}({written(self.options)})\n"
            f"on data with {written(self.shape)}"
        )


def _choose(draw, table, chosen, redrawn=()):
    """Fill `chosen`, which is the draw's shape or its options, from a table."""
    for choice in table:
        if draw.number >= choice.since and choice.when(draw):
            purpose = f"{choice.name} {choice.share} {len(choice.values)}"
            share = choice.share
            if choice.name in redrawn:
                purpose, share = f"{purpose} again", max(share, 0.5)
            rng = draw.rng(purpose)
            if rng.random() < share * (1 if choice.usually(draw) else RARELY):
                chosen[choice.name] = pick(rng, choice.values)


def with_options(draw, redrawn=()):
    """Return the draw with its options chosen; those in `redrawn` are chosen afresh."""
    draw = replace(draw, options={})
    accepted = draw.parameters
    table = [choice for choice in OPTIONS if choice.name in accepted]
    _choose(draw, table, draw.options, redrawn)
    return draw


def make_draw(number):
    """Return the draw that has this number."""
    draw = Draw(number, pick(generator(number, "class"), CLASSES))
    _choose(draw, SHAPES, draw.shape)
    return with_options(draw)
