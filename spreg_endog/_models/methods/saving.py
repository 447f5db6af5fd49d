"""This module saves a fitted model to a file, and loads it again."""

import inspect
import json
import warnings
from dataclasses import asdict, replace
from importlib.metadata import version
from importlib.resources import files as files_of
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# A file names a public class and a release, so both are looked up in the package.
import spreg_endog

from ..._base.notes import Note, warn
from ..._fit.specification import Recommendation
from ..._saving import archive
from ..._saving.call import all_rows, call_of, check_formulas
from ..._saving.values import Writer, read_each, read_notes, write_notes
from ...exceptions import SavedModelWarning, SizeLimitError

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "libpysal", "spreg")
# A refit may differ from the stored fit by this share of a standard error.
_TOLERANCE = 0.001


class _Content(NamedTuple):
    """This holds what a file says: the call that makes a model, and its results."""

    constructor: Any
    call: dict[str, Any]
    notes: list[Note]
    recommendation: Recommendation | None
    stored: dict[str, Any]


def save(self: Any, path: str | PathLike[str]) -> None:
    """Write the model to one zip file, which :func:`spreg_endog.load` opens.

    The file holds the data, the weights, the options, the estimates with their
    covariance, and the summary, as CSV, JSON and text. Of a formula's table it holds
    only the index and the columns that the model uses. Before it is written, the model
    is fitted again from that content, to check that it will load.

    Parameters
    ----------
    path : str or path
        The name of the file, such as ``"model.zip"``. An existing file is replaced
        only once the new one is complete.

    Raises
    ------
    ValueError
        If the model cannot be fitted without a function of yours, such as `psi`.

    Warns
    -----
    SavedModelWarning
        If a formula or the kernel of :func:`economic_weights` has a function of yours.
        Its values are saved, but the loaded model cannot compute new ones.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from spreg_endog import GM_Endog_W, dgp, load
    >>> s = dgp.endog_w(seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     GM_Endog_W(s.y, s.x, s.z, s.w).save(pathlib.Path(folder, "model.zip"))
    ...     load(pathlib.Path(folder, "model.zip")).name_x
    ['CONSTANT', 'x', 'control_z', 'W_y']
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent} to save in.")
    files, losses = _files(self)
    try:
        with warnings.catch_warnings(action="ignore"):
            again = _refit(_read(dict(files)))
    except Exception as error:
        text = f"The model was not saved, since it would not load: {error}"
        raise ValueError(text) from error
    warn(losses + _differences(again))
    archive.write_archive(target, files)


def _files(model: Any) -> tuple[archive.Files, list[Note]]:
    """Return the members of a model's file, and warnings of what they lack."""
    fitted, writer = model._fitted, Writer()
    call, writer.losses = call_of(fitted)
    arguments, rows = writer.each(call), all_rows(fitted)
    parameters = inspect.signature(getattr(spreg_endog, fitted.family.name)).parameters
    defaults = [k for k, v in parameters.items() if arguments.get(k, ...) == v.default]
    frame, places = model.to_frame(), np.arange(len(rows.ids)) + 1
    results = {
        "estimates": frame,
        "covariance": pd.DataFrame(model.vm, frame.index, model.name_x),
        "rows": pd.DataFrame({"w_row": rows.matched.arrange(places)}),
    }
    # The doubt about the rows' order may come from a column that is not saved.
    notes = [*fitted.specification.notes, *rows.matched.notes("w"), *writer.losses]
    record = fitted.specification.recommendation
    description = {
        "format": archive.FORMAT,
        "class": fitted.family.name,
        "versions": {"spreg_endog": spreg_endog.__version__}
        | {name: version(name) for name in _LIBRARIES},
        "arguments": {k: v for k, v in arguments.items() if k not in defaults},
        "defaults": {k: arguments[k] for k in defaults},
        "warnings": write_notes(dict.fromkeys(notes)),
        "recommendation": record and asdict(record),
        "results": writer.each(results),
    }
    texts = {
        "README.txt": files_of(archive.__package__).joinpath("README.txt").read_text(),
        "model.json": json.dumps(description, indent=1, ensure_ascii=False),
        "summary.txt": model.summary,
    }
    return {k: v.encode() for k, v in texts.items()} | writer.files, writer.losses


def load(path: str | PathLike[str], *, max_bytes: int = 2_000_000_000) -> Any:
    """Open a file that a model's `save` wrote, and fit the model again.

    No code from the file is run. A file from any earlier release can be opened.

    Parameters
    ----------
    path : str or path
    max_bytes : int
        The largest size of the unpacked file that is accepted.

    Returns
    -------
    A fitted model of the class that was saved. It has one more attribute, the dict
    `stored`, with the ``"estimates"``, ``"covariance"``, ``"summary"`` and
    ``"versions"`` that the file holds.

    Raises
    ------
    ValueError
        If the file is damaged, or needs a newer release.
    SizeLimitError
        If it is larger than `max_bytes`.

    Warns
    -----
    SavedModelWarning
        If an estimate, an interval or a covariance differs from the stored one by more
        than 0.001 standard errors.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from spreg_endog import GM_Endog_W, dgp, load
    >>> s = dgp.endog_w(seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     GM_Endog_W(s.y, s.x, s.z, s.w).save(pathlib.Path(folder, "model.zip"))
    ...     model = load(pathlib.Path(folder, "model.zip"))
    >>> model.stored["estimates"].equals(model.to_frame())
    True
    """
    with Path(path).open("rb") as stream:
        try:
            content = _read(archive.read_archive(stream, max_bytes))
        except (SizeLimitError, archive.NewerFileError, MemoryError):
            raise
        except Exception as error:
            raise ValueError(
                f"{path} is damaged, or is not a model that spreg_endog saved "
                f"({type(error).__name__}: {error})."
            ) from error
    try:
        return _refit(content)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The model in {path} cannot be fitted again: {error} To read its stored "
            "estimates and summary, unzip the file."
        ) from error


def _read(files: archive.Files) -> _Content:
    """Check the members of a file, and return their content."""
    description = archive.read_description(files)
    kind: Any = vars(spreg_endog).get(description["class"])
    if not hasattr(kind, "from_formula"):
        raise archive.NewerFileError(f"has the class {description['class']!r}")
    known = {*inspect.signature(kind).parameters, "formula", "data", "context"}
    if unknown := sorted(description["arguments"].keys() - known):
        raise archive.NewerFileError(f"has the arguments {unknown}")
    # An option that a later release added does no harm at its default.
    defaults = {k: v for k, v in description["defaults"].items() if k in known}
    call = read_each(defaults | description["arguments"], files)
    if "formula" in call:
        check_formulas(call)
        kind = kind.from_formula
    results = {k: description["results"][k] for k in ("estimates", "covariance")}
    stored = read_each(results, files) | {"versions": dict(description["versions"])}
    stored["summary"] = files["summary.txt"].decode()
    if record := description["recommendation"]:
        record = Recommendation(tuple(record["changes"]), tuple(record["shortfalls"]))
    return _Content(kind, call, read_notes(description["warnings"]), record, stored)


def _refit(content: _Content) -> Any:
    """Make the stored call, and give the model all else that the file holds."""
    # The warnings wait until the specification is complete.
    with warnings.catch_warnings(action="ignore"):
        model = content.constructor(**content.call)
    model.stored, fitted = content.stored, model._fitted
    notes = [note for note in content.notes if note not in fitted.notes]
    whole, complete = (
        replace(v, notes=(*notes, *v.notes), recommendation=content.recommendation)
        for v in (fitted.specification, fitted.complete)
    )
    model._run(whole, lambda _: replace(fitted, specification=whole, complete=complete))
    notes = _differences(model)
    model.warnings += [f"{kind.__name__}: {text}" for kind, text in notes]
    warn(notes)
    return model


def _differences(model: Any) -> list[Note]:
    """Return a warning if the numbers of a loaded model are not the stored ones."""
    old, new = model.stored["estimates"], model.to_frame()
    if list(old.index) == list(new.index):
        std_err = np.nan_to_num(old[["std_err"]].to_numpy())
        ends = ["estimate", "std_err", "lower", "upper"]
        pairs = [
            (old[ends], new[ends], std_err),
            (model.stored["covariance"], model.vm, std_err * std_err.T),
        ]
        if all(np.allclose(a, b, 1e-9, _TOLERANCE * s, True) for a, b, s in pairs):
            return []
    text = (
        "Fitting the saved model again gives other numbers than those that "
        f"spreg_endog {model.stored['versions'].get('spreg_endog')} stored. The loaded "
        "model reports the new ones. The old ones are in its attribute stored. Either "
        "the file was edited, or a later release corrected the result: the changelog "
        "lists those corrections."
    )
    return [(SavedModelWarning, text)]
