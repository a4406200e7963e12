"""The steps before and after Pandoc's writer."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

from derive.export.pandoc.converter import converted, tree_of
from derive.export.report.document import Report
from derive.export.styles import WORD


def word_file(report: Report) -> bytes:
    from derive.export.painting import diagram_picture, plot_picture
    from derive.export.word.dressing import dressed
    from derive.export.word.word_tree import WordNumbering

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if report.drawing:
            (folder / "diagram.png").write_bytes(diagram_picture(report.drawing))
        for number, figure in enumerate(report.content["figures"], 1):
            (folder / f"figure{number}.png").write_bytes(plot_picture(figure.plots, "png"))
        tree = json.dumps(WordNumbering().restructured(tree_of(report.latex_for_pandoc(WORD))))
        converted(tree, "json", "docx", f"--resource-path={folder}", "--number-sections", file=folder / "report.docx")
        return dressed((folder / "report.docx").read_bytes())
