"""Prints tables, JSON, sentences and progress bars, to a terminal or a pipe."""

from __future__ import annotations

import json
import math
import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

from derive.errors import printable

# The usual width of a line, which is also that of piped output.
_WIDEST = 80
# The width that leaves room for a formula, however narrow the terminal is.
_NARROWEST = 30


def line_width() -> int:
    """Return the most characters to print on a line. A line that the terminal wraps could break inside a name."""
    if not sys.stdout.isatty():
        return _WIDEST
    return max(_NARROWEST, min(_WIDEST, shutil.get_terminal_size().columns))


def shows_mathematics(sample: str) -> bool:
    """Tell whether output goes to a terminal that has these characters. The Linux console has few."""
    try:
        sample.encode(sys.stdout.encoding or "ascii")
    except UnicodeEncodeError:
        return False
    return sys.stdout.isatty() and os.environ.get("TERM") not in ("dumb", "linux")


def print_table(rows: Sequence[Sequence[str]], indent: str = "") -> None:
    """Print rows of cells in columns that are aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    print("\n".join(indent + line for line in lines))


def _for_json(value: Any) -> Any:
    """Return data with strings in the place of the numbers that JSON lacks: decimals, infinities and NaN."""
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, Decimal):
        return f"{value:g}" if value.is_finite() else str(float(value))
    if isinstance(value, float) and not math.isfinite(value):
        return str(float(value))
    return value


def print_json(value: Any) -> None:
    print(json.dumps(_for_json(value)))


def say(text: str, aside: bool = False, indent: str = "") -> None:
    """Print a sentence. An aside goes to standard error, so that the output proper can be piped."""
    wrapper = textwrap.TextWrapper(line_width(), indent, indent, break_on_hyphens=False, break_long_words=False)
    print(wrapper.fill(printable(text)), file=sys.stderr if aside else sys.stdout)


def print_written(path: Path, aside: bool = False) -> None:
    """Say that a file was written, on one line however long the path is."""
    print(f"Wrote {path}", file=sys.stderr if aside else sys.stdout)


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float], None] | None]:
    """Show a progress bar, and yield the function that sets it. Yields None if standard error is not a terminal.

    A large solve adds a second bar.
    """
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    from derive.api.progress import reporting_progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        command_task = bar.add_task(description, total=None)
        solver_task = bar.add_task("Solving", total=1, visible=False)
        with reporting_progress(lambda share: bar.update(solver_task, completed=share, visible=True)):
            yield lambda share: bar.update(command_task, total=1, completed=share)
