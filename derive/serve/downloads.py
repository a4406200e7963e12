"""What the page can download. It is made in memory, with the values that are being tried."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping
from typing import Any

from derive.export.formats import FORMATS, Build, checked_formats
from derive.export.names import folder_name
from derive.export.plain_model import plain_model
from derive.export.prism_chain import prism_chain
from derive.export.rendering import Templates
from derive.export.styles import ARTICLE, style_named
from derive.export.sweep_files import sweep_file
from derive.serve.plotting import plot_choice, plotted_sweep
from derive.serve.sketch import Sketch
from derive.studies.sweep import Progress

_CONVERSIONS = {"states.toml": plain_model, "states.sm": prism_chain}


def _zipped(files: Mapping[str, str | bytes]) -> bytes:
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def download(
    sketch: Sketch, order: Mapping[str, Any], templates: Templates, progress: Progress
) -> tuple[str, str | bytes]:
    """Return a name and a content. The `format` is one of `--to`, a conversion, or a plot such as plot.png."""
    kind, stem = order["format"], folder_name(sketch.model.name)
    if kind.startswith("plot."):
        found = plotted_sweep(sketch, plot_choice(sketch, order.get("plot", {})), progress)
        return f"{stem}_{kind}", sweep_file(sketch.solution, found, kind.removeprefix("plot."))
    solution = sketch.tried
    if kind in _CONVERSIONS:
        return f"{stem}_{kind}", _CONVERSIONS[kind](solution.model.together())
    style = style_named(order.get("style", "article")) if kind in ("tex", "pdf") else ARTICLE
    files = FORMATS[checked_formats(kind)[0]](Build(solution, templates, style))
    if len(files) > 1:
        return f"{stem}_{kind}.zip", _zipped(files)
    ((name, content),) = files.items()
    # Reports end up side by side among the downloads. Code must keep its name.
    return name.replace("report", stem) if kind in ("pdf", "docx", "html") else name, content
