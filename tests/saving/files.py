"""These functions read and edit a saved file without the package."""

import io
import json
from zipfile import ZIP_DEFLATED, ZipFile

import pandas as pd


def members(path):
    with ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def table(path, name):
    content = io.BytesIO(members(path)[name])
    return pd.read_csv(content, index_col="row")


def description(path):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON.")

    return json.loads(members(path)["model.json"], parse_constant=refuse)


def rewrite(path, changes, compression=ZIP_DEFLATED):
    """Replace some members of the file. None removes one."""
    contents = members(path) | changes
    with ZipFile(path, "w", compression) as archive:
        for name, content in contents.items():
            if content is not None:
                archive.writestr(name, content)


def edit(path, key, changes):
    """Update one dict in model.json, or its top level if `key` is None."""
    content = description(path)
    (content if key is None else content[key]).update(changes)
    rewrite(path, {"model.json": json.dumps(content)})
