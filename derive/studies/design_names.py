"""What a paper calls the designs of a comparison: by their titles, by their names in words, or as Model I and II."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from derive.model.explicit import ExplicitModel
from derive.printing.labels import TextSpan, as_mathematics, as_running_text, label_spans

# In characters: a longer title would not do as a subscript, or as the heading of a column.
_LONGEST_LABEL = 16
# In characters: a longer title would not fit into a legend.
_LONGEST_IN_A_LEGEND = 45
_NUMERALS = {"C": 100, "XC": 90, "L": 50, "XL": 40, "X": 10, "IX": 9, "V": 5, "IV": 4, "I": 1}


class DesignName(NamedTuple):
    """The ways to refer to one design."""

    #: What sentences, headings and legends call it.
    label: Sequence[TextSpan]
    #: LaTeX for a subscript.
    subscript: str
    #: What a numbered label stands for, as LaTeX for text mode. It is empty for any other label.
    meaning: str
    #: The label for a picture that stands alone, where no sentence explains a number.
    legend: Sequence[TextSpan]


def design_names(models: Sequence[ExplicitModel]) -> dict[str, DesignName]:
    """Return how to refer to each design, by its name. If any title is long, all designs get numbers."""
    titles = {model.name: " ".join(model.title.split()).rstrip(".") for model in models}
    uses = Counter(titles.values())
    # A title that two designs share does not tell them apart.
    own_titles = {name: title for name, title in titles.items() if title and uses[title] == 1}
    longest = max(map(len, own_titles.values()), default=0)
    names = {}
    for position, name in enumerate(titles, 1):
        spans = [TextSpan(own_titles[name])] if name in own_titles else label_spans(name)
        if longest <= _LONGEST_LABEL:
            names[name] = DesignName(spans, as_mathematics(spans), "", spans)
        else:
            numeral = _roman_numeral(position)
            legend = spans if longest <= _LONGEST_IN_A_LEGEND else label_spans(name)
            label = [TextSpan(f"Model {numeral}")]
            names[name] = DesignName(label, rf"\textrm{{{numeral}}}", as_running_text(spans), legend)
    return names


def _roman_numeral(number: int) -> str:
    numeral = ""
    for letters, value in _NUMERALS.items():
        count, number = divmod(number, value)
        numeral += letters * count
    return numeral
