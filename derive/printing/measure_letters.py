"""Chooses the letters of each measure's function of time, and of the free term of its renewal equations."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import cache

from derive.model.explicit import ExplicitModel
from derive.model.queries import Query
from derive.printing.alphabet import Alphabet
from derive.printing.scripts import Letter, head_of, letter_and_subscript, with_bar

#: The label of the function that stands for any of the long-run measures.
ANY_MEASURE = ""
# For each kind of measure, the letters to try for its function of time, and the letter of its free term.
_MEASURE_LETTERS = {"mtsf": ("R", "Z"), "availability": ("A", "M"), "time": ("B C H Y", "W"), "count": ("V", "v")}
# The letters to try for a measure once those of its kind are taken.
_SPARE_LETTERS = "B C H J Y X W G O T V Z"


class MeasureLetters:
    """The letters of one model's measures. Those that follow from the author's symbols are claimed at once."""

    def __init__(
        self,
        model: ExplicitModel,
        labels: Mapping[Query, str],
        alphabet: Alphabet,
        symbols: Mapping[str, str],
        indices: Mapping[str, str],
    ) -> None:
        """`symbols` are those that the author gave to measures, and `indices` the subscripts of the states."""
        self._model = model
        self._labels = labels
        self._alphabet = alphabet
        self._measures = symbols
        self._indices = indices
        self._of_clocks: Collection[str] = ()
        self._free_letter = cache(self._new_free_letter)
        self._authors_functions = self._functions_of_authors_symbols()
        is_stieltjes = model.report.manuscript.notation == "stieltjes"
        #: The labels of the queries whose functions are distribution functions or totals, with Stieltjes transforms.
        self.stieltjes_labels = {
            x for query, x in labels.items() if is_stieltjes and (query.kind == "count" or x == "mtsf")
        }
        self.reliability = Letter("R")
        #: For each query's label, the letters of its function of time and of its free term.
        self.functions: dict[str, tuple[Letter, Letter]] = {}

    def claim_others(self, of_clocks: Collection[str]) -> None:
        """Choose all the other letters, once the clocks have theirs."""
        alphabet = self._alphabet
        self._of_clocks = of_clocks
        if "mtsf" in self._model.measures:
            self.reliability = alphabet.chosen("reliability") or Letter(alphabet.claim(["R"], {"none"}))
        # A busy period is B by custom, so it chooses before other fractions of time.
        for query, label in sorted(
            self._labels.items(), key=lambda item: item[1] not in ("mtsf", "availability", "busy")
        ):
            self.functions[label] = self._measure_letters(query, label)
        self.functions[ANY_MEASURE] = Letter(alphabet.letter("any")), Letter(alphabet.letter("any free term"))

    def _functions_of_authors_symbols(self) -> dict[str, Letter]:
        """Return the letter of each function of time that follows from the author's letter or symbol for its measure.

        As in papers, the busy period B_0^R is the limit of B_0^R(t). Any other subscript becomes a superscript.
        """
        functions: dict[str, Letter] = {}
        for query, label in self._labels.items():
            letter = self._alphabet.chosen(label)
            split = None if letter or query.is_passage else letter_and_subscript(self._measures.get(label, ""))
            if split and label != self._model.complement_name:
                letter, subscript = split
                start = self._indices.get(self._model.only_start or "")
                is_plain = subscript in ("", r"\infty", start) and self._is_free(letter, label, functions.values())
                letter = letter if is_plain else letter.qualified(subscript)
                letter = letter if self._is_free(letter, label, functions.values()) else None
            if letter:
                functions[label] = letter
                if not letter.superscript and letter.head != "R":
                    self._alphabet.claimed.add(letter.head)
        return functions

    def _is_free(self, letter: Letter, measure: str, others: Iterable[Letter]) -> bool:
        """Tell whether a measure's function can have a letter, and with a state's index look like nothing else."""
        if letter in others or (not letter.superscript and letter.head in (*self._alphabet.claimed, "s", "t")):
            return False
        symbols = [x for x in self._alphabet.user_symbols if x != self._measures[measure]]
        return not self._is_used_with_an_index(letter, [*symbols, *(x.latex for x in self._model.clocks.values())])

    def _is_used_with_an_index(self, letter: Letter, symbols: Iterable[str]) -> bool:
        """Tell whether one of some symbols is a letter with a state's index as its subscript."""
        splits = filter(None, map(letter_and_subscript, symbols))
        return any(other == letter and subscript in self._indices.values() for other, subscript in splits)

    def _measure_letters(self, query: Query, label: str) -> tuple[Letter, Letter]:
        """Take the letters of a query's function of time and of its free term."""
        if label == self._model.complement_name:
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
            namesakes = [x for x in self._alphabet.user_symbols if head_of(x) == usual[0]]
            # The availability A is told from a user's A^D by the superscript.
            if label == "availability" and namesakes and all("^" in x for x in namesakes):
                self._alphabet.taken.discard(usual[0])
            function = Letter(self._alphabet.claim([*usual.split(), *spare]))
        # Free terms of one kind share a letter, and a superscript tells whose they are.
        plain = Letter(self._free_letter(free_term), function.superscript)
        is_used = any(plain == other for _, other in self.functions.values())
        return function, Letter(plain.head, function.head + function.superscript) if is_used else plain

    def _new_free_letter(self, letter: str) -> str:
        """Take the letter of a kind of free term. It shares none with a clock, whose letters are functions too."""
        return self._alphabet.claim([letter], None if letter in self._of_clocks else {"state"})

    def _function_of_failure(self) -> Letter:
        """Return the letter of the time to system failure from each state.

        That is the reliability's own letter, unless the notation has distribution functions or R_i is taken.
        """
        if "mtsf" in self.stieltjes_labels:
            return Letter(self._alphabet.letter("passage"))
        reliability = self.reliability
        is_taken = self._is_used_with_an_index(reliability, self._alphabet.user_symbols)
        if is_taken or reliability in self._authors_functions.values():
            return Letter(with_bar(self._alphabet.letter("passage")))
        return reliability
