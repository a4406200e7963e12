"""Copies the starter template, or a shipped example, to a new model file for `derive new`."""

from __future__ import annotations

from pathlib import Path

from derive.errors import DeriveError, suggest
from derive.resources import shipped, shipped_models


def write_new_model(file: Path, example: str | None) -> None:
    """Copy a shipped model, or else the commented template, to a file that does not exist yet."""
    source = shipped("templates") / "starter.toml"
    if example is not None:
        examples = shipped_models()
        name = example.removesuffix(".toml")
        if name not in examples:
            hint = suggest(name, examples) or "."
            raise DeriveError(f"'{example}' is not a shipped model{hint} The examples are {', '.join(examples)}")
        source = examples[name]
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("xb") as target:
            target.write(source.read_bytes())
    except OSError as error:
        cause = "exists already, and is left as it is" if file.exists() else f"cannot be written: {error.strerror}"
        raise DeriveError(f"{file}: {cause}") from None
