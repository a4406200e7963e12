"""Gives out the letters of a derivation, so that none looks like a user's symbol or like another letter."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cache

from derive.model.explicit import ExplicitModel
from derive.printing.scripts import Letter, head_of, letter_and_subscript, subscript_of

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


class Alphabet:
    """The letters that are in use in one model. They are given out in the order in which they are first asked for."""

    def __init__(self, model: ExplicitModel, user_symbols: Iterable[str], indices: Mapping[str, str]) -> None:
        """`indices` has the subscript of each state."""
        self._model = model
        self._indices = indices
        self.user_symbols = list(user_symbols)
        #: The letters that the author chose in `[report]`.
        self.reserved = set(map(head_of, model.report.manuscript.letters.values()))
        #: All other letters that are in use.
        self.taken = {"s", "t", *map(head_of, self.user_symbols)}
        #: The letters that the derivation has taken.
        self.claimed: set[str] = set()
        #: Returns the letter of a role in `_LETTERS`, and claims it on the first call.
        self.letter = cache(self._letter_of_role)

    def _letter_of_role(self, role: str) -> str:
        if letter := self.chosen(role) if role not in self._model.measures else None:
            return f"{{{letter.at()}}}" if letter.superscript else letter.head
        return self.claim(_LETTERS[role].split(), _SUBSCRIPTS.get(role))

    def chosen(self, name: str) -> Letter | None:
        """Return the letter that the author chose for something in `[report]`, if there is one."""
        split = letter_and_subscript(self._model.report.manuscript.letters.get(name, ""))
        return split[0] if split else None

    def _subscript_kinds(self, subscript: str) -> set[str]:
        """Return the kinds of subscript in `_SUBSCRIPTS` that a user's subscript could be taken for."""
        indices = {*self._indices.values(), *"ijk"}
        halves = subscript.split(",") if "," in subscript else list(subscript)
        kinds = {
            "state": subscript in indices,
            "pair": len(halves) == 2 and indices.issuperset(halves),
            "number": subscript.isdigit(),
            "none": not subscript,
            "clock": bool(subscript) and any(x.replace("_", "").endswith(subscript) for x in self._model.clocks),
        }
        return {kind for kind, holds in kinds.items() if holds}

    def claim(self, candidates: Iterable[str], subscripts: set[str] | None = None) -> str:
        """Take the first free letter among some candidates, or else the first candidate in another typeface.

        If the kinds of `subscripts` that the letter will carry are given, the first candidate may be shared with a
        user's symbol whose subscript is of another kind.
        """
        first, *others = candidates
        kinds_in_use = (self._subscript_kinds(subscript_of(x)) for x in self.user_symbols if head_of(x) == first)
        if subscripts and first not in self.claimed and not any(x & subscripts for x in kinds_in_use):
            self.taken.discard(first)
        typefaces = []
        if len(first) == 1:
            typefaces = ["mathcal", "mathsf"] if first.isupper() else ["mathsf"]
        styled = (rf"\{style}{{{first}}}" for style in (*typefaces, "check", "breve", "dot", "ddot"))
        options = [first, *others, *styled]
        letter = next(
            (x for x in options if x not in self.taken | self.reserved), rf"{{{first}^{{[{len(self.taken)}]}}}}"
        )
        self.taken.add(letter)
        self.claimed.add(letter)
        return letter
