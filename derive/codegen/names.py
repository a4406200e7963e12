"""Valid names for a model's folder and files, and for the identifiers in its code.

The names of the folder and the files depend on the model's name alone.
"""

from __future__ import annotations

import hashlib
import keyword
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

# MATLAB allows 63 characters, and a suffix may follow.
_LONGEST_IDENTIFIER = 55
# A file's name, in characters and in bytes. File systems allow 255, and a temporary name is longer than its file's.
_LONGEST_FILE_NAME = 100
_MOST_BYTES = 225
# A name that is cut keeps this many characters and a digest, which fit those bytes even at four to a character.
_KEPT_LENGTH = 50
# In hexadecimal digits.
DIGEST_LENGTH = 8

# Windows takes these for devices, in any case and with any extension.
_DEVICE = re.compile(r"(con|prn|aux|nul|(com|lpt)[0-9¹²³])(?= *(\.|$))", re.IGNORECASE)
# What a generated module imports, and what Python runs unasked.
_OTHER_MODULES = ("numpy", "scipy", "sitecustomize", "usercustomize", "__init__", "__main__")


def digest(name: str) -> str:
    """Return a short hash of a name.

    Accents count alike whether composed or not, since macOS gives file names in decomposed form.
    """
    data = unicodedata.normalize("NFC", name).encode("utf-8", "surrogatepass")
    return hashlib.sha256(data).hexdigest()[:DIGEST_LENGTH]


def ascii_name(text: str) -> str:
    """Return a spelling that every target language accepts. Different texts may share it."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    name = re.sub(r"[^A-Za-z0-9_]", "_", plain)[:_LONGEST_IDENTIFIER]
    return name if name[:1].isalpha() else f"x{name}"


def identifier(name: str) -> str:
    """Return the ASCII spelling, with a digest of the name in place of any letters that it loses."""
    if name.isascii() and len(name) <= _LONGEST_IDENTIFIER:
        return ascii_name(name)
    start = re.sub("_+", "_", ascii_name(name))[: _LONGEST_IDENTIFIER - DIGEST_LENGTH - 1]
    return f"{start.rstrip('_')}_{digest(name)}"


def _fits_a_file_name(name: str) -> bool:
    return len(name) <= _LONGEST_FILE_NAME and len(name.encode("utf-8", "replace")) <= _MOST_BYTES


def folder_name(name: str) -> str:
    """Return a name for a model's folder that every common file system accepts."""
    unsafe = re.compile(r"[^\w. -]")
    name = unicodedata.normalize("NFC", name)
    folder = unsafe.sub("_", name)
    if not (_fits_a_file_name(name) and all(c.isascii() for c in unsafe.findall(name))):
        folder = f"{folder[:_KEPT_LENGTH]}_{digest(name)}"
    folder = folder.strip(". ") or "model"
    device = _DEVICE.match(folder)
    return f"{device[0]}_{folder[device.end() :]}" if device else folder


def python_name(name: str) -> str:
    """Return a name for a model's Python module that can be imported, and hides no other module."""
    name = unicodedata.normalize("NFC", name)
    # An import statement looks for the NFKC form of what it is given.
    if not (name.isidentifier() and _fits_a_file_name(name) and unicodedata.is_normalized("NFKC", name)):
        name = identifier(name)
    is_taken = keyword.iskeyword(name) or name in sys.stdlib_module_names or name in _OTHER_MODULES
    return f"{name}_" if is_taken or _DEVICE.match(name) else name


def c_name(name: str) -> str:
    """Return a name for a model's C header that hides no standard one. On Windows and macOS, case is ignored."""
    name = identifier(name)
    return f"{name}_model" if name.lower() in reserved("c_headers") or _DEVICE.match(name) else name


def matlab_name(name: str) -> str:
    """Return a name for a model's MATLAB function that hides no function of MATLAB, Octave or the runtime."""
    name = identifier(name)
    is_taken = name in reserved("octave_functions") or name in reserved("matlab_functions")
    return f"{name}_model" if is_taken or name.startswith("derive_") or _DEVICE.match(name) else name


@cache
def reserved(kind: str) -> frozenset[str]:
    """Return the words of a list in `reserved/`."""
    text = (Path(__file__).parent / "reserved" / f"{kind}.txt").read_text(encoding="ascii")
    return frozenset(re.sub("#.*", "", text).split())


def distinct_names(
    names: Iterable[str], is_reserved: Callable[[str], bool], spell: Callable[[str], str] = str, mark: str = "_"
) -> dict[str, str]:
    """Map names to identifiers, adding a mark to those that are reserved or would repeat."""
    spelled = {name: spell(name) for name in names}
    taken = {name for name, spelling in spelled.items() if name == spelling and not is_reserved(name)}
    result = {}
    for name, spelling in spelled.items():
        if name not in taken or name != spelling:
            while spelling in taken or is_reserved(spelling):
                spelling += mark
            taken.add(spelling)
        result[name] = spelling
    return result
