"""The reader of PRISM models and their properties.

This module only recognises a PRISM file, and refuses PRISM's arguments for any other. It does not load the parser.
"""

from pathlib import Path

from derive.advice import Argument
from derive.errors import ModelError, Problem

# The last two are for other types of model, which are then refused as such.
PRISM_SUFFIXES = (".sm", ".prism", ".pm", ".nm")


def is_prism(file: Path) -> bool:
    """Tell by its suffix whether a file is a PRISM model."""
    return file.suffix.lower() in PRISM_SUFFIXES


def refuse_prism_arguments(file: Path | str, has_properties: bool, has_failure_condition: bool) -> None:
    """Raise an error if a model file is given an argument that only a PRISM model takes."""
    if has_properties or has_failure_condition:
        argument = Argument.PROPERTIES if has_properties else Argument.FAILED
        cause = "is for PRISM models, whose files end in .sm or .prism"
        raise ModelError([Problem(cause, file=str(file), argument=argument)])
