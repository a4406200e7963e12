"""Which files a build makes, and writing them so that a failure leaves earlier output whole."""

from __future__ import annotations

import contextlib
import os
import re
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path

from derive.errors import DeriveError, suggest
from derive.export.c import c_header
from derive.export.code import ascii_name
from derive.export.matlab import function_name, matlab_function
from derive.export.pdf import compile_pdf, pdflatex
from derive.export.python import module_name, python_module
from derive.export.rendering import Templates
from derive.export.report.document import Report
from derive.export.word import pandoc, word_file
from derive.solution import Solution


class Build:
    """The outputs of one model. The report's content is shared by the formats that show it."""

    def __init__(self, solution: Solution, templates: Templates) -> None:
        self.solution, self.templates, self.name = solution, templates, solution.model.name

    @cached_property
    def report(self) -> Report:
        return Report(self.solution, self.templates)

    def files(self, formats: Iterable[str], directory: Path) -> dict[Path, str | bytes]:
        folder = directory / (re.sub(r"[^\w. -]", "_", self.name[:100]).strip(". ") or "model")
        return {folder / name: content for key in formats for name, content in FORMATS[key](self).items()}


FORMATS: dict[str, Callable[[Build], Mapping[str, str | bytes]]] = {
    "tex": lambda b: {
        "report.tex": b.report.latex(),
        "formulas.tex": b.report.formulas(),
        "diagram.tex": b.report.diagram(),
    },
    "python": lambda b: {f"{module_name(b.name)}.py": python_module(b.solution, b.templates)},
    "pdf": lambda b: {"report.pdf": compile_pdf(b.report.latex())},
    "docx": lambda b: {"report.docx": word_file(b.report)},
    "c": lambda b: {f"{ascii_name(b.name)}.h": c_header(b.solution, b.templates)},
    "matlab": lambda b: {f"{function_name(b.name)}.m": matlab_function(b.solution, b.templates)},
}


def checked_formats(formats: str | Iterable[str]) -> list[str]:
    """Refuse unknown formats and missing tools before any work is done."""
    names = [
        name.strip().lower()
        for text in ([formats] if isinstance(formats, str) else formats)
        for name in text.split(",")
    ]
    for name in names:
        if name not in FORMATS:
            raise DeriveError(
                f"'{name}' is not an output format{suggest(name, FORMATS) or '; choose from ' + ', '.join(FORMATS)}"
            )
    for name, find_tool in (("pdf", pdflatex), ("docx", pandoc)):
        if name in names:
            find_tool()
    return list(dict.fromkeys(names))


def write_files(files: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its place first, and then move them all in, uninterrupted."""
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}.part") for path in files}
    try:
        for path, content in files.items():
            if path.is_dir():
                raise DeriveError(f"{path}: cannot be written: it is a folder")
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path].write_bytes(content.encode("utf-8", "replace") if isinstance(content, str) else content)
        with _uninterrupted():
            for path, draft in drafts.items():
                draft.replace(path)
    except OSError as error:
        raise DeriveError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
