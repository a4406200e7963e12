"""The sections of a report in the author's order, each with its template and the author's paragraphs.

A user's copy of an earlier release's template decides what a report can have, and this module says so.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

from derive.errors import DeriveWarning
from derive.model.manuscript import SECTIONS, Manuscript
from derive.printing.inline_math import remark_spans
from derive.printing.labels import as_running_text
from derive.templating import Templates

# The template of each section, and its heading if it has nothing but the author's text.
_SECTIONS = {
    "introduction": ("", "Introduction"),
    "assumptions": ("assumption_list.tex.j2", "Assumptions"),
    "notation": ("notation.tex.j2", "Notation"),
    "states": ("states.tex.j2", "States"),
    "kernel": ("kernel.tex.j2", "Transition kernel"),
    "mtsf": ("measures.tex.j2", "Reliability"),
    "availability": ("measures.tex.j2", "Long-run measures"),
    "passages": ("measures.tex.j2", "First passages"),
    "profit": ("measures.tex.j2", "Profit"),
    "particular": ("results.tex.j2", "Particular case"),
    "approximations": ("results.tex.j2", "Approximations"),
    "time": ("results.tex.j2", "Measures in time"),
    "numbers": ("results.tex.j2", "Numerical results"),
    "published": ("results.tex.j2", "Comparison with published results"),
    "conclusion": ("", "Conclusion"),
}
# The templates of a report that has no derivation.
_BRIEF = {"assumptions": "assumption_list.tex.j2", "states": "brief.tex.j2"} | dict.fromkeys(
    ("numbers", "published"), "results.tex.j2"
)
# The templates of a report for any size.
_ANY_SIZE = {name: "any_size.tex.j2" for name, (template, _) in _SECTIONS.items() if template} | dict.fromkeys(
    ("approximations", "numbers", "published"), "results.tex.j2"
)
# Earlier copies of these templates print the full derivation by regenerative points, and never mention this value.
_NEEDED_BY_A_MANUSCRIPT = {"kernel.tex.j2": "is_short", "measures.tex.j2": "shown", "results.tex.j2": "shown"}
_HEADING = re.compile(r"^\\section\{.*\n", re.MULTILINE)


@dataclass(frozen=True)
class Section:
    """One section of a report."""

    name: str
    template: str
    heading: str
    #: The author's paragraphs, as LaTeX.
    paragraphs: Sequence[str]

    def with_paragraphs(self, body: str) -> str:
        """Return what the template has made, with the author's text after its heading, or after any results."""
        text = "".join(f"\n{paragraph}\n" for paragraph in self.paragraphs)
        heading = _HEADING.search(body)
        if not text:
            return body
        if not heading:
            return f"\\section{{{self.heading}}}\n{text}\n{body}"
        end = len(body) if self.name == "numbers" else heading.end()
        return f"{body[:end]}{text}\n{body[end:]}"


def typeset(paragraphs: Sequence[str]) -> list[str]:
    """Return the author's paragraphs as LaTeX, with what stands between dollar signs as mathematics."""
    return [as_running_text(remark_spans(paragraph, None)) for paragraph in paragraphs]


def contents(manuscript: Manuscript, templates: Templates, is_brief: bool, has_levels: bool) -> list[Section]:
    """Return the sections after the abstract."""
    sections: list[Section] = []
    for name in filter(_SECTIONS.__contains__, manuscript.sections):
        template, heading = _SECTIONS[name]
        template = _BRIEF.get(name, "") if is_brief else template
        template = _ANY_SIZE.get(name, "") if has_levels else template
        # An earlier copy prints all its sections at once.
        if templates.users_copy_lacks(template, "shown") and any(x.template == template for x in sections):
            template = ""
        sections.append(Section(name, template, heading, typeset(manuscript.text.get(name, ()))))
    return sections


def printable(manuscript: Manuscript, templates: Templates) -> Manuscript:
    """Return as much of an author's choices as the templates can print, and warn of the rest."""
    usual = Manuscript()
    possible = manuscript
    if templates.users_copy_lacks("report.tex.j2", "contents"):
        possible = replace(possible, sections=SECTIONS, assumptions=(), text={})
        _warn_of_change(manuscript, possible, "report.tex.j2", "sections, assumptions or text")
    for template, value in _NEEDED_BY_A_MANUSCRIPT.items():
        if templates.users_copy_lacks(template, value):
            before = replace(possible, detail="full")
            possible = replace(before, method=usual.method, notation=usual.notation)
            _warn_of_change(before, possible, template, "method or notation")
    return possible


def _warn_of_change(wanted: Manuscript, possible: Manuscript, template: str, keys: str) -> None:
    if wanted != possible:
        cause = f"your {template} cannot print the {keys} that you chose for the report; copy the present template"
        warnings.warn(cause, DeriveWarning, stacklevel=3)
