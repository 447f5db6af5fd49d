"""This module defines the record that says what a class of models can do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from .._data.data import Data
from .._estimators.estimate import Estimate
from .._inputs.panel.factor_grid import read_count
from .._inputs.panel.timeline import read_time_lag
from .._inputs.prepare import Prepared

# The arguments of a constructor, by name.
Arguments = Mapping[str, Any]


class RefusedError(TypeError, ValueError):
    """A class does not take this argument. A caller may catch either base class."""


@dataclass(frozen=True)
class Method:
    """A method is the estimator of a family, with the options of one model filled in.

    It works on checked arrays, so the bootstrap and the tests can apply it to data that
    they have made themselves.
    """

    title: str
    estimator: Callable[[Data], Estimate]
    # The same likelihood without the control terms, for the likelihood-ratio test.
    restricted: Callable[..., Estimate] | None = None
    # This is true if the model says that W is built from z.
    w_from_z: bool = False
    # This is true for the likelihoods and GMM, in which the correlation between the
    # errors of neighbours helps to identify rho.
    has_quadratic_moments: bool = False


def _refuses_nothing(arguments: Arguments) -> str:
    return ""


@dataclass(frozen=True)
class Family:
    """A family holds all that the rest of the package needs to know of a public class.

    The constructor, `recommended` and the rivals ask the same record whether an
    option is available.
    """

    # This is the name of the public class.
    name: str
    # What the control function is made from: the residual of z, or that of z's normal
    # scores. It is None where the endogenous variables are instrumented instead.
    control: Literal["residual", "copula"] | None
    # This checks the arguments, and returns the data and the way to fit them.
    read: Callable[[Arguments], tuple[Prepared, Method]]
    # The options of other classes that this one lacks, each with the reason.
    lacks: Mapping[str, str] = field(default_factory=dict)
    # This returns the reason why the values of some options are refused, or "".
    conflict: Callable[[Arguments], str] = _refuses_nothing
    # Where another class fits the model without z, this returns it with its arguments.
    without_z: Callable[[Arguments], tuple["Family", Arguments]] | None = None

    @property
    def z_role(self) -> str:
        """Return the name of the argument that holds the endogenous variables."""
        return "yend" if self.control is None else "z"

    def lacking(self, arguments: Arguments) -> str:
        """Return the reason why the class has no such argument, or "" if it has all.

        None is accepted, and so is a count of zero, such as ``factors=0``.
        """
        for name, reason in self.lacks.items():
            value = arguments.get(name)
            if not (value is None or (type(value) is int and value == 0)):
                return f"{self.name} takes no {name}: {reason}."
        return ""

    def refusal(self, arguments: Arguments) -> str:
        """Return the reason why the class refuses these arguments, or "" if not."""
        return self.lacking(arguments) or self.conflict(arguments)


def factors_beside_time_lags(arguments: Arguments) -> str:
    """Return the reason why IV refuses factors with time lags, if it is given both."""
    if read_count(arguments["factors"]) == 0 or not read_time_lag(
        arguments["time_lag"]
    ):
        return ""
    return (
        "With time_lag and factors no instrument is valid: removing a factor mixes "
        "the errors of all the periods. The likelihood corrects for that, "
        "so use ML_Endog_W."
    )
