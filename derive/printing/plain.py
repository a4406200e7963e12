"""Prints formulas as plain text for the terminal and for JSON, and breaks long equations into lines.

The syntax is close to that of model files. Some notation, such as `p[S0>S1]` for a probability, is only for output.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, count, pairwise
from typing import ClassVar

import sympy

from derive.algebra import atoms, indexed
from derive.algebra.atoms import Expr, Named, Place, s
from derive.algebra.validity import ValidityCondition
from derive.laws import General, Law
from derive.model import queries
from derive.model.instants import instant_clocks
from derive.model.state_expressions import COMPARISONS, SymbolicOperation
from derive.printing.parts import Noun, Quoted
from derive.printing.printer import Printer, decimal_of

_FUNCTION_NAMES: dict[type, str] = {
    queries.TimeIn: "time",
    queries.Count: "count",
    **{queries.PASSAGES[moment]: name for name, moment in queries.PASSAGE_FUNCTIONS.items()},
    queries.Cutoff: "cutoff",
    queries.PartialDerivative: "derivative",
    atoms.RealPart: "re",
    atoms.ImaginaryPart: "im",
    sympy.gamma: "Gamma",
    indexed.Sum: "sum",
    indexed.Product: "product",
    indexed.Binomial: "binomial",
    indexed.Factorial: "factorial",
}
_KIND_LETTERS = {"cycle": "m", "b0": "n"}
# Where a line may end: before a sign or after a bracketed factor; failing that, after any factor or argument,
# though not within a number such as 1/3.
_BREAKS = re.compile(r"(?= [-−+] )|(?<=\)[*·/])"), re.compile(r"(?<=[*·/,])(?!(?<=\d/)\d)")
_INDENT = "    "
# More primes on a derivative are hard to count.
_MOST_PRIMES = 3
# A fraction of at most this many characters reads well on one line.
_SHORT_FRACTION = 30
# A longer list of laws does not fit on the line of a condition.
_LONGEST_LAWS = 45


class PlainPrinter(Printer):
    """Prints formulas with ASCII operators and function names."""

    relations: ClassVar = {sign: sign for sign in ("<", "<=", ">", ">=", "!=")} | {"==": "="}
    #: The sign for "is approximately".
    about = "~"
    #: The character of a fraction bar.
    rule = "-"

    def subject(self, subject: Noun) -> str:
        """Print a subject of a `Meaning`."""
        if isinstance(subject, Quoted):
            return f'"{subject.text}"'
        if isinstance(subject, str):
            about = self.model.clocks[subject].about
            return f"the {about} {subject}" if about else subject
        if isinstance(subject, Place):
            return subject.spelled(":") if subject.origin else "the start"
        return self(subject)

    def words(self, text: str) -> str:
        return text

    def transition(self, source: str, target: str) -> str:
        return queries.transition_name(source, target)

    def validity(self, validity_conditions: Sequence[ValidityCondition], indent: str = "  ") -> list[str]:
        """Return a line for each validity condition of a formula."""
        lines: list[str] = []
        for condition in validity_conditions:
            opening = "  and" if lines else "valid"
            lines.append(f"{indent}{opening} if {self.validity_condition(condition)}")
        return lines

    def bracket(self, text: str) -> str:
        return f"({text})"

    def joined(self, factors: Sequence[str]) -> str:
        return "*".join(factors)

    def law(self, law: Law) -> str:
        """Print a law as a model file writes it."""
        arguments = (self.law(x) if isinstance(x, Law) else self(x) for x in law.arguments)
        return f"{law.name}({', '.join(arguments)})" if law.arguments else law.name

    def takes_no_time(self, clock: str) -> str:
        return f"{clock} takes no time"

    def own_laws(self) -> str:
        instants = instant_clocks(self.model)
        clocks = ((name, x) for name, x in self.model.unlike_clocks.items() if name not in instants)
        laws = ", ".join(f"{name} is {self.law(x.law)}" for name, x in clocks if not isinstance(x.law, General))
        if len(laws) > _LONGEST_LAWS:
            laws = "the laws are the model's own"
        return f"{laws} (the particular level)"

    def leaf(self, x: Expr) -> str:
        if x.is_Symbol:
            return self._inner_times.get(x, str(x.name))
        if x.is_Pow:
            base = self.bracket(self(x.base)) if isinstance(x.base, atoms.Quotient) else self.base(x.base)
            return f"sqrt({self(x.base)})" if x.exp == sympy.S.Half else f"{base}^{self.base(x.exp)}"
        if isinstance(x, atoms.ClockAtom):
            return self._of_clock(x)
        if isinstance(x, Named):
            return self._named(x)
        if isinstance(x, indexed.Indexed):
            return f"{self(x.part)}({', '.join(map(self, x.indices))})"
        if isinstance(x, indexed.OverIndex):
            return f"{_FUNCTION_NAMES[type(x)]}({', '.join(map(self, x.args))})"
        if isinstance(x, SymbolicOperation):
            return self._operation(x)
        if isinstance(x, atoms.OverRoots):
            return self(self.written_out(x))
        if isinstance(x, atoms.Root):
            polynomial = self.polynomial(x.args[0], s)
            return f"root({polynomial}, {x.args[1]})" if x.args[1] else f"roots({polynomial})"
        if isinstance(x, atoms.Applied):
            function = self(x.args[0]).partition("(")[0]
            return f"{function}({self(x.args[1])})"
        if x.is_Float:
            sign = self.minus if float(x) < 0 else ""
            return sign + decimal_of(x)
        if isinstance(x, queries.Composite):
            whole = self.model.decomposition.on_whole_diagram(x)
            return self.symbols.labels.get(x, "?") if whole == x else self.base(whole)
        if isinstance(x, queries.Average):
            levels = x.reward_levels.items()
            terms = (self(time) if weight == 1 else f"{weight}*{self(time)}" for time, weight in levels)
            return self.bracket(" + ".join(terms))
        if isinstance(x, queries.Query):
            return f"{_FUNCTION_NAMES[type(x)]}({', '.join(x.names)})"
        if isinstance(x, sympy.Integral):
            text = self(x.function)
            for limits in x.limits:
                text = f"integral({text}, {', '.join(map(self, limits))})"
            return text
        if isinstance(x, atoms.MatrixEntry):
            row_and_column = ", ".join(place.spelled(":") for place in x.places)
            return f"expm(A{x.args[0]}*{self.base(x.args[3])})[{row_and_column}]"
        if isinstance(x, atoms.Indicator):
            return f"[{self(x.args[0])} < {self(x.args[1])}]"
        if not x.args:
            return {sympy.oo: "inf", -sympy.oo: "-inf", sympy.E: "exp(1)"}.get(x, str(x))
        return f"{_FUNCTION_NAMES.get(type(x), type(x).__name__)}({', '.join(map(self.argument, x.args))})"

    def _operation(self, x: SymbolicOperation) -> str:
        """Print a comparison of counts, which is 1 or 0, or a function of them such as Min."""
        operands = list(map(self, x.operands))
        if x.kind in COMPARISONS:
            sign = x.kind if x.kind == "==" else self.relations[x.kind]
            return f"[{operands[0]} {sign} {operands[1]}]"
        return f"{x.kind.capitalize() if x.kind in ('min', 'max') else x.kind}({', '.join(operands)})"

    def _of_clock(self, x: atoms.ClockAtom) -> str:
        """Print a moment, a transform or another function of a clock's law, such as `repair.mean`."""
        if isinstance(x, atoms.Moment):
            return f"{x.clock}.mean" if x.args[1] == 1 else f"{x.clock}.moment({self(x.args[1])})"
        if isinstance(x, atoms.Transform) and not x.args[1].is_Integer:
            return f"{x.clock}.lst({self.argument(x.args[2])}, {self(x.args[1])})"
        if isinstance(x, atoms.Transform):
            order = int(x.args[1])
            marks = "'" * order if order <= _MOST_PRIMES else f"^({order})"
            return f"{x.clock}.lst{marks}({self.argument(x.args[2])})"
        return f"{x.clock}.{atoms.FUNCTION_NAMES[type(x)]}({self(x.args[1])})"

    @staticmethod
    def _named(x: Named) -> str:
        """Print a part, or a quantity of the kernel with its path of states, such as `p[S0>(S1)>S2]`."""
        if isinstance(x, atoms.Part):
            return x.spelling + (f"({x.indices[1]})" if x.indices[1] else "")
        start, *rest = (place.spelled(":") for place in x.places)
        end, via = (rest[:1], rest[1:]) if x.kind in ("p", "q*", "m") else ([], rest)
        path = [start, *(f"({state})" for state in via), *end]
        letter = _KIND_LETTERS.get(x.kind, x.kind)
        passage_number = x.variant if x.variant.isdigit() else ""
        return f"{letter}{passage_number}[{'>'.join(path)}]"

    def equation(self, name: str, value: Expr, width: int, relation: str = "=") -> str:
        """Return `name = value`, with a fraction on two levels if it fits, and otherwise broken at its signs."""
        head = f"{name} {relation} "
        value = self.with_sums_written_out(value)
        negative, above, below = self.fraction_parts(value)
        top = self.product(above)
        bottom = self.product(below) if below else ""
        length = max(len(top), len(bottom))
        if below and not negative and len(self(value)) > _SHORT_FRACTION and len(head) + length <= width:
            margin = " " * len(head)
            top, bottom = ((margin + line.center(length)).rstrip() for line in (top, bottom))
            return "\n".join([top, head + self.rule * length, bottom])
        return self._wrapped(head + self(value), width)

    def _wrapped(self, text: str, width: int) -> str:
        """Break a printed formula into lines of at most a width, and indent all but the first."""
        masked = self._names_with_signs.sub(lambda name: "x" * len(name[0]), text)
        lines = [""]
        for start, end in _unbroken_spans(masked, 0, len(text), width - len(_INDENT), _BREAKS):
            if lines[-1] and len(lines[-1]) + end - start > width:
                lines.append(_INDENT + text[start:end].lstrip())
            else:
                lines[-1] += text[start:end]
        return "\n".join(lines)

    @cached_property
    def _inner_times(self) -> dict[Expr, str]:
        """The printed name of each variable of integration other than t: u, v, u1, u2 and so on.

        The model's own names are skipped. No clash with a named part is possible, since parts never use u or v.
        """
        model = self.model
        taken = {*model.parameters, *model.definitions, *model.sizes, *model.clocks, *model.measures}
        names = chain("uv", (f"u{k}" for k in count(1)))
        variables = sorted(atoms.TIMES - {atoms.t, atoms.AGE}, key=str)
        return dict(zip(variables, (name for name in names if name not in taken), strict=False))

    @cached_property
    def _names_with_signs(self) -> re.Pattern[str]:
        """A pattern for names with a sign at which no line may break: the star of `q*[i>j]`, and some states."""
        states = [name for name in self.model.states if re.search(r"[ */]", name)]
        return re.compile("|".join([*map(re.escape, sorted(states, key=len, reverse=True)), r"\*\d*\["]))


class JsonPrinter(PlainPrinter):
    """A plain printer that writes moments and derivatives of transforms as a model file's published formulas do."""

    def _of_clock(self, x: atoms.ClockAtom) -> str:
        if isinstance(x, atoms.Moment | atoms.Transform) and not x.args[1].is_Integer:
            return super()._of_clock(x)
        if isinstance(x, atoms.Moment) and x.args[1] != 1:
            return f"{x.clock}.moment{x.args[1]}"
        if isinstance(x, atoms.Transform):
            primes = "'" * int(x.args[1])
            return f"{x.clock}.lst{primes}({self.argument(x.args[2])})"
        return super()._of_clock(x)


def _unbroken_spans(
    text: str, start: int, end: int, room: int, breaks: Sequence[re.Pattern[str]]
) -> Iterator[tuple[int, int]]:
    """Yield the start and end of each piece of a text that stays on one line.

    The text is cut at the first kind of break, and a piece longer than `room` at the next. A long name stays whole.
    """
    cuts = sorted({start, *(match.start() for match in breaks[0].finditer(text, start, end)), end})
    for first, last in pairwise(cuts):
        if last - first > room and breaks[1:]:
            yield from _unbroken_spans(text, first, last, room, breaks[1:])
        else:
            yield first, last
