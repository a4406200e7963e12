"""The names and meanings of *parts*, which are the subexpressions that formulas define once and then use by name.

Each name is a letter with at most a subscript. The letter tells the part's *family*, such as rates or integrals.
"""

from __future__ import annotations

import itertools
import string
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy

from derive.algebra.atoms import AGE, ZERO, Expr, OverRoots, Part, Place, Root, coefficients_of, s, t
from derive.algebra.shorten import scaled, tidy, tidy_polynomial
from derive.model.explicit import ExplicitModel

#: For each kind of part, the letters to try first. They are Latin, so that every output can spell them.
FAMILIES = {
    "probability": "xzyw",
    "count": "nNmc",
    "time": "TXY",
    "rate": "abw",
    "ratio": "yzwX",
    "denominator": "LCQ",
    "integral": "IJ",
    "root": "rzn",
    "mode": "FGH",
    "other": "zywX",
    "coefficient": "bdn",
    "weight": "cdC",
    "frequency": "wn",
    "small": "hnd",
    "piece": "EFG",
}
#: The families of a derivation, which choose their letters before the functions of time do.
MAIN_FAMILIES = "probability", "count", "time", "rate", "ratio", "denominator"
# These would be read as a constant, a digit, an index or a variable.
_UNUSABLE = "eloOijkstuv"


def spare_letters(family: str) -> Iterator[str]:
    """Yield the letters that a family may have, the preferred ones first."""
    return (x for x in (*FAMILIES[family], *string.ascii_letters[::-1]) if x not in _UNUSABLE)


@dataclass(frozen=True)
class Quoted:
    """Some of the user's own words, such as the name of an event or what a measure is about."""

    text: str
    #: Whether the words are a name or a label, which a report typesets, and not a description.
    is_name: bool = True


#: What a printer can spell in a phrase: a state, a formula, the name of a clock, or the user's words.
Noun: TypeAlias = "Place | Expr | str | Quoted"
#: What a phrase speaks of.
Subject: TypeAlias = "Noun | Meaning"
# A longer list is cut short.
_MOST_LISTED = 20


@dataclass(frozen=True)
class Meaning:
    """What a part means or why it holds, as a phrase with a `{}` for each subject."""

    phrase: str
    subjects: tuple[Subject, ...] = ()

    def map(self, change: Callable[[Any], Subject]) -> Meaning:
        """Return the phrase with a function applied to each subject that is no phrase itself."""
        return Meaning(
            self.phrase, tuple(x.map(change) if isinstance(x, Meaning) else change(x) for x in self.subjects)
        )

    def replaced(self, replacements: Mapping[Expr, Expr]) -> Meaning:
        """Return the phrase with some names replaced in the formulas that it speaks of."""
        return self.map(lambda x: x.xreplace(replacements) if isinstance(x, sympy.Expr) else x)

    def worded(self, spell: Callable[[Noun], str]) -> str:
        """Return the phrase as text, with each subject printed by `spell`."""
        return self.phrase.format(*(x.worded(spell) if isinstance(x, Meaning) else spell(x) for x in self.subjects))


def phrase(text: str, *subjects: Any) -> Meaning:
    """Return a phrase about some subjects. A derivation may give its own terms, and later `map` them to formulas."""
    return Meaning(text, subjects)


def listed(subjects: Sequence[Subject], conjunction: str = "and") -> Meaning:
    """Return some subjects as a list in words."""
    if len(subjects) > _MOST_LISTED:
        kept = _MOST_LISTED - 2
        subjects = [*subjects[:kept], phrase(f"{len(subjects) - kept} others")]
    *first, last = ["{}"] * len(subjects) or ["none"]
    return phrase(f"{', '.join(first)} {conjunction} {last}" if first else last, *subjects)


class PartNames:
    """Gives out the names of one model's parts, avoiding the user's own names.

    `letters` has the letter of each family. An integral or a sum over roots keeps the name that it is first given.
    """

    def __init__(self, model: ExplicitModel, letters: Mapping[str, str]) -> None:
        self.letters = {**letters, "pole": "s"}
        self._user_names = {*model.parameters, *model.definitions, *model.clocks, *model.measures, *model.states}
        self._user_names.update(model.sizes)
        self._given: dict[Expr, Part] = {}
        self._roots: dict[Expr, list[Part]] = {}
        self._taken: set[str] = set()

    def unused(self, family: str, taken: Collection[str], alone: bool = False) -> Iterator[Part]:
        """Yield the names of a family that are not `taken`. A part that is `alone` in its family needs no subscript."""
        subscripts: Iterator[str] = map(str, itertools.count(1))
        if alone and family != "pole":
            subscripts = itertools.chain([""], subscripts)
        for subscript in subscripts:
            spelling = self.letters[family] + subscript
            if spelling not in taken and spelling not in self._user_names and spelling not in self._taken:
                yield Part.called(self.letters[family], subscript)

    def another(self, part: Part, taken: Collection[str]) -> Part:
        """Return a name with the same letter that is not `taken`."""
        return Part.called(part.variant, next(self.unused(self.family_of(part), taken)).indices[0], part.indices[1])

    def family_of(self, part: Part) -> str:
        return next(family for family, letter in self.letters.items() if letter == part.variant)

    def _new(self, family: str) -> Part:
        """Return the next name of a family, and reserve it on all sheets."""
        part = next(self.unused(family, ()))
        self._taken.add(part.spelling)
        return part

    def piece(self, value: Expr, variable: str) -> Part:
        """Return the name of a subexpression that is too long for its line."""
        if value not in self._given:
            name = self._new("piece")
            self._given[value] = Part.called(name.variant, name.indices[0], variable)
        return self._given[value]

    def of(self, expression: Expr) -> Part:
        """Return the name of an integral or of a sum over roots.

        A function of s has the name of its value at 0, unless another function has taken that.
        """
        if expression not in self._given:
            family = "mode" if isinstance(expression, OverRoots) else "integral"
            at_zero = expression.xreplace({s: ZERO})
            if at_zero == expression:
                name = self._new(family)
                variable = next((x.name for x in (t, AGE) if x in expression.free_symbols), "")
            else:
                name = self.of(at_zero)
                variable = "s"
            if Part.called(name.variant, name.indices[0], variable) in self._given.values():
                name = self._new(family)
            self._given[expression] = Part.called(name.variant, name.indices[0], variable)
        return self._given[expression]

    def is_function(self, part: Part) -> bool:
        """Tell whether a part looks like a function, so that a bracket after it could be read as its argument."""
        return bool(part.indices[1]) or part.variant in (self.letters["mode"], self.letters["integral"])

    def roots(self, polynomial: Expr) -> list[Part]:
        """Return the names of a polynomial's roots."""
        if polynomial not in self._roots:
            self._roots[polynomial] = [self._new("root") for _ in coefficients_of(polynomial)[1:]]
        return self._roots[polynomial]

    def root_definitions(self, polynomial: Expr, abbreviations: Mapping[Expr, Expr]) -> list[tuple[Part, Expr]]:
        """Return the name and the definition of each root of a polynomial. The roots of a quadratic are radicals."""
        names = self.roots(polynomial)
        constant, linear, *_ = coefficients_of(polynomial)
        product = tidy(constant, abbreviations)
        total = tidy(-linear, abbreviations)
        if len(names) > 2:
            shown = tidy_polynomial(polynomial, abbreviations)
            return [(name, Root(shown, number)) for number, name in enumerate(names, 1)]
        spread = sympy.sqrt(total**2 + scaled(sympy.Integer(-4), product))
        return [(name, scaled(sympy.S.Half, total + sign * spread)) for name, sign in zip(names, (-1, 1), strict=True)]
