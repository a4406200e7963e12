"""What the section `[report]` of a model file asks for: the method, the notation, and the author's own text."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from derive.errors import TextError, suggest
from derive.model.names import quoted

#: The values of each key that is a choice. The first is the default.
CHOICES = {
    "detail": ("short", "full"),
    "method": ("regenerative", "supplementary"),
    "notation": ("laplace", "stieltjes"),
}
#: The sections of a report, in their usual order.
SECTIONS = (
    *("abstract", "introduction", "assumptions", "notation", "states", "kernel", "mtsf", "availability", "passages"),
    *("profit", "particular", "approximations", "time", "numbers", "published", "conclusion"),
)
#: The quantities of a derivation whose letters an author may choose, besides those of measures and parts.
QUANTITIES = ("reliability", "q", "p", "mu", "m", "N", "D", "U", "mean", "state", "age", "hazard")


def chosen(value: object, key: str) -> str:
    """Return the choice that a value names for one of the keys in `CHOICES`, in any letter case."""
    name = str(value).strip().lower()
    if name not in CHOICES[key]:
        hint = suggest(name, CHOICES[key]) or f"; choose {' or '.join(CHOICES[key])}"
        raise TextError(f"{quoted(str(value))} is not a {key} of the report{hint}")
    return name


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
