"""Reads PRISM models and properties. Commands become events. Nothing here loads the parser until it is needed."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

# The last two are for other types of model, which are then refused as such.
_SUFFIXES = (".sm", ".prism", ".pm", ".nm")
PRISM_ONLY = "--props and --failed are for PRISM models, whose files end in .sm or .prism"


def is_prism(file: Path) -> bool:
    return file.suffix.lower() in _SUFFIXES


@dataclass(frozen=True)
class PrismText:
    """A model, its files of properties by name, and the condition that makes a state failed."""

    model: str
    properties: Sequence[tuple[str, str]] = ()
    failed: str | None = None
