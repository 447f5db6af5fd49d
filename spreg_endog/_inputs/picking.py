"""Arguments that pick columns of x: slx_vars and copula_x."""

from typing import Any

import numpy as np

from .._base.typing import Array
from .rows.read_columns import Encoding


def pick(
    chosen: Any,
    role: str,
    names: tuple[str, ...],
    given: Encoding | None,
    kept: Array,
    others: tuple[str, ...] = (),
) -> Array:
    """A mask over the `kept` columns of x, from names, positions or booleans.

    They refer to x as it was given, so a categorical stands for all its dummies.
    `others` are further names that the caller accepts, for the message.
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
