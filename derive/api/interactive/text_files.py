"""Checks the name and size of a model's file for an editor, and converts its bytes to text and back. Loads no SymPy."""

from __future__ import annotations

import re
import unicodedata
from pathlib import Path

from derive import limits
from derive.codegen.names import folder_name
from derive.errors import DeriveError
from derive.model.names import quoted
from derive.readers import prism
from derive.readers.files import decode, lossless_encoding, read_bytes
from derive.readers.prism import PRISM_SUFFIXES as PRISM_SUFFIXES

_TITLE = re.compile(r'^title = "(.*)"', re.MULTILINE)


def check_file_to_edit(file: Path | None, has_properties: bool, has_failure_condition: bool) -> None:
    """Refuse a PRISM file that does not exist, and PRISM's arguments for any other file. A model file may be new."""
    if not (file and prism.is_prism(file)):
        prism.refuse_prism_arguments(file or "", has_properties, has_failure_condition)
    elif not file.exists():
        raise DeriveError(f"{file}: no such file. A new model's name ends in .toml")


def check_new_name(name: str) -> None:
    """Refuse a name for a new model's file unless it has a model's suffix, no folder, and is valid on every system."""
    path = Path(name)
    # Brackets, combining marks and the like do no harm in a file's name, though `folder_name` would replace them.
    stem = "".join("_" if c in "()+," or unicodedata.category(c)[0] == "M" else c for c in path.stem)
    has_model_suffix = path.suffix == ".toml" or prism.is_prism(path)
    if path.name != name or folder_name(stem) != stem or not has_model_suffix:
        rule = "letters, digits, spaces, - and _, and ends in .toml, or in .sm for PRISM"
        raise DeriveError(f"{quoted_name(name)} cannot be a model's name, which has {rule}")


def quoted_name(name: str) -> str:
    """Return a file's name for a message: in quotes, short, and with no control characters."""
    return quoted(name)


def read_editable_bytes(file: Path) -> bytes:
    """Return the bytes of a file. One that is too large to edit is refused."""
    return read_bytes(file, limits.EDITED_BYTES)


def decode_text(name: str, data: bytes) -> str:
    """Return the text of a model's file, in whichever encoding it was saved."""
    _check_size(name, data)
    return decode(data, Path(name))


def encode_text(name: str, text: str, old: bytes | None) -> bytes:
    """Return a model's text as bytes, with the line endings and any code page of the `old` bytes that it replaces."""
    # In UTF-16 and UTF-32, zero bytes stand between the two characters.
    has_returns = old is not None and b"\r\n" in old.replace(b"\0", b"")
    if has_returns:
        text = text.replace("\n", "\r\n")
    encoding = lossless_encoding(old or b"")
    try:
        data = text.encode(encoding, errors="replace" if encoding == "utf_8" else "strict")
    except UnicodeEncodeError as error:
        letter = quoted(text[error.start])
        raise DeriveError(
            f"{name} is not UTF-8, and its encoding has no {letter}; save it under another name"
        ) from None
    _check_size(name, data)
    return data


def example_title(file: Path) -> str:
    """Return the title of a shipped model, without reading the model."""
    match = _TITLE.search(file.read_text(encoding="utf-8"))
    return match[1] if match else file.stem


def _check_size(name: str, data: bytes) -> None:
    if len(data) > limits.EDITED_BYTES:
        raise DeriveError(f"{name} is larger than the editor's limit of {limits.EDITED_BYTES:,} bytes")
