"""Prints a `Program` as statements. A subclass has the spellings and the layout of one language."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, reduce
from pathlib import Path
from typing import ClassVar, NamedTuple

import sympy

from derive.algebra.atoms import ONE, Expr, Indicator, Part, Quotient, is_negative_term
from derive.algebra.indexed import Index, Indexed, OverIndex, Sum
from derive.codegen.any_size.program import Abilities, Program
from derive.codegen.any_size.schedule import Across, Allocate, Assign, Branch, Loop, Step
from derive.codegen.any_size.terms import Call, Helper, OfTime, Routine
from derive.codegen.bare.lines import UnprintableError
from derive.digraphs import reachable
from derive.model.state_expressions import COMPARISONS, SymbolicOperation, all_of, compared, is_condition, split_guards

# The precedence of an expression, which decides where it needs brackets.
SUM, PRODUCT, ATOM = range(3)
WIDTH = 110
# A larger whole number may not fit a language's integers.
_LARGEST_INTEGER = 2**31 - 1
# What a refusal calls an operation that some language lacks.
_KINDS = {
    "integral": "an integral",
    **dict.fromkeys(["area before", "area beyond"], "an integral within an integral"),
    **dict.fromkeys(["stages ended", "stages left"], "the distribution function of unlike stages"),
    **dict.fromkeys(["GammaHead", "GammaTail"], "the incomplete gamma function"),
}
_COMMON = {
    **{sign: f"{{}} {sign} {{}}" for sign in (*COMPARISONS, "!=")},
    "times": "*",
    "over": "/",
    "real": "{}",
    "zero": "0",
    "ordinary": "{}",
    "call": "{}({})",
    "supplied": "{}({})",
    "comment": "# {}",
    "assign": "{} = {}",
    "indent": "  ",
}


class Text(NamedTuple):
    text: str
    precedence: int = ATOM

    def within(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"


class Writer:
    """Prints the steps of a program, in a language whose numbers neither overflow nor underflow."""

    abilities: ClassVar[Abilities]
    #: A format string for each operation and statement. In one for any number of operands, `{all}` stands for them.
    formats: ClassVar[Mapping[str, str]]
    #: The number of an array's first element.
    first_index: ClassVar[int] = 0
    #: The file in `helpers/` with the functions that the formats call.
    helpers: ClassVar[str] = ""

    def __init__(self, program: Program, names: Mapping[Expr, str]) -> None:
        self.program = program
        self.names = names
        self._formats = {**_COMMON, **self.formats}
        self._sizes = {sympy.Symbol(size.name) for size in program.sizes}
        #: The variable that holds a whole vector of values, in a language that computes them at once.
        self.vector: Expr | None = None

    @classmethod
    def is_reserved(cls, name: str) -> bool:
        """Tell whether the formats use a name, or a helper has it. The language's keywords are not looked at."""
        formats = re.sub(r"\{\w*\}", " ", " ".join(cls.formats.values()))
        return name in re.findall(r"\b[A-Za-z_]\w*", formats) or name in cls.helper_sources()

    def function(self) -> str:
        """Return the whole text."""
        raise NotImplementedError

    def own_name(self, name: str) -> str:
        """Return a name for the function that hides nothing which it or its helpers call."""
        is_called = any(re.search(rf"\b{re.escape(name)}[(\[]", source) for source in self.helper_sources().values())
        return f"{name}_model" if is_called or self.is_reserved(name) else name

    def name(self, argument: str) -> str:
        return self.names[sympy.Symbol(argument)]

    def spelled(self, operation: str, *operands: str) -> str:
        if operation not in self._formats:
            raise UnprintableError(_KINDS.get(operation, f"the function {operation}"))
        return self._formats[operation].format(*operands, all=", ".join(operands))

    @contextmanager
    def across(self, variable: Expr | None) -> Iterator[None]:
        """Let a variable be the vector, while a block runs."""
        outer, self.vector = self.vector, variable
        yield
        self.vector = outer

    def is_vector(self, expression: Expr) -> bool:
        return self.vector in expression.free_symbols

    def is_integer(self, x: Expr) -> bool:
        """Tell whether the text of an expression may have the type of an integer."""
        if x.is_Add or isinstance(x, sympy.Min | sympy.Max):
            return (all if x.is_Add else any)(map(self.is_integer, x.args))
        if x.is_Mul:
            return all(map(self.is_integer, x.args))
        if x.is_Pow:
            return x.exp.is_Integer and x.exp > 0 and self.is_integer(x.base)
        if isinstance(x, SymbolicOperation):
            return is_condition(x) or x.kind == "floor" or any(map(self.is_integer, x.operands))
        return x.is_Integer or isinstance(x, Index | Indicator) or x in self._sizes

    def __call__(self, expression: Expr) -> str:
        return self.text(expression).text

    def text(self, x: Expr) -> Text:
        """Return an expression as an ordinary number."""
        if x.is_Symbol or isinstance(x, Part):
            return Text(self.names[x])
        if x.is_Integer:
            return Text(self.integer(x.p), ATOM if x.p >= 0 else SUM)
        if x.is_Add:
            return self._sum(x)
        if conditions := split_guards(x)[0]:
            rest = sympy.Mul(*split_guards(x)[1])
            return self.guarded(
                all_of(conditions), lambda: self(rest), "0" if self.is_integer(rest) else self.spelled("zero")
            )
        if x.is_Mul or x.is_Rational or (x.is_Pow and is_negative_term(x.exp)):
            return self._product(x)
        if x.is_Pow:
            return self._power(x.base, x.exp)
        if isinstance(x, Indexed):
            return Text(self.element(x))
        if isinstance(x, OverIndex):
            return self.over_index("sum" if isinstance(x, Sum) else "product", x, self)
        return self._operation(x)

    def integer(self, number: int) -> str:
        return str(number) if abs(number) <= _LARGEST_INTEGER else repr(float(number))

    def _sum(self, total: Expr) -> Text:
        """Return a sum with its subtracted terms last, as in 1 + y - x."""
        if self.abilities.wide_numbers and (choice := _as_choice(total)):
            condition, then, otherwise = choice
            if self.is_integer(then) != self.is_integer(otherwise):
                then, otherwise = (Helper("real", x) if self.is_integer(x) else x for x in (then, otherwise))
            return self.guarded(condition, lambda: self(then), self(otherwise))
        first, *others = sorted(total.as_ordered_terms(), key=is_negative_term)
        text = self(first)
        for term in others:
            text += f" - {self.text(-term).within(PRODUCT)}" if is_negative_term(term) else f" + {self(term)}"
        return Text(text, SUM)

    def _product(self, product: Expr) -> Text:
        if is_negative_term(product):
            return Text(f"-{self.text(-product).within(PRODUCT)}", SUM)
        above: list[Expr] = []
        below: list[Expr] = []
        for factor in sympy.Mul.make_args(product):
            if factor.is_Rational:
                above += [sympy.Integer(factor.p)] * (factor.p != 1)
                below += [sympy.Integer(factor.q)] * (factor.q != 1)
            elif factor.is_Pow and is_negative_term(factor.exp):
                below.append(factor.base if factor.exp == -1 else sympy.Pow(factor.base, -factor.exp, evaluate=False))
            else:
                above.append(factor)
        times = self.spelled("times")
        numerator = times.join(self.text(x).within(PRODUCT) for x in above) or "1"
        if not below:
            return Text(numerator, PRODUCT)
        divisor = self.text(below[0])
        if len(below) > 1:
            divisor = Text(times.join(self.text(x).within(PRODUCT) for x in below), PRODUCT)
        text = divisor.within(ATOM)
        if all(map(self.is_integer, above + below)) and "real" in self.formats:
            text = self.spelled("real", divisor.text)
        return Text(f"{numerator}{self.spelled('over')}{text}", PRODUCT)

    def _power(self, base: Expr, exponent: Expr) -> Text:
        if exponent.is_Integer and "whole power" in self.formats:
            return Text(self.spelled("whole power", self.text(base).within(ATOM), self(exponent)), PRODUCT)
        return Text(self.spelled("power", self(base), self(exponent)))

    def _operation(self, x: Expr) -> Text:
        if isinstance(x, Quotient):
            return self.text(x.args[0] / x.args[1])
        if isinstance(x, Indicator):
            return self.text(compared(x.args[0], "<", x.args[1]))
        if isinstance(x, Routine):
            with self.across(x.args[0]):
                return Text(self.spelled("routine", self.names[x.args[0]], self.stored(x)))
        if isinstance(x, Call):
            return Text(self.spelled("call", self.names[x.args[0]], self(x.args[1])))
        if isinstance(x, OfTime):
            return Text(self.of_time(x))
        if isinstance(x, sympy.Tuple):
            return Text(self.spelled("list", *map(self, x.args)))
        if x.is_Float:
            return self.text(sympy.Rational(str(x)))
        kind, operands = type(x).__name__, x.args
        if isinstance(x, Helper | SymbolicOperation):
            kind, operands = x.kind, x.operands
        elif isinstance(x, sympy.Min | sympy.Max):
            kind = kind.lower()
        if kind in ("min", "max"):
            whole = f"whole {kind}"
            kind = whole if whole in self.formats and all(self._is_whole(y) for y in operands) else kind
            return Text(reduce(lambda left, right: self.spelled(kind, left, right), map(self, operands)))
        if kind == "entry":
            operands = *operands[:2], *(position + self.first_index for position in operands[2:])
            return Text(self.entry(operands))
        if kind not in self._formats:
            return Text(self.spelled(kind))
        return Text(self.spelled(kind, *map(self, operands)), SUM if kind == "ordinary" else ATOM)

    def _is_whole(self, x: Expr) -> bool:
        """Tell whether an expression is surely an integer."""
        is_plain = all(isinstance(y, Index) or y in self._sizes for y in x.free_symbols) and not x.has(Part)
        return is_plain and self.is_integer(x)

    def entry(self, operands: tuple[Expr, ...]) -> str:
        """Return an entry of a clock's table."""
        return self.spelled("entry", *map(self, operands))

    def of_time(self, function: OfTime) -> str:
        raise NotImplementedError

    def condition(self, x: Expr) -> str:
        if not (isinstance(x, SymbolicOperation) and is_condition(x)):
            return self.spelled("!=", self(x), "0")
        if x.kind in COMPARISONS:
            return self.spelled(x.kind, *map(self, x.operands))
        first = x.operands[0]
        if x.kind == "not" and isinstance(first, SymbolicOperation) and first.kind in COMPARISONS:
            left, right = map(self, first.operands)
            opposite = {"==": "!=", "<": "<=", "<=": "<"}[first.kind]
            return self.spelled(opposite, *((left, right) if opposite == "!=" else (right, left)))
        if x.kind in ("and", "or"):
            texts = [self.condition(y) if _is_comparison(y) else f"({self.condition(y)})" for y in x.operands]
            return reduce(lambda left, right: self.spelled(x.kind, left, right), texts)
        if x.kind == "nonzero":
            return self.spelled("!=", self(first), "0")
        return self.spelled(x.kind, self.condition(first))

    def guarded(self, condition: Expr, value: Callable[[], str], otherwise: str) -> Text:
        """Return a value that is computed only where a condition holds."""
        if self.vector is not None and self.is_vector(condition) and "where" in self.formats:
            return Text(self.spelled("where", self.condition(condition), value(), otherwise, self.names[self.vector]))
        return Text(self.spelled("when", self.condition(condition), value(), otherwise))

    def at_each(self, expression: Expr, value: Callable[[], str]) -> Text:
        """Return a value that cannot be computed for a whole vector at once."""
        if self.vector is not None and self.is_vector(expression) and "each" in self.formats:
            return Text(self.spelled("each", self.names[self.vector], value()))
        return Text(value())

    def over_index(self, operation: str, total: OverIndex, show: Callable[[Expr], str]) -> Text:
        """Return a sum or product, whose term is printed by `show`."""

        def value() -> str:
            with self.across(total.index):
                return self.spelled(operation, show(total.term), *self.limits(total.index, total.low, total.high))

        return self.at_each(total, value)

    def limits(self, index: Expr, low: Expr, high: Expr) -> list[str]:
        """Return an index, its lowest and highest value, and the numbers just above and below those."""
        return [self.names[index], *map(self, (low, high, high + 1, low - 1))]

    def element(self, name: Indexed) -> str:
        positions = (self(index + self.first_index) for index in name.indices)
        return self.spelled(f"element {len(name.indices)}", self.names[name.part], *positions)

    def stored(self, line: Expr, name: Expr | None = None) -> str:
        """Return the value of a line, or of its routine, in the form in which it is kept."""
        value = line.args[1] if isinstance(line, Routine) and name is None else line
        if value == 0:
            return self.spelled("zero")
        return self.spelled("real", self(value)) if self.is_integer(value) else self(value)

    def assignment(self, step: Assign) -> list[str]:
        target = self.element(step.name) if isinstance(step.name, Indexed) else self.names[step.name]
        return [self.spelled("assign", target, self.stored(step.value, step.name))]

    def block(self, opening: str, body: Iterable[str], closing: str, *operands: str) -> list[str]:
        """Return some lines between two statements. A language may have no closing one."""
        indent = self.spelled("indent")
        end = [self.spelled(closing, *operands)] if closing in self.formats else []
        return [self.spelled(opening, *operands), *(indent + line for line in body), *end]

    def statements(self, steps: Iterable[Step]) -> list[str]:
        return [line for step in steps for line in self._statement(step)]

    def _statement(self, step: Step) -> list[str]:
        if isinstance(step, Assign):
            return self._explained(step.name, self.assignment(step))
        if isinstance(step, Allocate):
            array = self.spelled(self.kind_of_array(step), self.names[step.part], *map(self, step.shape))
            return self._explained(step.part, [array])
        if isinstance(step, Across):
            return self.assignments_across(step)
        if isinstance(step, Loop):
            kind = "falling" if step.is_falling else "rising"
            limits = self.limits(step.variable, step.low, step.high)
            return self.block(kind, self.statements(step.steps), f"end {kind}", *limits)
        lines = []
        for position, (condition, steps) in enumerate(step.cases):
            kind = "else if" if position else "if"
            is_last = position == len(step.cases) - 1
            opening = "else" if position and condition == ONE else kind
            lines += self.block(opening, self.statements(steps), "end if" * is_last, self.condition(condition))
        return lines

    def kind_of_array(self, step: Allocate) -> str:
        return f"array {len(step.shape)}"

    def assignments_across(self, step: Across) -> list[str]:
        inner = step.assignment if step.condition == ONE else Branch([(step.condition, [step.assignment])])
        return self._statement(Loop(step.variable, step.low, step.high, False, [inner]))

    def comment(self, text: str) -> str:
        return self.spelled("comment", text)

    def meaning(self, name: Expr) -> str:
        return self.program.meanings.get(name, "")

    def _explained(self, name: Expr, lines: list[str]) -> list[str]:
        """Return some lines with a meaning, which follows them or, if it is too long, stands above them."""
        meaning = self.meaning(name)
        if meaning and len(lines) == 1 and len(lines[0] + meaning) <= WIDTH - 10:
            return [f"{lines[0]}  {self.comment(meaning)}"]
        return [*map(self.comment, textwrap.wrap(meaning, WIDTH - 10)), *lines]

    def body(self) -> list[str]:
        return self.statements(step for group in self.program.groups for step in group.steps)

    def notes(self, *sentences: str) -> list[str]:
        """Return the opening comment: the title, what the arguments are, and the sizes for which the formulas hold."""
        program = self.program
        abouts = "; ".join(f"{self.name(x.name)}: {x.about}" for x in program.arguments if x.about)
        sizes = " and ".join(x.text for x in program.requirements if x.is_of_sizes)
        scope = f"The sizes are whole numbers{sizes and f', with {sizes}'}. The ranges of parameters are not checked."
        texts = program.title, abouts, scope, *sentences, *program.notes
        return [line for text in texts for line in textwrap.wrap(text, WIDTH)]

    @classmethod
    def helper_sources(cls) -> dict[str, str]:
        return _helpers_in(cls.helpers) if cls.helpers else {}

    def helpers_for(self, lines: Iterable[str]) -> list[str]:
        """Return the helper functions that some statements need."""
        sources = self.helper_sources()
        opening = self.comment("").split()[0]

        def called(code: str) -> list[str]:
            statements = "".join(line.partition(f"{opening} ")[0] for line in code.splitlines(keepends=True))
            return [name for name in re.findall(r"(\w+)[(\[]", statements) if name in sources]

        needed = reachable(called("\n".join(lines)), lambda name: called(sources[name]))
        return [source for name, source in sources.items() if name in needed]


@cache
def _helpers_in(file: str) -> dict[str, str]:
    """Return the functions of a file by name. Each follows a comment that has its name between `==` and `==`."""
    text = (Path(__file__).parent / "helpers" / file).read_text(encoding="utf-8")
    _, *pieces = re.split(r"^\S+ == (\w+) ==.*\n", text, flags=re.MULTILINE)
    return {name: source.strip("\n") for name, source in zip(pieces[::2], pieces[1::2], strict=True)}


def _as_choice(total: Expr) -> tuple[Expr, Expr, Expr] | None:
    """Return a condition and two values, if a sum has one term where the condition holds, and another elsewhere."""
    terms = [(all_of(conditions), sympy.Mul(*others)) for conditions, others in map(split_guards, total.args)]
    for (condition, then), (other, otherwise) in itertools.permutations(terms, 2) if len(terms) == 2 else ():
        if other == SymbolicOperation("not", condition):
            return condition, then, otherwise
    return None


def _is_comparison(condition: Expr) -> bool:
    return not (isinstance(condition, SymbolicOperation) and condition.kind in ("and", "or"))
