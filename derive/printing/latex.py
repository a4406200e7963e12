"""Prints formulas and numbers as LaTeX."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import sympy

from derive.algebra import atoms, indexed
from derive.algebra.atoms import AGE, FAILURE_TIME, REPAIR_TIME, Expr, Named, Place, dummy_time, s, t
from derive.model import queries
from derive.model.state_expressions import COMPARISONS, SymbolicOperation
from derive.model.unknowns import Unknowns
from derive.printing.accuracy import SHORT, decimal_text
from derive.printing.escape import escape
from derive.printing.labels import as_running_text, label_spans
from derive.printing.parts import Noun, Quoted
from derive.printing.printer import Printer, by_falling_powers, decimal_of
from derive.printing.scripts import Letter, subscripted
from derive.printing.symbols import Symbols

_FUNCTIONS = {
    "I0": r"\mathrm{I}_0",
    "log": r"\ln",
    "cos": r"\cos",
    "sin": r"\sin",
    "RealPart": r"\operatorname{Re}",
    "ImaginaryPart": r"\operatorname{Im}",
    "gamma": r"\Gamma",
    "erfc": r"\operatorname{erfc}",
    "Max": r"\max",
    "Min": r"\min",
    "GammaTail": r"\bar{\Gamma}_{\mathrm{reg}}",
    "GammaHead": r"\Gamma_{\mathrm{reg}}",
}
_CONSTANTS = {sympy.oo: r"\infty", -sympy.oo: r"-\infty", sympy.E: r"\mathrm{e}", sympy.pi: r"\pi"}
# For each kind of `Named` quantity that goes from one state to another, the role of its letter in `Symbols.letter`.
_STEP_LETTERS = {"q": "q", "q*": "q", "Q": "Q", "Q*": "Q", "p": "p", "p|x": "p", "m": "m", "W": "L", "W*": "L"}
# The argument of a measure from one state (X), or of the free term of its renewal equation (b), by kind.
_MEASURE_ARGUMENTS = {"X": "(t)", "X*": "(s)", "b": "(t)", "b*": "(s)", "b0": "(0)"}
# The arguments of the probability of a state, and of its density in the age and at the age 0, by kind.
_STATE_ARGUMENTS = {"state": "(t)", "state*": "(s)", "density*": "({age}, s)", "boundary*": "(0, s)"}
# The text after the symbol of a numerator (N) or a denominator (D), by kind.
_RATIO_SUFFIXES = {"N": "(0)", "N*": "(s)", "N'": "'(0)", "D": "(0)", "D*": "(s)", "D'": "'(0)"}
_VARIABLES = {dummy_time(1): "u", dummy_time(2): "v", FAILURE_TIME: "x", REPAIR_TIME: "y", AGE: "age"}
# LaTeX that is higher than a line, and so needs brackets that grow.
_TALL = re.compile(r"\\frac|\\int|\\sum|\\prod|\\binom")
# A longer exponent, in characters, is too small to read, and becomes exp(...).
_LONGEST_EXPONENT = 70


class LatexPrinter(Printer):
    """Prints formulas as LaTeX, for mathematics mode."""

    relations: ClassVar = {"<": "<", "<=": r"\leq", ">": ">", ">=": r"\geq", "==": "=", "!=": r"\neq"}

    def __init__(self, unknowns: Unknowns, symbols: Symbols) -> None:
        super().__init__(unknowns, symbols)
        self._unknowns = unknowns
        self._depths = {dummy_time(depth): depth for depth in range(len(self.model.clocks))}

    @cached_property
    def in_text(self) -> LatexPrinter:
        """The printer for formulas within a sentence."""
        return SlashPrinter(self._unknowns, self.symbols)

    def words(self, text: str) -> str:
        return rf"\text{{{text}}}"

    def transition(self, source: str, target: str) -> str:
        return rf"{self.symbols.state(source)} \to {self.symbols.state(target)}"

    def signed_terms(self, total: Expr) -> list[str]:
        """Return the printed terms of a sum, or of the polynomial of some roots, at which a line can break."""
        if not isinstance(total, atoms.Root):
            return super().signed_terms(total)
        first, *others = super().signed_terms(by_falling_powers(total.args[0], s))
        return [rf"\text{{the roots of }} {first}", *others]

    def bracket(self, text: str) -> str:
        """Put brackets round a printed expression: parentheses, then square brackets around those, then braces."""
        if r"\bigl[" in text or r"\left[" in text:
            left, right = r"\{", r"\}"
        elif re.search(r"\([^()]* [-+] |\\left\(|\\bigl", text):
            left, right = "[", "]"
        else:
            left, right = "(", ")"
        if _TALL.search(text):
            return rf"\left{left}{text}\right{right}"
        return f"({text})" if left == "(" else rf"\bigl{left}{text}\bigr{right}"

    def joined(self, factors: Sequence[str]) -> str:
        """Join factors by juxtaposition, with a dot before a number, and a thin space where two would run together."""
        text = factors[0]
        for before, factor in pairwise(factors):
            has_word = any(re.match(r"\\(math|text)(it|rm)\{(?!e\})", x) for x in (before, factor))
            if factor[0].isdigit():
                text += r" \cdot "
            else:
                needs_room = has_word or factor.startswith(r"\int") or (before[-1] == ")" and factor[0] != "(")
                text += r"\," if needs_room else " "
            text += factor
        return text

    def product(self, factors: Sequence[Expr], alone: bool = True) -> str:
        """Print a product, in which a sum or product over an index is bracketed unless it comes last."""
        if not any(isinstance(x, indexed.OverIndex) for x in factors[:-1]):
            return super().product(factors, alone)
        first = [self.bracket(self(x)) if x.is_Add or isinstance(x, indexed.OverIndex) else self(x) for x in factors]
        return self.joined([*first[:-1], super().product(factors[-1:], alone=False)])

    def fraction(self, above: Sequence[Expr], below: Sequence[Expr]) -> str:
        """Print a fraction. Functions of time, conditions and tall factors stand beside it instead of above the bar."""
        before = [x for x in above if _is_comparison(x) or isinstance(x, indexed.Binomial)]
        if before:
            rest = [x for x in above if x not in before] or [atoms.ONE]
            return f"{self.product(before, alone=False)} {self.fraction(rest, below)}"
        beside = [
            x
            for x in above
            if (x.has(t, AGE) and not isinstance(x, sympy.Integral))
            or (x.is_Add and _TALL.search(self(x)))
            or isinstance(x, indexed.OverIndex)
        ]
        above = [x for x in above if x not in beside] or [atoms.ONE]
        text = rf"\frac{{{self.product(above)}}}{{{self.product(below)}}}"
        return f"{text} {self.product(beside, alone=False)}" if beside else text

    def inline(self, x: Expr) -> str:
        """Print an exponent, with a slash for a short fraction."""
        negative, above, below = self.fraction_parts(x)
        if not below or x.is_Add:
            return self(x)
        return ("-" if negative else "") + super().fraction(above, below)

    def applied(self, function: str, argument: str) -> str:
        """Print a function of an argument, given both as LaTeX."""
        return rf"{function}\!\left({argument}\right)" if _TALL.search(argument) else f"{function}({argument})"

    def leaf(self, x: Expr) -> str:
        if x.is_Symbol:
            return self._symbol(x)
        if x.is_Pow:
            return self._power(x)
        if isinstance(x, sympy.exp):
            exponent = self.inline(self.tidied(x.args[0]))
            if len(exponent) > _LONGEST_EXPONENT or _TALL.search(exponent):
                return self.applied(r"\exp", self.argument(x.args[0]))
            return rf"\mathrm{{e}}^{{{exponent}}}"
        if isinstance(x, atoms.ClockAtom):
            return self._of_clock(x)
        if isinstance(x, Named):
            return self._named(x)
        if isinstance(x, indexed.Indexed | indexed.OverIndex | indexed.Binomial | indexed.Factorial):
            return self._with_indices(x)
        if isinstance(x, SymbolicOperation):
            return self._operation(x)
        if isinstance(x, queries.Query):
            return self.symbols.query(x)
        if isinstance(x, sympy.Integral):
            text = self.product([x.function], alone=False)
            for variable, low, high in x.limits:
                text = rf"\int_{{{self.inline(low)}}}^{{{self.inline(high)}}} {text}\,\mathrm{{d}}{self(variable)}"
            return text
        return self._other(x)

    def _with_indices(self, x: Expr) -> str:
        """Print a part at some indices, a sum or product over an index, a binomial coefficient or a factorial."""
        if isinstance(x, indexed.Indexed):
            indices = ", ".join(map(self.in_text, x.indices))
            name = self(x.part)
            return f"{name}({indices})" if "_" in name else f"{name}_{{{indices}}}"
        if isinstance(x, indexed.OverIndex):
            sign = r"\sum" if isinstance(x, indexed.Sum) else r"\prod"
            limits = f"_{{{self(x.index)} = {self.in_text(x.low)}}}^{{{self.in_text(x.high)}}}"
            return f"{sign}{limits} {self.product([x.term], alone=False)}"
        if isinstance(x, indexed.Binomial):
            return rf"\binom{{{self(x.args[0])}}}{{{self(x.args[1])}}}"
        return f"{self.base(x.args[0])}!"

    def comparisons(self, comparisons: Sequence[Expr]) -> str:
        """Print some comparisons of counts as a statement, in one chain where they share their sides."""
        chains: list[list[Expr]] = []
        rights = [x.args[2] for x in comparisons]
        pending = sorted(comparisons, key=lambda x: (x.args[1] in rights, not x.has(indexed.Index)))
        while pending:
            chains.append([pending.pop(0)])
            while following := [x for x in pending if x.args[1] == chains[-1][-1].args[2]]:
                pending.remove(following[0])
                chains[-1].append(following[0])
        texts = (
            self.in_text(chain[0].args[1])
            + "".join(f" {self.relations[x.args[0].name]} {self.in_text(x.args[2])}" for x in chain)
            for chain in chains
        )
        return r",\ ".join(texts)

    def _operation(self, x: SymbolicOperation) -> str:
        """Print a comparison of counts, which is 1 or 0, or a function of them such as the minimum."""
        if x.kind in COMPARISONS:
            return rf"\mathbf{{1}}\{{{self.comparisons([x])}\}}"
        operands = ", ".join(map(self.in_text, x.operands))
        if x.kind == "floor":
            return rf"\lfloor {operands} \rfloor"
        return rf"\operatorname{{mod}}({operands})" if x.kind == "mod" else rf"\{x.kind}({operands})"

    def _other(self, x: Expr) -> str:
        """Print the rarer kinds of leaf, and any function that has no notation of its own."""
        if isinstance(x, atoms.MatrixEntry):
            matrix = subscripted(self.symbols.letter("matrix"), str(x.args[0]))
            time = x.args[3]
            place = self.symbols.pair(x.places[0], x.places[1])
            return rf"\bigl[\mathrm{{e}}^{{{matrix} {self.base(time)}}}\bigr]_{{{place}}}"
        if isinstance(x, atoms.Indicator):
            return rf"\mathbf{{1}}\{{{self(x.args[0])} < {self(x.args[1])}\}}"
        if isinstance(x, queries.PartialDerivative):
            return rf"\frac{{\partial {self.base(x.args[0])}}}{{\partial {self(x.args[1])}}}"
        if isinstance(x, queries.Cutoff):
            return rf"\bigl\{{{self(x.args[1])} : {self(x.args[0])} = 0\bigr\}}"
        if isinstance(x, atoms.OverRoots):
            return self._over_roots(x)
        if isinstance(x, atoms.Root):
            return " ".join(self.signed_terms(x))
        if isinstance(x, atoms.Applied):
            return f"{self(x.args[0]).removesuffix('(s)')}({self(x.args[1])})"
        if x.is_Float:
            sign = "-" if float(x) < 0 else ""
            return sign + number_from_text(decimal_of(x))
        if not x.args:
            return _CONSTANTS.get(x, r"\textrm{undefined}")
        name = type(x).__name__
        return self.applied(_FUNCTIONS.get(name, rf"\operatorname{{{name}}}"), ", ".join(map(self, x.args)))

    def _over_roots(self, x: atoms.OverRoots) -> str:
        """Print a sum over the roots of a polynomial: with both terms for a quadratic, and otherwise with a Σ."""
        first, *others = self.symbols.parts.roots(x.args[1])
        if len(others) == 1:
            return self(self.written_out(x))
        i = self.symbols.letter("i")
        j = self.symbols.letter("j")
        root = atoms.Part.called(first.variant, j)
        other = atoms.Part.called(first.variant, i)
        below = rf"\prod_{{{i} \neq {j}}} ({self(other)} - {self(root)})"
        ends = rf"_{{{j} = {first.indices[0]}}}^{{{others[-1].indices[0]}}}"
        return rf"\sum{ends} \frac{{{self(x.args[0].xreplace({atoms.ROOT: root}))}}}{{{below}}}"

    def subject(self, subject: Noun) -> str:
        """Print a subject of a `Meaning` for text mode."""
        if isinstance(subject, Quoted):
            return as_running_text(label_spans(subject.text)) if subject.is_name else escape(subject.text)
        if isinstance(subject, str):
            about = self.model.clocks[subject].about
            return f"the {escape(about)}" if about else f"the time with density ${self.symbols.density(subject)}$"
        return f"${self.symbols.state(subject) if isinstance(subject, Place) else self(subject)}$"

    def _symbol(self, x: Expr) -> str:
        """Print a variable, a parameter, a definition or a measure. A definition in t or s shows that argument."""
        if x in (s, t) or isinstance(x, indexed.Index):
            return str(x.name)
        if x in _VARIABLES:
            return self.symbols.letter(_VARIABLES[x])
        if x in self._depths:
            return f"t_{{{self._depths[x]}}}"
        symbol = self.symbols.name(x.name)
        definition = self.model.expand(x)
        if definition.has(t):
            return f"{symbol}(t)"
        return f"{symbol}(s)" if definition.has(s) else symbol

    def _power(self, x: Expr) -> str:
        if x.exp == sympy.S.Half:
            return rf"\sqrt{{{self(x.base)}}}"
        base = self.base(x.base)
        has_superscript = base[-1] not in ")]" and re.search(r"[\^']", base) and not x.base.is_Add
        if has_superscript or isinstance(x.base, atoms.Quotient | sympy.Integral | sympy.exp | indexed.OverIndex):
            base = self.bracket(base)
        return f"{base}^{{{self.inline(x.exp)}}}"

    def _of_clock(self, x: atoms.ClockAtom) -> str:
        """Print a moment, a transform, or a function of time that describes a clock's law."""
        symbols = self.symbols
        last = x.args[-1]
        if isinstance(x, atoms.Moment):
            return symbols.mean(x.clock) + ("" if last == 1 else f"^{{({self(last)})}}")
        if isinstance(x, atoms.Transform):
            order = x.args[1]
            marks = r"\prime" * int(order) if order in (0, 1, 2) else f"({self(order)})"
            return self.applied(f"{symbols.density(x.clock)}^{{*{marks}}}", self.argument(last))
        if isinstance(x, atoms.Hazard):
            return self.applied(symbols.hazard(x.clock), self(last))
        is_survival = isinstance(x, atoms.Survival)
        function = symbols.density(x.clock) if isinstance(x, atoms.Pdf) else symbols.distribution(x.clock, is_survival)
        return self.applied(function, r" \mid ".join(map(self, x.args[1:])))

    def _named(self, x: Named) -> str:
        """Print a part or a quantity of the derivation."""
        if isinstance(x, atoms.Part):
            return self.symbols.part(x.variant, x.indices[0]) + (
                f"({self(sympy.Symbol(x.indices[1]))})" if x.indices[1] else ""
            )
        symbols = self.symbols
        if x.kind in _MEASURE_ARGUMENTS:
            return self.of_measure(x.kind, x.variant, symbols.index(x.places[0]))
        if x.kind in _STATE_ARGUMENTS:
            arguments = _STATE_ARGUMENTS[x.kind].format(age=self(AGE) if x.kind == "density*" else "")
            return (
                Letter(symbols.letter("state")).at(symbols.index(x.places[0]), "*" * x.kind.endswith("*")) + arguments
            )
        if x.kind in _RATIO_SUFFIXES:
            return subscripted(symbols.letter(x.kind[0]), x.variant) + _RATIO_SUFFIXES[x.kind]
        return self._kernel_quantity(x)

    def of_measure(self, kind: str, label: str, index: str) -> str:
        """Print the function of a measure (X) or its free term (b), for a state's index: in time, or transformed."""
        of_measure, of_free_term = self.symbols.functions[label]
        is_free_term = kind.startswith("b")
        is_stieltjes = label in self.symbols.stieltjes_labels and not (is_free_term and label == "mtsf")
        mark = "" if kind in ("X", "b") else "**" if is_stieltjes else "*"
        return (of_free_term if is_free_term else of_measure).at(index, mark) + _MEASURE_ARGUMENTS[kind]

    def _kernel_quantity(self, x: Named) -> str:
        """Print a named quantity of a derivation, such as p_ij. Transforms leave out their argument s, as papers do."""
        symbols = self.symbols
        kind = x.kind
        places = x.places
        role = "m" if kind == "cycle" else _STEP_LETTERS.get(kind, kind.rstrip("*"))
        letter = symbols.letter(role)
        via: Sequence[Place] = ()
        if kind in _STEP_LETTERS:
            subscript = symbols.pair(places[0], places[1], x.variant == "passing")
            via = places[2:]
            if kind == "p|x":
                subscript += rf" \mid {symbols.letter('x')}"
        elif kind in ("mu", "cycle", "U", "U*"):
            subscript = symbols.index(places[0])
            via = places[1:]
        else:
            subscript = x.indices[0]

        superscript = ""
        # A quantity of a first passage has a hat and, after the first passage, that passage's number.
        if x.variant.isdigit():
            letter = rf"\hat{{{letter}}}"
            if x.variant != "1":
                superscript += f"[{x.variant}]"
        if via:
            superscript += f"({','.join(map(symbols.index, via))})"
        if kind.endswith("*"):
            superscript += "**" if kind == "Q*" else "*"
        text = f"{letter}_{{{subscript}}}"
        if superscript:
            text += f"^{{{superscript}}}"
        return f"{text}(t)" if kind in ("q", "Q") else text


class SlashPrinter(LatexPrinter):
    """Prints formulas as LaTeX for running text, in which a fraction has a slash."""

    def fraction(self, above: Sequence[Expr], below: Sequence[Expr]) -> str:
        return Printer.fraction(self, above, below)


def _is_comparison(x: Expr) -> bool:
    return isinstance(x, SymbolicOperation) and x.kind in COMPARISONS


def number(value: float, digits: int = SHORT) -> str:
    """Return a number as LaTeX, with enough digits that one near 1 does not print as 1."""
    return number_from_text(decimal_text(value, digits))


def number_from_text(text: str) -> str:
    """Return a number that Python has formatted, such as `2e-05`, as LaTeX."""
    mantissa, _, exponent = text.partition("e")
    if exponent:
        return ("" if mantissa == "1" else rf"{mantissa} \times ") + f"10^{{{int(exponent)}}}"
    return {"inf": r"\infty", "-inf": r"-\infty", "nan": r"\textrm{undefined}"}.get(text, text)
