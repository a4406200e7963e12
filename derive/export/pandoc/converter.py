"""Runs Pandoc."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from derive.errors import DeriveError


def pandoc() -> Any:
    try:
        import pypandoc

        pypandoc.get_pandoc_path()
    except (ImportError, OSError):
        raise DeriveError(
            "Word and HTML need Pandoc; install it with: pip install pypandoc-binary "
            "(on Windows on ARM, install Pandoc itself, and then: pip install pypandoc)"
        ) from None
    return pypandoc


def converted(text: str, source: str, target: str, *options: str, file: Path | None = None) -> str:
    """Return the text in another format, unless that goes to a file."""
    output = file and str(file)
    try:
        # Asking Pandoc which formats it knows would take two more runs.
        return str(pandoc().convert_text(text, target, source, options, outputfile=output, verify_format=False))
    except (OSError, RuntimeError) as error:
        raise DeriveError(f"Pandoc failed: {error}") from None


def tree_of(latex: str) -> Any:
    return json.loads(converted(latex, "latex", "json"))
