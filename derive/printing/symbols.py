"""Chooses the LaTeX symbol of everything in a model and in its derivation.

The user's symbols come first. A letter of the derivation, such as the p of p_ij, changes if it would clash with one.
"""

from __future__ import annotations

import re
import string
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import NamedTuple

from derive.algebra.atoms import Part, Place
from derive.laws import Downton
from derive.model.explicit import ExplicitModel
from derive.model.manuscript import QUANTITIES
from derive.model.queries import PassageMoment, Query
from derive.model.records import BUILT_IN_MEASURES, Caption
from derive.printing.alphabet import Alphabet
from derive.printing.escape import GREEK_LATEX, escape
from derive.printing.labels import TextSpan, as_mathematics, in_words, label_spans
from derive.printing.measure_letters import MeasureLetters
from derive.printing.parts import FAMILIES, MAIN_FAMILIES, PartNames, spare_letters
from derive.printing.scripts import (
    Letter,
    as_one_factor,
    glyphs,
    head_of,
    split_name,
    subscripted,
    with_bar,
)

# The roles whose letters are claimed first, in each method and notation, since the field knows them by those letters.
_CUSTOMARY = {"supplementary": ("state", "age", "hazard"), "stieltjes": ("Q", "passage")}
# A name such as BR, which papers use as a symbol.
_INITIALS = re.compile(r"[A-Z]{2,3}")
# In a subscript, a list of states with this many characters or more is replaced by the name of its measure.
_LONG_LIST = 30
_MOMENTS = {
    PassageMoment.PROBABILITY: r"\Pr(%s < \infty)",
    PassageMoment.MEAN: r"\mathrm{E}[%s]",
    PassageMoment.VARIANCE: r"\mathrm{Var}[%s]",
}


class _ClockLetters(NamedTuple):
    """The LaTeX from which the symbols of one clock are made."""

    density: str
    distribution: str
    #: The subscript of both letters.
    subscript: str
    mean_subscript: str


def _common_prefix(states: list[str]) -> str:
    """Return the letter of states that are named like S0, S1 and S2, or nothing."""
    letters: set[str] = set()
    numbers: set[str] = set()
    for name in states:
        if match := re.fullmatch(r"([A-Za-z])_?((?:0|[1-9][0-9]*)'*)", name):
            letters.add(match[1])
            numbers.add(match[2])
    return letters.pop() if len(letters) == 1 and len(numbers) == len(states) else ""


class Symbols:
    """The LaTeX of a model's names, and the letters that are left for the derivation."""

    def __init__(self, model: ExplicitModel, labels: Mapping[Query, str]) -> None:
        self.model = model
        self.labels = labels
        #: The symbol of each parameter, definition and size.
        self.names: dict[str, str] = {}
        #: The glyphs of the user's symbols so far.
        self._spelled: set[str] = set()
        for name in (*model.parameters, *model.definitions, *model.sizes):
            declared = model.parameters.get(name) or model.sizes.get(name)
            latex = declared.latex if declared and declared.latex else subscripted(*split_name(name))
            self.names[name] = latex if self._is_new(latex) else rf"\textit{{{escape(name)}}}"
        self._measures = self._measure_symbols()
        manuscript = model.report.manuscript
        #: The letters that the author chose.
        self._chosen = manuscript.letters
        self._prefix: str = _common_prefix(list(model.states))
        self._indices = {name: name[1:].lstrip("_") if self._prefix else str(k) for k, name in enumerate(model.states)}

        self._alphabet = Alphabet(model, [*self.names.values(), *self._measures.values()], self._indices)
        #: Returns the letter of a role in the derivation, such as "p", and claims it on the first call.
        self.letter = self._alphabet.letter
        self._state_letter = self._alphabet.claim([self._prefix]) if self._prefix else ""
        of_measures = MeasureLetters(model, labels, self._alphabet, self._measures, self._indices)
        for role in (*_CUSTOMARY.get(manuscript.method, ()), *_CUSTOMARY.get(manuscript.notation, ())):
            self.letter(role)
        if manuscript.method == "supplementary" and any(clock.paused_in for clock in model.clocks.values()):
            self.letter("second age")
        if "mtsf" in model.measures:
            self._alphabet.taken.add("R")
        self._clocks = self._clock_letters()
        self._alphabet.user_symbols += [*map(self.density, model.clocks), *map(self.distribution, model.clocks)]
        for role in ("q", "p", "mu", "m", "N", "D", "U", "mean", "L"):
            self.letter(role)
        if any(isinstance(clock.law, Downton) for clock in model.clocks.values()):
            self.letter("x")
            self.letter("y")
        letters = {family: self._part_letter(family) for family in MAIN_FAMILIES}

        of_measures.claim_others(
            {head_of(x) for clock in self._clocks.values() for x in (clock.density, clock.distribution)}
        )
        self._reliability = of_measures.reliability
        self.stieltjes_labels = of_measures.stieltjes_labels
        self.functions = of_measures.functions
        letters |= {family: self._part_letter(family) for family in FAMILIES if family not in letters}
        self.parts = PartNames(model, letters)
        #: The letters that families of parts are printed with, where the author has given theirs another use.
        self._displaced = {
            letter: self._alphabet.claim(spare_letters(family))
            for family, letter in letters.items()
            if letter in self._alphabet.reserved and letter not in self._chosen
        }

    def _is_new(self, latex: str) -> bool:
        """Record a user's symbol, and tell whether no earlier symbol looks the same."""
        is_new = glyphs(latex) not in self._spelled
        self._spelled.add(glyphs(latex))
        return is_new

    def _measure_symbols(self) -> dict[str, str]:
        """Return the symbols that the user chose for measures: by `latex`, or by a name such as `P0`."""
        symbols: dict[str, str] = {}
        for name in self.model.measures:
            letter, subscript = split_name(name)
            latex = subscripted(letter, subscript) if len(letter) == 1 or letter in GREEK_LATEX.values() else ""
            if _INITIALS.fullmatch(name):
                latex = rf"\mathrm{{{name}}}"
            if name not in (*BUILT_IN_MEASURES, *self.labels.values()):
                latex = self.model.report.manuscript.letters.get(name, latex)
            latex = self.model.captions.get(name, Caption()).latex or latex
            if latex and self._is_new(latex):
                symbols[name] = latex
        return symbols

    def _part_letter(self, family: str) -> str:
        """Take a letter for a family of parts.

        A model that leaves no letter free shares one with its parts, whose subscripts then tell them apart.
        """
        names = {head_of(subscripted(*split_name(x))) for x in (*self.names, *self.model.clocks, *self.model.measures)}
        free_letters = (x for x in spare_letters(family) if x not in self._alphabet.taken and x not in names)
        letter = next(free_letters, FAMILIES[family][0])
        self._alphabet.taken.add(letter)
        return letter

    def _clock_letters(self) -> dict[str, _ClockLetters]:
        """Return the letters of each clock. A clock that is like another has the same letters."""
        clocks = self.model.unlike_clocks
        taken_before = self._alphabet.taken | self._alphabet.reserved
        split = {name: split_name(name) for name in clocks}
        self._spelled |= {glyphs(subscripted(*split[name])) for name, clock in clocks.items() if not clock.latex}
        # The means of clocks such as g1 and g2 need only the subscripts.
        share_one_letter = len({letter for letter, _ in split.values()}) == 1 and len(set(split.values())) == len(split)
        chosen: dict[str, _ClockLetters] = {}
        for name, clock in clocks.items():
            letter, subscript = split[name]
            latex = clock.latex if self._is_new(clock.latex) else ""
            whole = latex or subscripted(letter, subscript).replace(r"\mathit", r"\mathrm")
            of_mean = subscript if share_one_letter else whole
            has_twin = list(split.values()).count(split[name]) > 1
            if latex:
                self._alphabet.taken.add(head_of(latex))
                chosen[name] = _ClockLetters(f"{{{latex}}}", subscripted(self.letter("cdf"), whole), "", of_mean)
            elif has_twin:
                as_text = rf"\textrm{{{escape(name)}}}"
                chosen[name] = _ClockLetters("", "", as_text, as_text)
            elif len(letter) == 1 and letter.islower() and not {letter, letter.upper()} & taken_before:
                self._alphabet.taken |= {letter, letter.upper()}
                chosen[name] = _ClockLetters(letter, letter.upper(), subscript, of_mean)
            elif len(letter) == 1 and letter.islower() and letter not in taken_before:
                self._alphabet.taken.add(letter)
                chosen[name] = _ClockLetters(whole, "", "", of_mean)
            else:
                chosen[name] = _ClockLetters("", "", whole, of_mean)
        # The common letters are claimed last, so that they avoid those of the other clocks.
        for name, letters in chosen.items():
            if not letters.density:
                chosen[name] = letters._replace(density=self.letter("density"), distribution=self.letter("cdf"))
            elif not letters.distribution:
                chosen[name] = letters._replace(distribution=subscripted(self.letter("cdf"), letters.density))
        return {name: chosen[clock.like or name] for name, clock in self.model.clocks.items()}

    def reliability(self, mark: str = "") -> str:
        """Return the letter of the system's reliability, with a mark such as a star."""
        return self._reliability.at(mark=mark)

    def part(self, letter: str, subscript: str) -> str:
        """Return the symbol of a part, in the letter that the author chose for it or for its family."""
        if subscript and (alone := self._chosen_part_letter(letter + subscript)):
            return alone.at()
        return (self._chosen_part_letter(letter) or Letter(self._displaced.get(letter, letter))).at(subscript)

    def _chosen_part_letter(self, spelling: str) -> Letter | None:
        is_part = spelling not in self.model.measures and spelling not in QUANTITIES
        return self._alphabet.chosen(spelling) if is_part else None

    def faults_of_chosen_letters(self, parts: Collection[Part]) -> list[str]:
        """Say which of the author's letters are for none of a report's `parts`, or look like a parameter."""
        known = {*self.model.measures, *QUANTITIES, *(x.variant for x in parts), *(x.spelling for x in parts)}
        parameters = {glyphs(latex): name for name, latex in self.names.items()}
        faults = [
            f"there is no part {name}, for which [report] has a letter" for name in self._chosen if name not in known
        ]
        for name, latex in self._chosen.items():
            if glyphs(latex) in parameters and (name in ("age", "reliability") or name not in QUANTITIES):
                faults.append(f"the letter of {name} is also the symbol of {parameters[glyphs(latex)]}")
        return faults

    def hazard(self, clock: str) -> str:
        """Return the symbol of a clock's hazard rate. That of a model's only clock needs no subscript."""
        letter = self.letter("hazard")
        is_alone = len(self.model.unlike_clocks) == 1 and glyphs(letter) not in self._spelled
        return letter if is_alone else subscripted(letter, self._clocks[clock].mean_subscript or self.density(clock))

    def name(self, name: str) -> str:
        """Return the symbol of a parameter, a definition or a measure."""
        if latex := self.names.get(name) or self._measures.get(name):
            return as_one_factor(latex)
        value = self.model.measures[name]
        if isinstance(value, Query) and self.labels[value] == name:
            return self.query(value)
        is_word = name.isascii() and "_" not in name
        return rf"\mathrm{{{name}}}" if is_word else rf"\textrm{{{self.words(name)}}}"

    def in_time(self, measure: str) -> str:
        """Return the symbol of a measure as a function of time."""
        if measure in self.model.measures:
            return f"{self.name(measure)}(t)"
        head, superscript = self._reliability
        return Letter(head if measure == "reliability" else with_bar(head), superscript).at() + "(t)"

    def words(self, measure: str) -> str:
        """Return a measure's name as text. A name such as B_pm stays a symbol there."""
        letter, subscript = split_name(measure)
        if subscript and len(letter) == 1:
            return f"${subscripted(letter, subscript)}$"
        return "MTSF" if measure == "mtsf" and self.model.has_statuses else escape(in_words(measure))

    def query(self, query: Query) -> str:
        """Return the symbol of a query: that of its measure, its letter, or a moment of a first passage time."""
        label = self.labels[query]
        if label in self._measures:
            return self.name(label)
        if label == "mtsf":
            return r"\mathrm{MTSF}"
        if query.moment is None:
            return self.functions[label][0].at()
        states = ",".join(map(self.index, query.names))
        time = subscripted(r"\mathcal{T}", states if len(states) < _LONG_LIST else rf"\textrm{{{self.words(label)}}}")
        return _MOMENTS[query.moment] % time

    def density(self, clock: str) -> str:
        letters = self._clocks[clock]
        return subscripted(letters.density, letters.subscript)

    def distribution(self, clock: str, survival: bool = False) -> str:
        """Return the symbol of a clock's distribution function, or of its survival function."""
        letters = self._clocks[clock]
        return subscripted(with_bar(letters.distribution) if survival else letters.distribution, letters.subscript)

    def mean(self, clock: str) -> str:
        return subscripted(self.letter("mean"), self._clocks[clock].mean_subscript)

    def index(self, state: str | Place) -> str:
        """Return a state's subscript. A stage of a state has its stages after a colon."""
        if isinstance(state, str):
            return self._indices[state]
        stages = "{:}" + ".".join(map(str, state.stages)) if state.stages else ""
        return self._indices[state.origin] + stages if state.origin else r"\circ"

    @property
    def states_are_numbered(self) -> bool:
        """Whether the states are named by one letter and a number, like S0 and S1."""
        return bool(self._prefix)

    def state(self, state: str | Place) -> str:
        """Return a state's name as LaTeX for math mode."""
        place = Place(state) if isinstance(state, str) else state
        if self._prefix or not place.origin:
            index = self.index(place)
            unprimed = index.rstrip("'")
            primes = index[len(unprimed) :]
            return subscripted(self._state_letter or "S", unprimed) + primes
        name = as_mathematics(self.state_spans(place.origin))
        return subscripted(f"{{{name}}}", *map(str, place.stages)) if place.stages else name

    @cached_property
    def _states_look_alike(self) -> bool:
        """Whether the names of two states would look the same once typeset."""
        return len({as_mathematics(label_spans(name)) for name in self.model.states}) < len(self.model.states)

    def state_spans(self, name: str) -> list[TextSpan]:
        """Return a state's name as spans of text. Names stay as they were typed if two would look the same."""
        if self._prefix:
            return [TextSpan(name, self.state(name))]
        return [TextSpan(name)] if self._states_look_alike else label_spans(name)

    def pair(self, source: Place, target: Place, passing: bool = False) -> str:
        """Return the subscript of a step between two states. A `passing` step does not end at a regeneration point."""
        first = self.index(source)
        second = self.index(target)
        if passing:
            return f"{first}({second})"
        are_digits = len(first) == len(second) == 1 and len(self._indices) <= len(string.digits)
        return first + second if are_digits else f"{first},{second}"
