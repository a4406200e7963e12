"""The report as a Word file, converted by Pandoc from the same LaTeX."""

from __future__ import annotations

import itertools
import re
import tempfile
from pathlib import Path
from typing import Any

from derive.errors import DeriveError
from derive.export.report.document import Report

_DISPLAY = re.compile(r"\\begin\{gather\}\n(.*?)\n\\end\{gather\}", re.DOTALL)
_CAPTION = re.compile(r"\\caption\{(.*)\}\\label\{((tab|fig):[^}]*)\}")


_REWRITES = (
    (r"\\bigl(?![a-z])", r"\\left"),
    (r"\\bigr(?![a-z])", r"\\right"),
    (r"\\!|\\hspace\{0pt\}", ""),
    (r"\\qquad", r"\\text{" + "\u2003" * 2 + "}"),
    (r"\\mathrm\{([A-Za-z][\w\\ ]+)\}", r"\\text{\1}"),
    (r"\$\\ast\$|\$\{\}\^\{\*\}\$", "∗"),
    (r"(\^\{(?:\[\d+\])?(?:\([^()]*\))?)\*", r"\1\\text{*}"),
    (r"\$\(0, t\]\$", r"$\\left(0, t\\right]$"),
)


def pandoc() -> Any:
    try:
        import pypandoc
    except ImportError:
        raise DeriveError(
            "--to docx needs Pandoc; install it with: pip install pypandoc-binary "
            "(on Windows on ARM, install Pandoc itself, and then: pip install pypandoc)"
        ) from None
    return pypandoc


def _with_numbers(latex: str) -> str:
    """Write out the numbers of equations, tables and figures, which Pandoc would leave off."""
    numbers: dict[str, int] = {}
    counters = {kind: itertools.count(1) for kind in ("eq", "tab", "fig")}

    def row(text: str) -> str:
        formula, _, label = text.rpartition(r"\label{")
        numbers[label.strip().removesuffix("}")] = number = next(counters["eq"])
        return rf"\[ {formula.replace('{aligned}[b]', '{aligned}')} \qquad \text{{({number})}} \]"

    def caption(match: re.Match[str]) -> str:
        numbers[match[2]] = number = next(counters[match[3]])
        return rf"\caption{{{'Table' if match[3] == 'tab' else 'Figure'} {number}: {match[1]}}}"

    latex = _DISPLAY.sub(lambda match: "\n".join(map(row, match[1].split("\\\\\n"))), latex)
    latex = _CAPTION.sub(caption, latex)
    latex = re.sub(r"\\eqref\{([^}]*)\}", lambda match: f"({numbers.get(match[1], '?')})", latex)
    latex = re.sub(r"\\ref\{([^}]*)\}", lambda match: str(numbers.get(match[1], match[0])), latex)
    return latex


def _for_word_equations(latex: str) -> str:
    """Spell out what Pandoc, Word or LibreOffice would drop or misread: spaces, sized brackets, and a raised star."""
    for old, new in _REWRITES:
        latex = re.sub(old, new, latex)
    return latex


def word_file(report: Report) -> bytes:
    from derive.export.painting import diagram_picture, plot_picture

    converter = pandoc()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if report.drawing:
            (folder / "diagram.png").write_bytes(diagram_picture(report.drawing))
        for number, figure in enumerate(report.content["figures"], 1):
            (folder / f"figure{number}.png").write_bytes(plot_picture(figure.plots, "png"))
        options = [f"--resource-path={folder}", "--number-sections"]
        try:
            latex = _for_word_equations(_with_numbers(report.latex(for_word=True)))
            converter.convert_text(latex, "docx", "latex", options, outputfile=str(folder / "report.docx"))
        except (OSError, RuntimeError) as error:
            raise DeriveError(f"Pandoc failed: {error}") from None
        return (folder / "report.docx").read_bytes()
