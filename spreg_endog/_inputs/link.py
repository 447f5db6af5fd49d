"""Read the link of the heterogeneous model."""

from typing import Any

import numpy as np
from scipy import stats

from .._base import options
from .._estimators.psi import LINKS


def read_link(link: Any) -> tuple[Any, str]:
    """The distribution, and its name."""
    if isinstance(link, str):
        name = options.choice("link", link, tuple(LINKS))
        return LINKS[name], name
    if not isinstance(getattr(link, "dist", None), stats.rv_continuous):
        raise ValueError(
            "link must be 'logistic', 'normal' or a frozen continuous scipy.stats "
            f"distribution such as scipy.stats.t(2); got {link!r}."
        )
    if np.ndim(middle := link.ppf(0.5)) or not np.isfinite(middle):
        raise ValueError("The link's distribution has invalid parameters.")
    arguments = [*map(str, link.args), *(f"{k}={v}" for k, v in link.kwds.items())]
    return link, f"{link.dist.name}({', '.join(arguments)})"
