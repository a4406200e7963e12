"""Finds the two things that showing MathML needs: Pandoc, and a font for the browser. Loads no SymPy."""

from pathlib import Path

from derive.report.html import MATH_FONT
from derive.report.pandoc.converter import pandoc


def check_typesetting() -> None:
    """Raise an error that says what to install if formulas cannot be converted to MathML."""
    pandoc()


def math_font_files() -> list[Path]:
    """Return the font for formulas, and its licence."""
    return [MATH_FONT, MATH_FONT.with_suffix(".LICENSE.txt")]
