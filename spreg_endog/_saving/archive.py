"""This module writes and reads the zip file, and checks its size and its version."""

import json
import os
import uuid
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

from .._inputs.option_limits import require_at_most

# This is the newest version of the format.
FORMAT = 1
# A zip file's members, by name.
Files = dict[str, bytes]


class NewerFileError(ValueError):
    """A later release wrote this file, and used something that this release lacks."""

    def __str__(self) -> str:
        return (
            f"This file {self.args[0]}, which this release does not know. Unless it "
            "was "
            "edited, it was saved by a newer spreg_endog, so upgrade the package."
        )


def write_archive(path: Path, files: Files) -> None:
    """Write the zip file. If that fails, any earlier file at `path` stays as it was."""
    unfinished = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with unfinished.open("xb") as stream:
            with ZipFile(stream, "w", ZIP_DEFLATED) as archive:
                for name, content in files.items():
                    archive.writestr(name, content)
            stream.flush()
            os.fsync(stream.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def read_archive(stream: BinaryIO, max_bytes: int) -> Files:
    """Return the members of a zip file. Nothing is written to the disk."""
    files = {}
    with ZipFile(stream) as archive:
        size = sum(member.file_size for member in archive.infolist())
        remedy = "If you trust the file, raise max_bytes."
        require_at_most("The file's unpacked size in bytes", size, max_bytes, remedy)
        for member in archive.infolist():
            # With other methods, zipfile cannot limit how much it unpacks.
            if member.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
                raise ValueError(f"{member.filename} is not compressed by deflate.")
            # A member that is longer than it declares stops here, at its checksum.
            with archive.open(member) as content:
                files[member.filename] = content.read(member.file_size + 1)
    return files


def read_description(files: Files) -> dict[str, Any]:
    """Return the content of model.json, unless its format is too new."""
    if "model.json" not in files:
        raise ValueError("model.json must be at the top of the zip, in no folder")
    description: dict[str, Any] = json.loads(files["model.json"])
    if description["format"] > FORMAT:
        raise NewerFileError(f"has format {description['format']}")
    return description
