"""From arguments to models."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import derive
from derive.cli.terminal import progress_bar
from derive.errors import DeriveError, ModelError
from derive.model.text import canonical_name, quoted

# In bytes. Reading more takes a second.
_LONG_FILE = 4_000_000


def pairs(option: str, texts: Sequence[str] | None) -> dict[str, str]:
    """Split `NAME=VALUE` arguments. A later `--set` or `--law` replaces an earlier one."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not (name.strip() and equals and value.strip()):
            raise DeriveError(f"{option} takes NAME=VALUE, with no spaces unless it is in quotes; not {quoted(text)}")
        if canonical_name(name) in found and option not in ("--set", "--law"):
            raise DeriveError(f"{option} names {name} twice")
        found[canonical_name(name)] = value
    return found


def load(path: Path, values: Sequence[str] | None, laws: Sequence[str] | None) -> derive.Model:
    is_long = os.path.isfile(path) and os.path.getsize(path) > _LONG_FILE
    with progress_bar("Reading") if is_long else nullcontext():
        return derive.load(path, pairs("--set", values), pairs("--law", laws))


def load_all(paths: Sequence[Path], values: Sequence[str] | None, laws: Sequence[str] | None) -> list[derive.Model]:
    """Load every model, and report the mistakes of all of them together."""
    models, messages = [], []
    for path in dict.fromkeys(paths):
        try:
            models.append(load(path, values, laws))
        except ModelError as error:
            messages.append(str(error))
    if messages:
        raise DeriveError("\n".join(messages))
    return models
