"""Reads and saves the only files that the page can reach: the model that it was given, and those that it has made."""

from __future__ import annotations

import hashlib
import os
import shutil
from pathlib import Path
from typing import NamedTuple

from derive.api.interactive import text_files
from derive.api.writing import write_files
from derive.errors import DeriveError

# The bits of a file's mode that let anyone write to it.
_WRITE_PERMISSIONS = 0o222


class ConflictError(DeriveError):
    """Saving would overwrite something that the page has not seen."""


class EditedFile(NamedTuple):
    """A model's file as the editor has it."""

    name: str
    text: str
    #: A hash of the bytes on disk when they were last read or saved. None if there is no such file.
    version: str | None = None


class FileStore:
    """The files of one run of the server. New ones go into one folder, and none is overwritten unseen."""

    def __init__(self, folder: Path, given: Path | None) -> None:
        self.folder = folder.resolve()
        #: The path of each file, by name. A link that the user gave is followed once, here.
        self.paths = {given.name: given.resolve()} if given else {}

    def read(self, name: str) -> EditedFile:
        data = _bytes_on_disk(self.paths[name]) if name in self.paths else None
        if data is None:
            raise DeriveError(f"{text_files.quoted_name(name)} is not a file that this page has opened or saved")
        return EditedFile(name, text_files.decode_text(name, data), _version(data))

    def save(self, edited: EditedFile) -> EditedFile:
        """Write a file with the line endings and the permissions that it had. Return its new version."""
        name, text, version = edited
        path = self.paths.get(name) or self._new_path(name)
        old = self._bytes_to_replace(name, path, version)
        if old is not None and not (os.access(path, os.W_OK) and path.stat().st_mode & _WRITE_PERMISSIONS):
            raise ConflictError(f"{name} is read-only, and is left as it is")
        data = text_files.encode_text(name, text, old)

        def last_step(temporary: Path) -> None:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            # The file may have changed while the temporary one was written.
            if self._bytes_to_replace(name, path, version) is not None:
                shutil.copymode(path, temporary)

        write_files({path: data}, last_step)
        self.paths[name] = path
        return edited._replace(version=_version(data))

    def _new_path(self, name: str) -> Path:
        text_files.check_new_name(name)
        return self.folder / name

    def _bytes_to_replace(self, name: str, path: Path, version: str | None) -> bytes | None:
        """Return the bytes that saving would replace, if any. Raises a conflict if the page has not seen them."""
        if os.path.lexists(path) and (name not in self.paths or version is None):
            advice = "" if name in self.paths else f". To work on that file, start again with: derive serve {name}"
            raise ConflictError(f"{name} exists already, and is left as it is{advice}")
        data = _bytes_on_disk(path)
        if data is not None and _version(data) != version:
            raise ConflictError(f"{name} was changed by another program, and is left as it is")
        return data


def _bytes_on_disk(path: Path) -> bytes | None:
    """Return the bytes of a file, or None if it does not exist. A link is not followed."""
    if path.is_symlink():
        raise ConflictError(f"{path.name} is now a link to another file, which is left as it is")
    return text_files.read_editable_bytes(path) if path.exists() else None


def _version(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
