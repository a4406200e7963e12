"""Chooses the LaTeX symbol of everything in a model and in its derivation.

The user's symbols come first. A letter of the derivation, such as the p of p_ij, changes if it would clash with one.
"""

from __future__ import annotations

import re
import string
from collections.abc import Collection, Iterable, Mapping
from functools import cache, cached_property
from typing import NamedTuple

from derive.algebra.atoms import Part, Place
from derive.laws import Downton
from derive.model.explicit import ExplicitModel
from derive.model.manuscript import QUANTITIES
from derive.model.queries import PassageMoment, Query
from derive.model.records import BUILT_IN_MEASURES, Caption
from derive.printing.escape import GREEK_LATEX, escape
from derive.printing.labels import TextSpan, as_mathematics, in_words, label_spans
from derive.printing.parts import FAMILIES, MAIN_FAMILIES, PartNames, spare_letters
from derive.printing.scripts import (
    Letter,
    as_one_factor,
    glyphs,
    head_of,
    letter_and_subscript,
    split_name,
    subscript_of,
    subscripted,
    with_bar,
)

# For each role in the derivation, the letters to try. If all are taken, the first gets another typeface or an accent.
_LETTERS = {
    "q": r"q k \kappa",
    "p": r"p P \pi",
    "mu": r"\mu \nu \tau \psi",
    "m": r"m n \bar{m}",
    "N": "N",
    "D": r"D \Delta",
    "U": "U",
    "mean": r"K M",
    "L": r"\Lambda \Xi",
    "matrix": r"\mathbf{A}",
    "density": r"f \phi",
    "cdf": r"F \Phi",
    "u": r"u \xi",
    "v": r"v \zeta",
    "x": r"x z",
    "y": r"y z",
    "i": r"i \imath",
    "j": r"j \jmath",
    "k": r"k l \ell",
    "state": "P p X",
    "return": r"r \rho \chi",
    "rate": r"a \gamma \eta",
    "generator": r"\mathbf{Q}",
    "Q": "Q",
    "passage": r"\phi \pi \psi",
    "any": "X Y Z",
    "any free term": r"\xi \chi \zeta",
    "age": r"x y z u",
    "second age": r"y z u v",
    "third age": r"z u v \xi",
    "hazard": r"\mu \eta \rho",
    "psi": r"\Psi \Theta \Omega",
    "delta": r"\delta",
}
# The kinds of subscript that some roles carry: a pair of states, one state, a number, a clock, or none.
# So a user's plain p or mu does not clash with p_ij or μ_i.
_SUBSCRIPTS = {
    "q": {"pair"},
    "Q": {"pair"},
    "p": {"pair"},
    "passage": {"state"},
    "state": {"state"},
    "hazard": {"clock"},
    "m": {"pair", "state"},
    "mu": {"state"},
    "U": {"state"},
    "N": {"number"},
    "D": {"number"},
    "i": {"none"},
    "j": {"none"},
    "k": {"none"},
}
# The roles whose letters are claimed first, in each method and notation, since the field knows them by those letters.
_CUSTOMARY = {"supplementary": ("state", "age", "hazard"), "stieltjes": ("Q", "passage")}
#: The label of the function that stands for any of the long-run measures.
ANY_MEASURE = ""
# For each kind of measure, the letters to try for its function of time, and the letter of its free term.
_MEASURE_LETTERS = {"mtsf": ("R", "Z"), "availability": ("A", "M"), "time": ("B C H Y", "W"), "count": ("V", "v")}
# The letters to try for a measure once those of its kind are taken.
_SPARE_LETTERS = "B C H J Y X W G O T V Z"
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
    """The LaTeX of a model's names, and the letters that are left for the derivation.

    Letters are given out in the order in which they are first asked for.
    """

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
        self._user_symbols = [*self.names.values(), *self._measures.values()]
        manuscript = model.report.manuscript
        #: The letters that the author chose.
        self._chosen = manuscript.letters
        self._reserved = set(map(head_of, self._chosen.values()))
        #: All letters that are in use.
        self._taken = {"s", "t", *map(head_of, self._user_symbols)}
        #: The letters that the derivation has taken.
        self._claimed: set[str] = set()

        self._prefix: str = _common_prefix(list(model.states))
        self._indices = {name: name[1:].lstrip("_") if self._prefix else str(k) for k, name in enumerate(model.states)}
        self._state_letter = self._claim([self._prefix]) if self._prefix else ""
        #: Returns the letter of a role in `_LETTERS`, and claims it on the first call.
        self.letter = cache(self._letter_of_role)
        self._authors_functions = self._functions_of_authors_symbols()
        for role in (*_CUSTOMARY.get(manuscript.method, ()), *_CUSTOMARY.get(manuscript.notation, ())):
            self.letter(role)
        if manuscript.method == "supplementary" and any(clock.paused_in for clock in model.clocks.values()):
            self.letter("second age")
        if "mtsf" in model.measures:
            self._taken.add("R")
        self._clocks = self._clock_letters()
        self._user_symbols += [*map(self.density, model.clocks), *map(self.distribution, model.clocks)]
        for role in ("q", "p", "mu", "m", "N", "D", "U", "mean", "L"):
            self.letter(role)
        if any(isinstance(clock.law, Downton) for clock in model.clocks.values()):
            self.letter("x")
            self.letter("y")
        letters = {family: self._part_letter(family) for family in MAIN_FAMILIES}

        usual = self._claim(["R"], {"none"}) if "mtsf" in model.measures else "R"
        self._reliability = self._chosen_letter("reliability") or Letter(usual)
        #: The labels of the queries whose functions are distribution functions or totals, with Stieltjes transforms.
        self.stieltjes_labels = {
            label
            for query, label in labels.items()
            if manuscript.notation == "stieltjes" and (query.kind == "count" or label == "mtsf")
        }
        self._free_letter = cache(self._new_free_letter)
        #: For each query's label, the letters of its function of time and of its free term.
        self.functions: dict[str, tuple[Letter, Letter]] = {}
        # A busy period is B by custom, so it chooses before other fractions of time.
        for query, label in sorted(labels.items(), key=lambda item: item[1] not in ("mtsf", "availability", "busy")):
            self.functions[label] = self._measure_letters(query, label)
        self.functions[ANY_MEASURE] = Letter(self.letter("any")), Letter(self.letter("any free term"))
        letters |= {family: self._part_letter(family) for family in FAMILIES if family not in letters}
        self.parts = PartNames(model, letters)
        #: The letters that families of parts are printed with, where the author has given theirs another use.
        self._displaced = {
            letter: self._claim(spare_letters(family))
            for family, letter in letters.items()
            if letter in self._reserved and letter not in self._chosen
        }

    def _letter_of_role(self, role: str) -> str:
        if letter := self._chosen_letter(role) if role not in self.model.measures else None:
            return f"{{{letter.at()}}}" if letter.superscript else letter.head
        return self._claim(_LETTERS[role].split(), _SUBSCRIPTS.get(role))

    def _chosen_letter(self, name: str) -> Letter | None:
        """Return the letter that the author chose for something in `[report]`, if there is one."""
        split = letter_and_subscript(self._chosen.get(name, ""))
        return split[0] if split else None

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

    def _subscript_kinds(self, subscript: str) -> set[str]:
        """Return the kinds of subscript in `_SUBSCRIPTS` that a user's subscript could be taken for."""
        indices = {*self._indices.values(), *"ijk"}
        halves = subscript.split(",") if "," in subscript else list(subscript)
        kinds = {
            "state": subscript in indices,
            "pair": len(halves) == 2 and indices.issuperset(halves),
            "number": subscript.isdigit(),
            "none": not subscript,
            "clock": bool(subscript) and any(x.replace("_", "").endswith(subscript) for x in self.model.clocks),
        }
        return {kind for kind, holds in kinds.items() if holds}

    def _part_letter(self, family: str) -> str:
        """Take a letter for a family of parts.

        A model that leaves no letter free shares one with its parts, whose subscripts then tell them apart.
        """
        names = {head_of(subscripted(*split_name(x))) for x in (*self.names, *self.model.clocks, *self.model.measures)}
        free_letters = (x for x in spare_letters(family) if x not in self._taken and x not in names)
        letter = next(free_letters, FAMILIES[family][0])
        self._taken.add(letter)
        return letter

    def _claim(self, candidates: Iterable[str], subscripts: set[str] | None = None) -> str:
        """Take the first free letter among some candidates, or else the first candidate in another typeface.

        If the kinds of `subscripts` that the letter will carry are given, the first candidate may be shared with a
        user's symbol whose subscript is of another kind.
        """
        first, *others = candidates
        kinds_in_use = (self._subscript_kinds(subscript_of(x)) for x in self._user_symbols if head_of(x) == first)
        if subscripts and first not in self._claimed and not any(x & subscripts for x in kinds_in_use):
            self._taken.discard(first)
        typefaces = []
        if len(first) == 1:
            typefaces = ["mathcal", "mathsf"] if first.isupper() else ["mathsf"]
        styled = (rf"\{style}{{{first}}}" for style in (*typefaces, "check", "breve", "dot", "ddot"))
        options = [first, *others, *styled]
        letter = next(
            (x for x in options if x not in self._taken | self._reserved), rf"{{{first}^{{[{len(self._taken)}]}}}}"
        )
        self._taken.add(letter)
        self._claimed.add(letter)
        return letter

    def _clock_letters(self) -> dict[str, _ClockLetters]:
        """Return the letters of each clock. A clock that is like another has the same letters."""
        clocks = self.model.unlike_clocks
        taken_before = self._taken | self._reserved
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
                self._taken.add(head_of(latex))
                chosen[name] = _ClockLetters(f"{{{latex}}}", subscripted(self.letter("cdf"), whole), "", of_mean)
            elif has_twin:
                as_text = rf"\textrm{{{escape(name)}}}"
                chosen[name] = _ClockLetters("", "", as_text, as_text)
            elif len(letter) == 1 and letter.islower() and not {letter, letter.upper()} & taken_before:
                self._taken |= {letter, letter.upper()}
                chosen[name] = _ClockLetters(letter, letter.upper(), subscript, of_mean)
            elif len(letter) == 1 and letter.islower() and letter not in taken_before:
                self._taken.add(letter)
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

    def _functions_of_authors_symbols(self) -> dict[str, Letter]:
        """Return the letter of each function of time that follows from the author's letter or symbol for its measure.

        As in papers, the busy period B_0^R is the limit of B_0^R(t). Any other subscript becomes a superscript.
        """
        functions: dict[str, Letter] = {}
        for query, label in self.labels.items():
            letter = self._chosen_letter(label)
            split = None if letter or query.is_passage else letter_and_subscript(self._measures.get(label, ""))
            if split and label != self.model.complement_name:
                letter, subscript = split
                start = self._indices.get(self.model.only_start or "")
                is_plain = subscript in ("", r"\infty", start) and self._is_free(letter, label, functions.values())
                letter = letter if is_plain else letter.qualified(subscript)
                letter = letter if self._is_free(letter, label, functions.values()) else None
            if letter:
                functions[label] = letter
                if not letter.superscript and letter.head != "R":
                    self._claimed.add(letter.head)
        return functions

    def _is_free(self, letter: Letter, measure: str, others: Iterable[Letter]) -> bool:
        """Tell whether a measure's function can have a letter, and with a state's index look like nothing else."""
        if letter in others or (not letter.superscript and letter.head in (*self._claimed, "s", "t")):
            return False
        symbols = [x for x in self._user_symbols if x != self._measures[measure]]
        splits = filter(None, map(letter_and_subscript, [*symbols, *(x.latex for x in self.model.clocks.values())]))
        return not any(other == letter and subscript in self._indices.values() for other, subscript in splits)

    def _measure_letters(self, query: Query, label: str) -> tuple[Letter, Letter]:
        """Take the letters of a query's function of time and of its free term."""
        if label == self.model.complement_name:
            bar = with_bar(self._measures.get("availability") or self.functions["availability"][0].at())
            return Letter(bar), Letter("")
        kind = label if label in _MEASURE_LETTERS else "count" if query.kind == "count" else "time"
        usual, free_term = _MEASURE_LETTERS["mtsf" if query.is_passage else kind]
        if label in self._authors_functions:
            function = self._authors_functions[label]
        elif label == "mtsf":
            function = self._function_of_failure()
        else:
            spare = _SPARE_LETTERS.split() if kind != "availability" else []
            namesakes = [x for x in self._user_symbols if head_of(x) == usual[0]]
            # The availability A is told from a user's A^D by the superscript.
            if label == "availability" and namesakes and all("^" in x for x in namesakes):
                self._taken.discard(usual[0])
            function = Letter(self._claim([*usual.split(), *spare]))
        # Free terms of one kind share a letter, and a superscript tells whose they are.
        plain = Letter(self._free_letter(free_term), function.superscript)
        is_used = any(plain == other for _, other in self.functions.values())
        return function, Letter(plain.head, function.head + function.superscript) if is_used else plain

    def _new_free_letter(self, letter: str) -> str:
        """Take the letter of a kind of free term. It shares none with a clock, whose letters are functions too."""
        of_clocks = {head_of(x) for letters in self._clocks.values() for x in (letters.density, letters.distribution)}
        return self._claim([letter], None if letter in of_clocks else {"state"})

    def _function_of_failure(self) -> Letter:
        """Return the letter of the time to system failure from each state.

        That is the reliability's own letter, unless the notation has distribution functions or R_i is taken.
        """
        if "mtsf" in self.stieltjes_labels:
            return Letter(self.letter("passage"))
        reliability = self._reliability
        splits = filter(None, map(letter_and_subscript, self._user_symbols))
        is_taken = any(x == reliability and subscript in self._indices.values() for x, subscript in splits)
        if is_taken or reliability in self._authors_functions.values():
            return Letter(with_bar(self.letter("passage")))
        return reliability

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
        return self._chosen_letter(spelling) if is_part else None

    def faults_of_chosen_letters(self, parts: Collection[Part]) -> list[str]:
        """Say which of the author's letters are for none of a report's `parts`, or look like a parameter."""
        known = {*self.model.measures, *QUANTITIES, *(x.variant for x in parts), *(x.spelling for x in parts)}
        parameters = {glyphs(latex): name for name, latex in self.names.items()}
        faults = [
            f"there is no part {name}, for which [report] has a letter" for name in self._chosen if name not in known
        ]
        for name, latex in self._chosen.items():
            if glyphs(latex) in parameters and name not in QUANTITIES:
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
