"""This module describes any argument of a constructor in JSON, and builds it again.

Tables and weights go into CSV files, which the JSON names. No function is stored. A
few of numpy's, and scipy's distributions, are stored by name.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from .. import exceptions
from .._base.notes import Note
from .._inputs.weights.economic import economic_weights
from .._inputs.weights.lazy import LazyW, notes_from_building, rows_of
from .._inputs.weights.read_weights import read_weights
from .._inputs.weights.recipe import ATTRIBUTE, Recipe
from .archive import Files
from .grammar import NUMPY_FUNCTIONS, numpy_name
from .tables import TABLES, read_label, read_table, write_label, write_table


def write_notes(notes: Iterable[Note]) -> list[list[str]]:
    """Return each warning as the name of its class and its text."""
    return [[kind.__name__, text] for kind, text in notes]


def read_notes(entries: list[list[str]]) -> list[Note]:
    """Return the warnings that `write_notes` described."""
    known = {name: getattr(exceptions, name) for name in exceptions.__all__}
    return [(known.get(k, exceptions.SpregEndogWarning), text) for k, text in entries]


def _call_of(recipe: Recipe) -> dict[str, Any]:
    """Return the arguments from which `economic_weights` makes this recipe."""
    # A history has z as it was given, which may be on more rows than the weights.
    source = recipe.history or recipe
    z = pd.DataFrame(source.z, source.ids, recipe.names or ["z"] * source.z.shape[1])
    return {
        "w": LazyW(recipe.base, recipe.ids) if recipe.periods is None else None,
        "z": z,
        "kernel": recipe.kernel,
        "floor": recipe.floor,
        "normalize": recipe.normalize,
        "power": recipe.parameter if recipe.kernel == "inverse_power" else None,
        "bandwidth": recipe.parameter if recipe.kernel == "exponential" else None,
        "k": recipe.k,
        "over_time": recipe.history and recipe.history.kind,
    }


class Writer:
    """A writer collects a model's CSV files, and warnings of what they lack."""

    def __init__(self) -> None:
        self.files: Files = {}
        self.losses: list[Note] = []

    def each(self, values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        """Return the JSON for each of these values, whose names go into its files'."""
        return {key: self.value(each, prefix + key) for key, each in values.items()}

    def value(self, value: Any, name: str) -> Any:
        """Return the JSON for one value. The names of its files start with `name`."""
        if isinstance(value, LazyW):
            return self._weights(value, name)
        if isinstance(value, list | tuple | range | set):
            return [self.value(v, f"{name}_{j}") for j, v in enumerate(value, 1)]
        if isinstance(value, Mapping):
            keys, values = [*map(write_label, value)], [*value.values()]
            return {"type": "dict", "keys": keys, "values": self.value(values, name)}
        if getattr(value, "ndim", 0):
            self.files[f"{name}.csv"], entry = write_table(value, name)
            return {"file": f"{name}.csv"} | entry
        if numpy_name(value):
            return {"type": "numpy function", "name": numpy_name(value)}
        family = getattr(getattr(value, "dist", None), "name", "")
        if family and type(value.dist) is type(getattr(stats, family, None)):
            entry = {"name": family, "args": value.args, "kwds": value.kwds}
            return {"type": "scipy distribution"} | self.each(entry)
        if callable(value) or family:
            raise ValueError(
                f"The model cannot be saved, since {name} is a function of your own "
                "and a file holds no code. Keep your script, and the results of "
                "to_frame() and summary."
            )
        return write_label(value)

    def _weights(self, w: LazyW, name: str) -> dict[str, Any]:
        """Return the JSON for weights: their links, their ids and their recipe."""
        matrix, ids = read_weights(w, diagonal=None)
        links = {"focal": rows_of(matrix) + 1, "neighbor": matrix.indices + 1}
        # A Graph calls its ids "focal", which in these files means a row's number.
        ids = ids.rename(None) if ids.name == "focal" else ids
        entry = {
            "type": "weights",
            "links": self.value(pd.DataFrame(links | {"weight": matrix.data}), name),
            "ids": self.value(ids, f"{name}_ids"),
            "warnings": write_notes(notes_from_building(w)),
        }
        recipe = getattr(w, ATTRIBUTE, None)
        if recipe and callable(recipe.kernel) and not numpy_name(recipe.kernel):
            text = (
                f"The kernel of {name} is a function of your own, which a file cannot "
                "hold. The weights are saved, but scenarios and the bootstrap of the "
                "loaded model cannot rebuild them from a new z."
            )
            self.losses.append((exceptions.SavedModelWarning, text))
        elif recipe:
            entry["economic_weights"] = self.each(_call_of(recipe), f"{name}_recipe_")
        return entry


def read_each(entries: dict[str, Any], files: Files) -> dict[str, Any]:
    """Return the values that `Writer.each` described."""
    return {name: read_value(entry, files) for name, entry in entries.items()}


def read_value(entry: Any, files: Files) -> Any:
    """Return the value that `Writer.value` described, and take its files away.

    So no file is read twice, and the limit on the archive's size bounds the data.
    """
    if isinstance(entry, list):
        return [read_value(each, files) for each in entry]
    kind = entry["type"] if isinstance(entry, dict) else None
    if kind in TABLES:
        return read_table(files.pop(entry["file"]), entry)
    if kind == "weights":
        return _read_weights(entry, files)
    if kind == "dict":
        values = read_value(entry["values"], files)
        return dict(zip(map(read_label, entry["keys"]), values, strict=True))
    if kind == "numpy function":
        return NUMPY_FUNCTIONS[entry["name"]]
    if kind == "scipy distribution":
        family = getattr(stats, entry["name"])
        if not isinstance(family, stats.rv_continuous):
            raise ValueError(f"{entry['name']} is no continuous distribution.")
        return family(*entry["args"], **read_value(entry["kwds"], files))
    return read_label(entry)


def _read_weights(entry: dict[str, Any], files: Files) -> LazyW:
    """Return the stored links as weights, which know their recipe if they had one."""
    links, ids = read_value([entry["links"], entry["ids"]], files)
    places = (np.asarray(links["focal"]) - 1, np.asarray(links["neighbor"]) - 1)
    matrix = sparse.csr_array((links["weight"], places), shape=(len(ids),) * 2)
    w = LazyW(matrix, ids, read_notes(entry["warnings"]))
    if "economic_weights" in entry:
        # Its warnings were given when the user built the weights.
        with warnings.catch_warnings(action="ignore"):
            built = economic_weights(**read_each(entry["economic_weights"], files))
        setattr(w, ATTRIBUTE, getattr(built, ATTRIBUTE))
    return w
