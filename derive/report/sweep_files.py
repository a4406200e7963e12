"""Writes a sweep as a table or a plot, in the format that the file's name asks for."""

from __future__ import annotations

from pathlib import Path

from derive.errors import DeriveError
from derive.report.non_latin import with_code_points
from derive.report.plots import plots_of
from derive.report.styles import ARTICLE
from derive.report.tables import csv_text, labelled_sweep, latex_tables
from derive.solution import Solution
from derive.studies.sweep import Sweep
from derive.templating import Templates

_SUFFIXES = ("csv", "tex", "pdf", "png", "svg")


def sweep_suffix(path: Path) -> str:
    """Return a file's suffix in lower case, without the dot. Refuse a format in which no sweep can be written."""
    suffix = path.suffix.lower().lstrip(".")
    if suffix not in _SUFFIXES:
        raise DeriveError(f"{path}: the name must end in one of {', '.join('.' + known for known in _SUFFIXES)}")
    return suffix


def sweep_file(solution: Solution, sweep: Sweep, suffix: str) -> str | bytes:
    """Return the content of a sweep's file: a table in CSV or LaTeX, or plots in PDF, PNG or SVG."""
    if suffix == "csv":
        return csv_text(sweep)
    labelled = labelled_sweep(solution, sweep)
    if suffix == "tex":
        templates = Templates()
        return with_code_points(templates.render("sweep.tex.j2", tables=latex_tables(labelled, ARTICLE)), templates)
    from derive.report.rendering import plot_picture

    return plot_picture(plots_of(labelled), suffix)
