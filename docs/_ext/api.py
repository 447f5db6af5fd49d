"""List the package's public names for autosummary, which gives each a page."""

import inspect
from functools import cached_property
from pathlib import Path

import spreg_endog as se


def sections() -> dict[str, list[str]]:
    """Each heading's names, as written after ``spreg_endog.``."""
    found = {"Estimators": [], "Results": [], "Functions": []}
    for name in se.__all__:
        item = getattr(se, name)
        if inspect.isfunction(item):
            found["Functions"].append(name)
        elif inspect.isclass(item) and not issubclass(item, BaseException):
            is_model = se.SpatialResults in item.__mro__[1:]
            found["Estimators" if is_model else "Results"].append(name)
    return found


def modules() -> dict[str, list[str]]:
    """Each public module's names."""
    items = {name: getattr(se, name) for name in se.__all__}
    return {name: it.__all__ for name, it in items.items() if inspect.ismodule(it)}


def parent(kind: type) -> type | None:
    """The nearest public base class, whose page has what this one inherits."""
    bases = [base for base in kind.__mro__[1:] if base.__name__ in se.__all__]
    return bases[0] if bases else None


def describe(kind: type) -> dict[str, object]:
    """What the template of a class shows."""
    base = parent(kind)
    members = {
        name: inspect.getattr_static(kind, name)
        for name in dir(kind)
        if not name.startswith("_") and not issubclass(kind, BaseException)
    }
    added = {
        name: member
        for name, member in members.items()
        if member is not inspect.getattr_static(base, name, None)
    }
    return {
        "parent": base.__name__ if base and members else None,
        "methods": [
            name
            for name, member in added.items()
            if inspect.isfunction(member) or isinstance(member, classmethod)
        ],
        "properties": [
            name
            for name, member in added.items()
            if isinstance(member, property | cached_property) and member.__doc__
        ],
    }


def classes() -> dict[str, dict[str, object]]:
    """Each public class's description, by its name."""
    owners = [se, *(getattr(se, name) for name in modules())]
    public = {name: getattr(owner, name) for owner in owners for name in owner.__all__}
    return {name: describe(it) for name, it in public.items() if inspect.isclass(it)}


def table(title: str, opening: str, names: list[str]) -> str:
    rows = "".join(f"   {name}\n" for name in names)
    options = "   :toctree:\n   :signatures: none\n"
    return (
        f"{title}\n{'-' * len(title)}\n\n{opening}\n\n"
        f".. autosummary::\n{options}\n{rows}\n"
    )


def index() -> str:
    """The API's first page."""
    text = "API\n===\n\n"
    for title, names in sections().items():
        text += table(title, ".. currentmodule:: spreg_endog", names)
    for name, names in modules().items():
        module = f"spreg_endog.{name}"
        opening = f".. automodule:: {module}\n\n.. currentmodule:: {module}"
        text += table(module, opening, names)
    return text


def write_index(path: Path) -> None:
    """Leave an unchanged page alone, so that Sphinx does not read it again."""
    if not path.exists() or path.read_text("utf-8") != index():
        path.parent.mkdir(exist_ok=True)
        path.write_text(index(), "utf-8")
