"""Runs Pandoc, and the steps before and after its writer."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path
from typing import Any

from derive.errors import DeriveError
from derive.export.report.document import Report


def pandoc() -> Any:
    try:
        import pypandoc
    except ImportError:
        raise DeriveError(
            "--to docx needs Pandoc; install it with: pip install pypandoc-binary "
            "(on Windows on ARM, install Pandoc itself, and then: pip install pypandoc)"
        ) from None
    return pypandoc


def word_file(report: Report) -> bytes:
    from derive.export.painting import diagram_picture, plot_picture
    from derive.export.word.dressing import dressed
    from derive.export.word.structure import restructured

    converter = pandoc()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if report.drawing:
            (folder / "diagram.png").write_bytes(diagram_picture(report.drawing))
        for number, figure in enumerate(report.content["figures"], 1):
            (folder / f"figure{number}.png").write_bytes(plot_picture(figure.plots, "png"))
        options = [f"--resource-path={folder}", "--number-sections"]
        try:
            tree = restructured(json.loads(converter.convert_text(report.latex(for_word=True), "json", "latex")))
            converter.convert_text(json.dumps(tree), "docx", "json", options, outputfile=str(folder / "report.docx"))
        except (OSError, RuntimeError) as error:
            raise DeriveError(f"Pandoc failed: {error}") from None
        return dressed((folder / "report.docx").read_bytes())
