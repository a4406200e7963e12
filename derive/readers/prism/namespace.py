"""The names of a PRISM model, and the translation of its expressions from parse trees to SymPy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from decimal import Decimal
from functools import reduce
from typing import Any, NamedTuple

import sympy
from lark import ParseTree, Token

from derive.advice import Advice, Argument, Remedy
from derive.algebra.atoms import ONE, ZERO, Expr
from derive.digraphs import reachable
from derive.errors import ModelError, TextError, UnsetSizeError, suggest
from derive.model.complexity import Complexity, ComplexityCheck, exact_number
from derive.model.names import quoted
from derive.model.records import BUILT_IN_MEASURES, Parameter
from derive.model.state_expressions import SymbolicOperation, Variable, all_of, any_of, compared, negated, variables_in
from derive.readers.expressions import rounding
from derive.readers.expressions.parser import parse_number
from derive.readers.prism.syntax import PrismSource, location_of, words_in
from derive.readers.prism.trees import optional_subtree, subtree, subtrees, token, tokens

# How many arguments each function takes. Besides these, min and max take any number.
_ARGUMENT_COUNTS = {"floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}
# The type of a constant that is declared with one of these as its last keyword.
_IMPLIED_TYPES = {"const": "int", "rate": "double", "prob": "double"}
_TRUTH_VALUES = {"true": 1, "false": 0}
# The logical operation of each rule of the grammar, as a function of the list of operands.
_LOGIC: dict[str, Callable[[list[Expr]], Expr]] = {
    "conjunction": all_of,
    "disjunction": any_of,
    "opposite": lambda operands: negated(operands[0]),
    "implies": lambda operands: any_of([negated(operands[0]), operands[1]]),
    "equivalence": lambda operands: reduce(lambda left, right: compared(left, "==", right), operands),
}


class Typed(NamedTuple):
    """An expression with its type: a number or, if it `is_flag`, a Boolean that is 1 or 0."""

    value: Expr
    is_flag: bool = False


class Context(NamedTuple):
    """The file in which an expression stands, and the renamings of its module, in the order in which they are made."""

    file: str
    renamings: tuple[tuple[tuple[str, str], ...], ...] = ()

    def renamed(self, name: str) -> str:
        name = str(name)
        for pairs in self.renamings:
            name = dict(pairs).get(name, name)
        return name


class _Declaration(NamedTuple):
    """A constant, a formula or a label, with the file that declares it."""

    file: str
    tree: ParseTree


class Namespace:
    """The constants, formulas, labels and variables of a PRISM model. It translates the expressions that use them.

    A constant of type double stays a symbol, unless it is `held` at its value because the states depend on it.
    What has no value, such as 1/0, is NaN. That is a mistake only in a state that needs it, so a guard can rule it out.
    """

    def __init__(self, source: PrismSource, held: frozenset[str]) -> None:
        self.source = source
        self._held = held
        self._complexity_check = ComplexityCheck({sympy.nan: Complexity()})
        #: The declarations by name. A label's name keeps its quotes.
        self._declared: dict[str, _Declaration] = {}
        self._meanings: dict[tuple[str, Context | None], Typed] = {}
        #: The names whose declarations are being translated, from the outermost in.
        self._in_progress: list[str] = []
        #: The values that were given for this run, by constant.
        self._given: dict[str, Any] = {}
        #: The name that each constant has in formulas.
        self._symbols: dict[str, str] = {}
        self.variables: dict[str, Typed] = {}
        #: A function for each label, which translates its condition when it is first used.
        self.labels: dict[str, Callable[[], Expr]] = {}
        self.parameters: dict[str, Parameter] = {}
        self.definitions: dict[str, Expr] = {}
        self.sizes: dict[str, Parameter] = {}
        #: The constants of type double whose values were put in, because the states depend on them.
        self.needed: set[str] = set()

    def error(self, file: str, part: ParseTree | Token, cause: str) -> ModelError:
        """Return an error that points at a part of a file."""
        return ModelError([self.source.problem(location_of(file, part), cause)])

    def declare(self, file: str, tree: ParseTree) -> None:
        """Add a constant, a formula or a label. Several files may repeat the same declaration."""
        name = token(tree, 1 if tree.data == "constant" else 0)
        earlier = self._declared.get(name)
        if earlier is not None and (earlier.file == file or earlier.tree != tree):
            raise self.error(file, name, f"{name} is declared twice")
        self._declared.setdefault(str(name), _Declaration(file, tree))
        if tree.data == "label":
            self.labels[name.strip('"')] = lambda: self._meaning(str(name), None).value

    def declare_variable(self, context: Context, written: Token, is_flag: bool) -> Variable:
        """Add a state variable, under the name that its module's renamings give it."""
        name = context.renamed(written)
        if name in self.variables or name in self._declared:
            advice = "; a renamed module must rename every variable" if context.renamings else ""
            raise self.error(context.file, written, f"{name} is declared twice{advice}")
        variable = Variable(name)
        self.variables[name] = Typed(variable, is_flag)
        return variable

    def set_constants(self, values: Mapping[str, Any], measures: Sequence[str], in_use: Iterable[ParseTree]) -> None:
        """Translate the constants, with the `values` given for this run. Their symbols avoid the `measures`' names.

        A constant that lacks a value is passed over, unless one of the trees `in_use` leads to it.
        """
        constants = [name for name, (_, tree) in self._declared.items() if tree.data == "constant"]
        self._choose_symbols(constants, measures)
        self._take_values(constants, values)
        unset = {name for name in constants if name not in self._given and self._written_value(name) is None}
        used = self._needed_by(word for tree in in_use for word in words_in(tree))
        for name in constants:
            if name in used or not unset or unset.isdisjoint(self._needed_by([name])):
                # The error is raised again wherever the value is needed.
                with suppress(UnsetSizeError):
                    self._meaning(name, None)

    def _choose_symbols(self, constants: Sequence[str], measures: Sequence[str]) -> None:
        """Give each constant its name in formulas. A name that is taken, such as t, gets an underscore."""
        taken = {"s", "t", *BUILT_IN_MEASURES, *measures}
        for name in constants:
            symbol = f"c{name}" if name.startswith("_") else name
            while symbol in taken or (symbol != name and symbol in self._declared):
                symbol += "_"
            self._symbols[name] = symbol
            taken.add(symbol)
            file, tree = self._declared[name]
            self.source.declared["parameters", symbol] = location_of(file, token(tree, 1))

    def _take_values(self, constants: Sequence[str], values: Mapping[str, Any]) -> None:
        """Note the values given for this run, each under a constant's own name or under its symbol."""
        spellings = {symbol: name for name, symbol in self._symbols.items()} | {name: name for name in constants}
        for written, value in values.items():
            name = spellings.get(written, spellings.get(written.removesuffix("_"), ""))
            if name not in constants:
                cause = f"{quoted(written)} is not a constant{suggest(written, constants)}"
                problem = self.source.problem((Argument.VALUE, written), cause)
                raise ModelError([replace(problem, is_unknown_name=True)])
            self._given[name] = value

    def _needed_by(self, words: Iterable[str]) -> set[str]:
        """Return some words, and all words that their declarations use, directly or through others."""

        def used_by(word: str) -> list[str]:
            return words_in(self._declared[word].tree) if word in self._declared and word not in self._given else []

        return set(reachable(set(words), used_by))

    @property
    def overridden(self) -> frozenset[str]:
        """The parameters whose values were given for this run."""
        return frozenset(self._symbols[name] for name in self._given) & frozenset(self.parameters)

    def _type_of(self, constant: str) -> str:
        """Return the type of a constant: int, double or bool."""
        keyword = str(token(subtree(self._declared[constant].tree, 0), -1))
        return _IMPLIED_TYPES.get(keyword, keyword)

    def _written_value(self, constant: str) -> ParseTree | None:
        return optional_subtree(self._declared[constant].tree, 2)

    def _given_value(self, name: str) -> Expr:
        """Read the value given to a constant for this run, which must suit the constant's type."""
        value = self._given[name]
        kind = self._type_of(name)
        if kind == "bool":
            value = _TRUTH_VALUES.get(str(value).strip().lower(), value)
        try:
            number = parse_number(value)
            if kind == "int" and not number.is_Integer:
                raise TextError("must be a whole number")
            if kind == "bool" and number not in (ZERO, ONE):
                raise TextError("must be true or false")
        except TextError as error:
            raise ModelError([self.source.problem((Argument.VALUE, name), str(error))]) from None
        return number

    def _constant(self, name: str) -> Typed:
        """Translate a constant, and enter it among the parameters, the definitions or the sizes."""
        file, tree = self._declared[name]
        kind = self._type_of(name)
        symbol = self._symbols[name]
        is_flag = kind == "bool"
        written = None if name in self._given else self._written_value(name)
        value = self._given_value(name) if name in self._given else None
        if written is not None:
            value = self._of_type(Context(file), written, is_flag)
            if variables_in(value):
                raise self.error(file, written, "a constant cannot depend on a variable")
        if value is sympy.nan:
            return Typed(value, is_flag)
        if kind == "double" and symbol not in self._held:
            if value is not None and value.free_symbols:
                self.definitions[symbol] = value
            else:
                self.parameters[symbol] = Parameter(value)
            return Typed(sympy.Symbol(symbol))
        if value is None:
            raise self._unset_error(symbol)
        value = self.at_values(value)
        if value is sympy.nan:
            return Typed(value, is_flag)
        if not value.is_Integer and kind == "int":
            raise self.error(file, written or tree, f"{name} is an int, but this is {float(value):.6g}")
        if written is None or not any(written.find_data("name")):
            self.sizes[symbol] = Parameter(value)
        return Typed(value, is_flag)

    def _unset_error(self, symbol: str) -> ModelError:
        problem = self.source.problem(("parameters", symbol), "has no value")
        return UnsetSizeError([problem.advising(Advice(Remedy.GIVE_VALUE, symbol))])

    def at_values(self, value: Expr) -> Expr:
        """Put the values of doubles into an expression that shapes the diagram, and note those doubles as `needed`."""
        while symbols := value.free_symbols:
            meanings = {symbol: self._value_of_double(symbol.name) for symbol in symbols}
            if unset := sorted(symbol.name for symbol, meaning in meanings.items() if meaning is None):
                raise self._unset_error(unset[0])
            self.needed |= {symbol.name for symbol in symbols}
            value = value.xreplace({symbol: meaning for symbol, meaning in meanings.items() if meaning is not None})
        return _real(value)

    def _value_of_double(self, symbol: str) -> Expr | None:
        return self.definitions[symbol] if symbol in self.definitions else self.parameters[symbol].value

    @contextmanager
    def _translating(self, name: str) -> Iterator[None]:
        """Mark a declaration as being translated, and refuse one that refers to itself."""
        if name in self._in_progress:
            file, tree = self._declared[name]
            cycle = [*self._in_progress[self._in_progress.index(name) :], name]
            raise self.error(file, tree, f"{name} refers to itself: {' uses '.join(cycle)}")
        self._in_progress.append(name)
        try:
            yield
        finally:
            self._in_progress.pop()

    def _meaning(self, name: str, context: Context | None) -> Typed:
        """Return what a constant, a formula or a label stands for.

        PRISM expands a formula before it renames a module, so a formula is read with the renamings of its `context`.
        """
        if (name, context) not in self._meanings:
            file, tree = self._declared[name]
            inner_context = Context(file, context.renamings if context else ())
            with self._translating(name):
                if tree.data == "constant":
                    meaning = self._constant(name)
                elif tree.data == "label":
                    meaning = Typed(self.condition(inner_context, subtree(tree, 1)), is_flag=True)
                else:
                    meaning = self._typed(inner_context, subtree(tree, 1))
            self._meanings[name, context] = meaning
        return self._meanings[name, context]

    def _name(self, context: Context, written: Token) -> Typed:
        """Translate the name of a formula, a variable or a constant."""
        if written in self._declared and self._declared[written].tree.data == "formula":
            return self._meaning(str(written), context if context.renamings else None)
        name = context.renamed(written)
        if name in self.variables:
            variable, is_flag = self.variables[name]
            return Typed(compared(variable, "==", 1), is_flag=True) if is_flag else Typed(variable)
        if name not in self._declared:
            raise TextError(f"{quoted(name)} is not declared{suggest(name, [*self._declared, *self.variables])}")
        return self._meaning(name, None)

    def condition(self, context: Context, tree: ParseTree) -> Expr:
        """Translate an expression that must be a condition."""
        return self._of_type(context, tree, is_flag=True)

    def number(self, context: Context, tree: ParseTree) -> Expr:
        """Translate an expression that must be a number."""
        return self._of_type(context, tree, is_flag=False)

    def _of_type(self, context: Context, tree: ParseTree, is_flag: bool) -> Expr:
        typed = self._typed(context, tree)
        if typed.is_flag != is_flag:
            kinds = {False: "a number", True: "a condition"}
            raise self.error(context.file, tree, f"this is {kinds[typed.is_flag]}, where {kinds[is_flag]} is needed")
        return typed.value

    def _typed(self, context: Context, tree: ParseTree) -> Typed:
        """Translate an expression of either type. An error points at the innermost tree that causes it."""
        try:
            return self._translated(context, tree)
        except TextError as error:
            raise self.error(context.file, tree, str(error)) from None

    def _translated(self, context: Context, tree: ParseTree) -> Typed:
        kind = str(tree.data)
        if kind == "name":
            return self._name(context, token(tree, 0))
        if kind == "quoted":
            name = token(tree, 0).strip('"')
            if name not in self.labels:
                raise TextError(f"{quoted(name)} is not a label{suggest(name, self.labels)}")
            return Typed(self.labels[name](), is_flag=True)
        if kind in ("true", "false"):
            return Typed(ONE if kind == "true" else ZERO, is_flag=True)
        if kind == "choice":
            return self._choice(context, *subtrees(tree))
        if kind in ("equality", "relation"):
            return self._comparison(context, tree)
        if kind in _LOGIC:
            return Typed(_LOGIC[kind]([self.condition(context, part) for part in subtrees(tree)]), is_flag=True)
        return Typed(self._arithmetic(context, tree))

    def _choice(self, context: Context, condition: ParseTree, if_true: ParseTree, if_false: ParseTree) -> Typed:
        """Translate `condition ? if_true : if_false`."""
        test = self.condition(context, condition)
        if test.is_Integer:
            # The branch that is not taken may well use a constant that has no value.
            return self._typed(context, if_true if test else if_false)
        first = self._typed(context, if_true)
        second = self._of_type(context, if_false, first.is_flag)
        return Typed(SymbolicOperation("if", test, first.value, second), first.is_flag)

    def _comparison(self, context: Context, tree: ParseTree) -> Typed:
        """Translate a chain of comparisons, grouped from the left. Only = and != can compare conditions."""
        is_equality = tree.data == "equality"
        first, *others = subtrees(tree)
        left = self._typed(context, first) if is_equality else Typed(self.number(context, first))
        for sign, operand in zip(tokens(tree), others, strict=True):
            right = self.at_values(self._of_type(context, operand, left.is_flag and is_equality))
            relation = "==" if sign == "=" else str(sign)
            left = Typed(compared(self.at_values(left.value), relation, right), is_flag=True)
        return left

    def _arithmetic(self, context: Context, tree: ParseTree) -> Expr:
        """Translate a number, a sum, a product, a call, a negative or a power."""
        kind = str(tree.data)
        if kind == "number":
            return exact_number(Decimal(token(tree, 0)))
        operands = [self.number(context, part) for part in subtrees(tree)]
        signs = ["", *tokens(tree)]
        value: Expr
        if kind == "sum":
            value = sympy.Add(*(-x if sign == "-" else x for sign, x in zip(signs, operands, strict=True)))
        elif kind == "product":
            value = sympy.Mul(*(1 / x if sign == "/" else x for sign, x in zip(signs, operands, strict=True)))
        elif kind == "call":
            value = self._call(context.renamed(token(tree, 0)), operands)
        elif kind == "negative":
            value = -operands[0]
        else:
            value = self._power(*operands)
        value = _real(value)
        # This refuses a value that is too large.
        self._complexity_check(value)
        return value

    def _power(self, base: Expr, exponent: Expr) -> Expr:
        """Return a power, or NaN if it has no real value."""
        if base.is_number and exponent.is_number and base.is_real and exponent.is_real:
            is_defined = (exponent >= 0) if base == 0 else (base > 0 or exponent.is_Integer)
            if not is_defined:
                return sympy.nan
        self._complexity_check.combine(sympy.Pow, [self._complexity_check(base), self._complexity_check(exponent)])
        return rounding.power(base, exponent, rounding.FORMULA_DIGITS)

    def _call(self, name: str, operands: Sequence[Expr]) -> Expr:
        """Apply one of PRISM's built-in functions."""
        if name not in (*_ARGUMENT_COUNTS, "min", "max"):
            raise TextError(f"the function {name} is not supported")
        count = _ARGUMENT_COUNTS.get(name, len(operands))
        if len(operands) != count:
            raise TextError(f"{name} takes {'one argument' if count == 1 else 'two arguments'}")
        if name == "pow":
            return self._power(*operands)
        if name == "log":
            return sympy.log(operands[0]) / sympy.log(operands[1])
        first, *others = map(self.at_values, operands)
        if name == "ceil":
            return -SymbolicOperation("floor", -first)
        if name == "round":
            return SymbolicOperation("floor", first + sympy.S.Half)
        return SymbolicOperation(name, first, *others)


def _real(value: Expr) -> Expr:
    """Return a value, or NaN if it is infinite or complex."""
    return sympy.nan if value.has(sympy.zoo, sympy.I) else value
