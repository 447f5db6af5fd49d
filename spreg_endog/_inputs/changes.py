"""How the columns of x and z change when one variable of the data does."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.typing import Array
from .._tables.coefficients import unique_names
from .design import Design
from .prepare import Prepared


@dataclass
class Changes:
    """By variable, each row's change in the columns that it moves."""

    # A column's place is among those of x and then z.
    moves: dict[str, dict[int, Array]] = field(default_factory=dict)
    # Those that switch from one category to another, where the rest have a slope.
    switches: set[str] = field(default_factory=set)
    left_out: dict[str, str] = field(default_factory=dict)


def _columns(design: Design, role: str, name: str, values: Any) -> Array:
    data = design.fitted[role].data.copy()
    data[name] = values
    return design.rebuild(role, data).to_numpy(float)


def _is_category(design: Design, role: str, name: str) -> bool:
    coded = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", design.parts[role])
    return bool(coded) or design.fitted[role].data[name].dtype.kind not in "iuf"


def _switches(design: Design, role: str, name: str) -> Iterator[tuple[str, Array]]:
    """From the first category to each of the others, one at a time to save memory."""
    first, *others = design.fitted[role].data[name].drop_duplicates().sort_values()
    base = _columns(design, role, name, first)
    for level in others:
        label = f"{level:.15g}" if isinstance(level, float) else level
        yield f"{name}[T.{label}]", _columns(design, role, name, level) - base


def _slopes(design: Design, role: str, name: str) -> Array:
    """Differences within the variable's range, beyond which a term may be undefined."""
    part = design.fitted[role]
    v, found = part.data[name].to_numpy(float), []
    for size in (1e-6, 2e-6):
        step = size * np.maximum(np.abs(v), 1e-3 * v.std())
        up, down = np.minimum(v + step, v.max()), np.maximum(v - step, v.min())
        rise = _columns(design, role, name, up) - _columns(design, role, name, down)
        found.append(rise / (up - down)[:, None])
    jumps = np.abs(found[0] - found[1]).max(axis=0) > 0.01 * np.abs(found[0]).max(
        axis=0
    )
    moved, first = found[0].any(axis=0), len(part.names) - rise.shape[1]
    behind = design.variables(role)
    flat = any(
        name in behind[str(term)] and not moved[np.array(places, int) - first].any()
        for term, places in part.spec.term_indices.items()
    )
    if flat or jumps.any():
        raise ValueError("some term has a step or no finite slope in it")
    return found[0]


def _variables(design: Design, role: str) -> list[str]:
    """Those of a part's terms that vary, in the order written."""
    words, data = re.findall(r"\w+", design.parts[role]), design.fitted[role].data
    used = set().union(*design.variables(role).values())
    names = [
        name for name in map(str, data) if name in used and data[name].nunique() > 1
    ]
    return sorted(names, key=lambda name: [*words, name].index(name))


def changes(prepared: Prepared, design: Design | None, uses_z: bool) -> Changes:
    """Without a formula, each column is a variable of its own."""
    data, out = prepared.data, Changes()
    plain = unique_names(data.x.names + data.z.names)
    parts = [("x", prepared.kept_x, 0)]
    parts += [(prepared.z_role, np.ones(data.z.k, bool), data.x.k)] * uses_z
    for role, kept, first in parts:
        if design is None or role not in design.fitted:
            varies = (data.x if role == "x" else data.z).varies
            for j in (first + np.flatnonzero(varies)).tolist():
                out.moves.setdefault(plain[j], {})[j] = np.ones(data.n)
            continue
        for name in _variables(design, role):
            try:
                found: Iterable[tuple[str, Array]] = _switches(design, role, name)
                if not (switches := _is_category(design, role, name)):
                    found = [(name, _slopes(design, role, name))]
                for label, whole in found:
                    change = whole[np.ix_(prepared.rows, kept)]
                    moves = out.moves.setdefault(label, {})
                    for j in np.flatnonzero(change.any(axis=0)).tolist():
                        moves[first + j] = change[:, j].copy()
                    out.switches |= {label} if switches else set()
            except (ValueError, TypeError) as error:
                out.left_out[name] = str(error)
    out.moves = {k: v for k, v in out.moves.items() if k not in out.left_out}
    return out
