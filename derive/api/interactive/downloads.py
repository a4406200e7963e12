"""The files that a user can download. They are made in memory, with the values on trial."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from derive.api.formats import CONVERTERS, FORMATS, Build, checked_formats
from derive.api.interactive.notes import collected_warnings
from derive.api.interactive.plotting import plot_choice, plotted_sweep
from derive.api.interactive.unsaved_model import UnsavedModel
from derive.codegen.names import folder_name
from derive.driver import undecomposed
from derive.errors import Message
from derive.report.styles import ARTICLE, style_named
from derive.report.sweep_files import sweep_file
from derive.solution import Solution
from derive.studies.sweep import Progress
from derive.templating import shipped_templates


class Download(NamedTuple):
    """A file, and the warnings that making it gave."""

    name: str
    content: bytes
    notes: Sequence[Message]


def download(unsaved: UnsavedModel, kind: str, style: str, plot: Mapping[str, Any], progress: Progress) -> Download:
    """Make one file.

    Its `kind` is a format of a build such as "docx", a conversion such as "states.sm", or a plot such as "plot.png".
    The journal's `style` is for LaTeX and PDF, and `plot` holds what `plot_choice` takes.
    """
    stem = folder_name(unsaved.model.name)
    name = f"{stem}_{kind}"
    content: str | bytes
    with collected_warnings() as notes:
        if kind.startswith("plot."):
            curve = plotted_sweep(unsaved, plot_choice(unsaved, plot), progress)
            content = sweep_file(unsaved.with_tried_sizes, curve, kind.removeprefix("plot."))
        elif kind.startswith("states.") and Path(kind).suffix in CONVERTERS:
            content = CONVERTERS[Path(kind).suffix](undecomposed(unsaved.with_all_trials.model))
        else:
            name, content = _built_file(unsaved.with_all_trials, kind, style, stem)
    return Download(name, content.encode(errors="replace") if isinstance(content, str) else content, notes)


def _built_file(solution: Solution, kind: str, style: str, stem: str) -> tuple[str, str | bytes]:
    """Return the name and the content of one format of a build. A format with several files gives a ZIP archive."""
    journal = style_named(style) if kind in ("tex", "pdf") else ARTICLE
    files = FORMATS[checked_formats(kind)[0]](Build(solution, shipped_templates(), journal))
    if len(files) > 1:
        return f"{stem}_{kind}.zip", _zipped(files)
    ((name, content),) = files.items()
    # The reports of several models end up in one folder of downloads. Code must keep its name.
    if kind in ("pdf", "docx", "html"):
        name = name.replace("report", stem)
    return name, content


def _zipped(files: Mapping[str, str | bytes]) -> bytes:
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()
