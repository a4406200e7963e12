"""What the section `[report]` of a model file asks for: the method, the notation, and the author's own text."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

#: The values of each key that is a choice. The first is the default.
CHOICES = {
    "detail": ("short", "full"),
    "method": ("regenerative", "supplementary"),
    "notation": ("laplace", "stieltjes"),
}
#: The sections of a report, in their usual order.
SECTIONS = (
    *("introduction", "assumptions", "notation", "states", "kernel", "measures", "profit", "particular"),
    *("approximations", "time", "numbers", "published", "conclusion"),
)


@dataclass(frozen=True)
class Manuscript:
    """The author's choices for the report."""

    detail: str = CHOICES["detail"][0]
    method: str = CHOICES["method"][0]
    notation: str = CHOICES["notation"][0]
    sections: tuple[str, ...] = SECTIONS
    assumptions: tuple[str, ...] = ()
    #: The author's paragraphs, by the name of their section.
    text: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    #: The LaTeX letter of a measure's function of time, of a quantity of the derivation, or of a family of parts.
    letters: Mapping[str, str] = field(default_factory=dict)
