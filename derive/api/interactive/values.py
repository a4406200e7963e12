"""The table of the measures' long-run values, with notes on their accuracy and on what the model lacks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from markupsafe import Markup

from derive.api.interactive.notes import collected_warnings
from derive.api.interactive.unsaved_model import UnsavedModel
from derive.errors import DeriveWarning, Message, listed_in_words
from derive.model.explicit import ExplicitModel
from derive.model.records import Caption
from derive.printing.accuracy import TABULATED, value_with_note
from derive.report.html.mathml import MathML
from derive.solvers.results import Value

# A note names no more states than this.
_MOST_NAMED = 5


class ValueRow(NamedTuple):
    """One measure with its value."""

    name: str
    #: The symbol in MathML. It is empty where it would only spell out a name.
    symbol: Markup
    about: str
    #: The known digits, or "none" if there is no value, or "undefined".
    value: str
    #: A note on the value's error.
    accuracy: str


class ValueTable(NamedTuple):
    """The values of all measures, and the notes that go under them."""

    rows: Sequence[ValueRow]
    notes: Sequence[Message]


def value_table(unsaved: UnsavedModel) -> ValueTable:
    """Return each measure's value with the values on trial."""
    solution = unsaved.with_tried_sizes
    model = solution.model
    measures = solution.measures.questions()
    symbol_of = solution.latex.symbols.name
    with collected_warnings() as notes:
        results = solution.numbers.available(unsaved.tried_parameters)
    for name in dict.fromkeys(needed for measure in measures for needed in results.lacking.get(measure, ())):
        notes.append(DeriveWarning(f"{name} needs a {'law' if name in model.clocks else 'value'}."))
    notes.extend(_absorbing_state_notes(model))
    mathml = MathML(map(symbol_of, measures))
    rows = []
    for name in measures:
        latex = symbol_of(name)
        is_spelled_out = r"\mathrm{" in latex or r"\text" in latex
        symbol = Markup() if is_spelled_out else mathml.inline(latex)
        about = model.captions.get(name, Caption()).about
        rows.append(ValueRow(name, symbol, about, *_digits_and_accuracy(results.values.get(name))))
    return ValueTable(rows, notes)


def _digits_and_accuracy(value: Value | None) -> tuple[str, str]:
    if value is None:
        return "none", ""
    if math.isnan(value.number):
        return "undefined", ""
    digits, accuracy = value_with_note(value.number, value.error, value.is_from_differences, TABULATED)
    return digits.replace("inf", "∞"), accuracy


def _absorbing_state_notes(model: ExplicitModel) -> Iterator[DeriveWarning]:
    """Yield a note if the user has listed states that no transition leaves.

    Such states may be meant, so reading a model does not warn of them. But a newcomer has more often left out an arrow.
    """
    if model.generation:
        return
    transitions = model.transitions
    if absorbing := sorted(set(transitions.targets) - set(transitions.sources)):
        names = listed_in_words(transitions.states[k] for k in absorbing[:_MOST_NAMED])
        yield DeriveWarning(f"No arrow leaves {names}, so the system stays there for ever.")
