"""This module reads the options that shape a model's equation for y.

They are `slx_vars` and `copula_x`, which pick columns of x; `z_spline` and `z_slopes`,
which add terms in z; and the `link` of the heterogeneous model.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from .._base import options
from .._base.typing import Array
from .._data.columns import Columns
from .._data.data import Data
from .._data.z_terms import ZTerms
from .._estimators.psi import LINKS
from .._linalg.basis import spanning
from .option_limits import require_room_for_columns
from .rows.read_columns import Encoding


def pick(
    chosen: Any,
    role: str,
    names: tuple[str, ...],
    given: Encoding | None,
    kept: Array,
    others: tuple[str, ...] = (),
) -> Array:
    """Return a mask of the `kept` columns of x that an option chooses.

    `chosen` holds names, positions or booleans. They refer to x as it was given, so a
    categorical column stands for all its dummies. `role` is the option's name, and
    `others` are further names that the caller accepts; both serve the error messages.
    """
    items: list[Any] = [chosen] if np.isscalar(chosen) else list(chosen)
    widths = [1 if v is None else len(v[1]) for v in (given.levels if given else ())]
    origin, labels = np.repeat(np.arange(len(widths)), widths), np.array(names, object)
    if items and all(isinstance(v, bool | np.bool_) for v in items):
        if len(items) == len(widths):
            return np.array(items)[origin][kept]
        if len(items) == len(names):
            return np.array(items)[kept]
        raise ValueError(
            f"{role} has {len(items)} booleans, but x has {len(widths)} columns, not "
            "counting the constant."
        )
    mask = np.zeros(len(names), bool)
    for item in items:
        found = np.zeros(len(names), bool)
        if isinstance(item, str):
            starts = (f"{item}[", f"C({item})[")
            whole = [v.startswith(starts) and "]:" not in v for v in names]
            found = (labels == item) | np.array(whole, bool)
            if given and given.labels and item in given.labels:
                found |= origin == given.labels.index(item)
        elif isinstance(item, int | np.integer) and not isinstance(item, bool):
            found = origin == item
        if not found[kept].any():
            raise ValueError(
                f"{role} has {item!r}, which is neither a position in x nor one of "
                f"{[*labels[kept], *others]}."
            )
        mask |= found
    return mask[kept]


def read_slx_vars(
    slx_vars: Any,
    slx_lags: int,
    x: Columns,
    z: Columns,
    encoding: Encoding | None,
    kept: Array,
) -> tuple[Array | None, tuple[int, ...]]:
    """Return the columns of x and of z that get spatial lags.

    The first result is a mask of the `kept` columns of x, or None if the user made no
    choice. The second holds the positions of the chosen columns of z.
    """
    if slx_vars is None:
        return None, ()
    is_word = isinstance(slx_vars, str) and slx_vars not in x.names + z.names
    if is_word and slx_vars.lower() == "all":
        return None, ()
    if not slx_lags:
        raise ValueError(
            "slx_vars picks the columns to lag, so it needs slx_lags=1 or more."
        )
    items = [slx_vars] if np.isscalar(slx_vars) else list(slx_vars)
    # Positions and booleans refer to x alone, and so does a name that both have.
    of_z = {v for v in items if isinstance(v, str)} & set(z.names) - set(x.names)
    of_x = [v for v in items if not (isinstance(v, str) and v in of_z)]
    mask = pick(of_x, "slx_vars", x.names, encoding, kept, others=z.names)
    places = tuple(j for j, name in enumerate(z.names) if name in of_z)
    return mask & x.varies[kept], places


def check_wz(data: Data, z_role: str) -> None:
    """Refuse a spatial lag of z where the estimator could not allow for it."""
    if not data.slx_z:
        return
    name = data.z.names[data.slx_z[0]]
    if z_role != "z":
        raise ValueError(
            f"slx_vars has {name!r}, which is in yend, so its lag is endogenous too. "
            "Pass that lag as another column of yend, or use a control class such as "
            "ML_Endog_W with z_in_x=True."
        )
    if data.n_time_lagged_z:
        raise ValueError(
            f"With time_lag='system', W_{name} would carry each shock to {name} on to "
            "the y of nearby units, which the correction for the time lags and the "
            "long run leave out. "
            f"Use time_lag=True, or take {name!r} out of slx_vars."
        )


def without_redundant_lags(data: Data) -> Data:
    """Return the data without the spatial lags of x that repeat other regressors.

    The lag of a trend or of a year dummy is usually the column itself. Such a lag is
    left out by default, and refused if `slx_vars` asks for it.
    """
    redundant = data.lagged & ~data.can_be_lagged
    # If x itself is collinear or absorbed, that is the fault to report.
    plain = data.project(replace(data, slx_lags=0, slx_z=()).regressors)
    if (
        not redundant.any()
        or len(spanning(plain.values)) < plain.k
        or data.df(plain.k) < 1
    ):
        return data
    remaining = data.lagged & data.can_be_lagged
    reason = (
        f"The spatial lags of {list(data.x.take(redundant).names)} are collinear with "
        "the regressors and any fixed effects, as the lag of a trend or of a year "
        "dummy is"
    )
    if data.slx_vars is not None:
        raise ValueError(f"{reason}. Take those columns out of slx_vars.")
    if not remaining.any():
        raise ValueError(f"{reason}, so slx_lags has no column to lag. Leave it out.")
    return replace(data, slx_vars=remaining)


def read_z_terms(x: Columns, z: Columns, spline: int, slopes: bool) -> ZTerms:
    """Return the terms of `z_spline` and `z_slopes`, with these knots and means."""
    if not (spline or slopes):
        return ZTerms()
    if not z.k:
        raise ValueError("z_spline and z_slopes are terms in z, but z is None.")
    if slopes and not x.varies.any():
        raise ValueError("z_slopes multiplies x by z, but the model has no x.")
    require_room_for_columns(len(z.values), spline * z.k, "z_spline")
    return ZTerms.of(x, z, spline, slopes)


def read_link(link: Any) -> tuple[Any, str]:
    """Return the distribution that the argument `link` gives, and its name."""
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
