"""Writes bare formulas as one short function, for a paper's supplement, in each of five languages."""

from __future__ import annotations

import keyword
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from derive.codegen import c, matlab
from derive.codegen.bare.lines import BareFormulas
from derive.codegen.bare.printers import (
    CPrinter,
    FormulaPrinter,
    MathematicaPrinter,
    MatlabPrinter,
    PythonPrinter,
    RPrinter,
)
from derive.codegen.language import filled, indented
from derive.codegen.names import ascii_name, identifier, matlab_name, python_name
from derive.errors import DeriveError, suggest

_WIDTH = 110
_WARNING = "These are the bare formulas. They check no ranges, and their differences may lose digits."
_R_KEYWORDS = {
    *("if", "else", "repeat", "while", "function", "for", "in", "next", "break", "TRUE", "FALSE", "NULL", "Inf"),
    *("NaN", "NA", "NA_integer_", "NA_real_", "NA_complex_", "NA_character_", "pi"),
}
# What the functions call, so that none of them can have such a name. Variables and functions do not clash in R.
_R_FUNCTIONS = {
    "list",
    "exp",
    "log",
    "sqrt",
    "gamma",
    "integrate",
    "pnorm",
    "pgamma",
    "pmax",
    "pmin",
    "cos",
    "sin",
    "c",
}
# Mathematica's own names are these letters, and words that begin with a capital.
_MATHEMATICA_NAMES = re.compile(r"[CDEIKNO]|[A-Z][a-z]|[A-Z][A-Za-z]{2,}(?:[0-9]+D?)?")


class Code(NamedTuple):
    """The text of a function, and why it lacks some measures."""

    text: str
    left_out: Sequence[DeriveError]


@dataclass(frozen=True)
class _Listing:
    """Formulas with the printer of a language, which has their identifiers."""

    formulas: BareFormulas
    printer: FormulaPrinter

    def name(self, name: str) -> str:
        return self.printer.names[name]

    def notes(self) -> list[str]:
        """Return the opening comment: the title, and what the arguments are."""
        formulas = self.formulas
        abouts = "; ".join(f"{self.name(x.name)}: {x.about}" for x in formulas.arguments if x.about)
        missing = (f"{name} is left out: {refusal.cause}." for name, refusal in formulas.refusals.items())
        return [line for text in (formulas.title, abouts, _WARNING, *missing) for line in textwrap.wrap(text, _WIDTH)]

    def body(self, statement: str, comment: Callable[[str], str]) -> Iterator[str]:
        """Yield a line for each formula. A meaning follows on that line or, if it is too long, stands above it."""
        for line in self.formulas.lines:
            name = self.name(line.name)
            text = statement.format(name, self.printer(line.value))
            remark = line.remark
            if remark and len(text + remark) > _WIDTH:
                yield from map(comment, textwrap.wrap(f"{name}: {remark}", _WIDTH))
                remark = ""
            yield f"{text}  {comment(remark)}" if remark else text


def _python(listing: _Listing) -> str:
    formulas = listing.formulas
    arguments = []
    for argument in formulas.arguments:
        name = listing.name(argument.name)
        if "." in argument.name and "*" not in arguments:
            arguments.append("*")
        arguments.append(name if "*" in arguments or argument.name == "t" else f"{name}={argument.value!r}")
    body = list(listing.body("{} = {}", "# {}".format))
    code = "".join(listing.printer(line.value) for line in formulas.lines)
    imports = [f"import {module}\n" for module in ("numpy", "scipy.integrate", "scipy.special") if f"{module}." in code]
    results = [f'"{name}": {listing.name(name)}' for name in formulas.measures]
    # The first two lines of a file may declare its encoding, so no comment of the user's stands there.
    docstring = "\n    ".join(line.replace("\\", "\\\\").replace('"', '\\"') for line in listing.notes())
    return (
        "".join(imports)
        + ("\n\n" if imports else "")
        + f"def {python_name(formulas.name)}({filled(arguments, ', ', ' ' * 8)}):\n"
        + f'    """{docstring}\n    """\n'
        + indented(body, "    ")
        + f"    return {{{filled(results, ', ', ' ' * 8)}}}\n"
    )


def matlab_defaults(names: Sequence[str], values: Sequence[float | None]) -> list[str]:
    """Return the statements that give each omitted argument its value, if it has one."""
    return [
        f"if nargin < {position}, {name} = {value!r}; end"
        for position, (name, value) in enumerate(zip(names, values, strict=True), 1)
        if value is not None
    ]


def _matlab(listing: _Listing) -> str:
    formulas = listing.formulas
    names = [listing.name(argument.name) for argument in formulas.arguments]
    defaults = matlab_defaults(names, [argument.value for argument in formulas.arguments])
    fields = matlab.struct_fields(formulas.measures)
    results = [f"'{fields[name]}', {listing.name(name)}" for name in formulas.measures]
    return (
        f"function measures = {matlab_name(formulas.name)}({filled(names, ', ', '    ', ' ...')})\n"
        + indented(listing.notes(), "% ")
        + (f"  {filled(defaults, ', ', '  ')}\n" if defaults else "")
        + indented(listing.body("{} = {};", "% {}".format), "  ")
        + f"  measures = struct({filled(results, ', ', '    ', ' ...')});\nend\n"
    )


def r_name(model: str) -> str:
    """Return the name of a model's function in R."""
    name = identifier(model)
    return f"{name}_model" if name in _R_KEYWORDS | _R_FUNCTIONS else name


def _r(listing: _Listing) -> str:
    formulas = listing.formulas
    arguments = [listing.name(x.name) + ("" if x.value is None else f" = {x.value!r}") for x in formulas.arguments]
    results = [f'"{measure}" = {listing.name(measure)}' for measure in formulas.measures]
    return (
        f"{r_name(formulas.name)} <- function({filled(arguments, ', ', '    ')}) {{\n"
        + indented(listing.notes(), "  # ")
        + indented(listing.body("{} <- {}", "# {}".format), "  ")
        + f"  list({filled(results, ', ', '    ')})\n}}\n"
    )


def c_function_name(model: str) -> str:
    """Return the name of a model's function in C."""
    name = c.c_prefix(model)
    return f"{name}_model" if c.is_reserved_name(name) or name in c.MATH_FUNCTIONS or name == "main" else name


def _c(listing: _Listing) -> str:
    formulas = listing.formulas
    name = c_function_name(formulas.name)
    arguments = [
        ("double (*{})(double)" if x.is_function else "double {}").format(listing.name(x.name))
        for x in formulas.arguments
    ]
    read = {symbol.name for line in formulas.lines for symbol in line.value.free_symbols}
    unused = [f"(void){listing.name(x.name)}" for x in formulas.arguments if not x.is_function and x.name not in read]
    values = filled(
        (f"{listing.name(x.name)} = {x.value!r}" for x in formulas.arguments if x.value is not None), ", ", "   "
    )
    notes = [*map(c.comment_text, listing.notes()), *([f"The model has {values}."] if values else [])]
    measures = filled(map(listing.name, formulas.measures), ", ", " " * 8)
    return (
        f"#include <math.h>\n\ntypedef struct {{ double {measures}; }} {name}_measures;\n\n"
        + "/* "
        + "\n   ".join(notes)
        + " */\n"
        + f"{name}_measures {name}({filled(arguments, ', ', ' ' * 8) or 'void'})\n{{\n"
        + (f"    {', '.join(unused)};\n" if unused else "")
        + indented(listing.body("const double {} = {};", lambda text: f"/* {c.comment_text(text)} */"), "    ")
        + f"    {name}_measures measures = {{{measures}}};\n    return measures;\n}}\n"
    )


def mathematica_name(name: str) -> str:
    """Return a name without underscores, which would make it a pattern, and unlike any of Mathematica's own."""
    first, *others = re.split("_+", ascii_name(name))
    joined = first + "".join(word[:1].upper() + word[1:] for word in others)
    return f"my{joined}" if _MATHEMATICA_NAMES.fullmatch(joined) else joined


def mathematica_comment(text: str) -> str:
    return f"(* {re.sub(r'(?<=[*])(?=[)])|(?<=[(])(?=[*])', ' ', text).replace(chr(92), chr(92) * 2)} *)"


def mathematica_number(value: float) -> str:
    return re.sub(r"(\.\d+)?e\+?", lambda found: f"{found[1] or '.'}*^", repr(value))


def _mathematica(listing: _Listing) -> str:
    formulas = listing.formulas
    # A default is taken only after all arguments that have none.
    ordered = sorted(formulas.arguments, key=lambda argument: argument.value is not None)
    arguments = [
        f"{listing.name(x.name)}_" + ("" if x.value is None else f" : {mathematica_number(x.value)}") for x in ordered
    ]
    variables = [listing.name(line.name) for line in formulas.lines]
    results = [f'"{name}" -> {listing.name(name)}' for name in formulas.measures]
    return (
        indented(list(map(mathematica_comment, listing.notes())), "")
        + f"{mathematica_name(identifier(formulas.name))}[{filled(arguments, ', ', '    ')}] :=\n"
        + f" Module[{{{filled(variables, ', ', '    ')}}},\n"
        + indented(listing.body("{} = {};", mathematica_comment), "  ")
        + f"  <|{filled(results, ', ', '    ')}|>]\n"
    )


class _Target(NamedTuple):
    """How one language spells names, prints expressions, and lays out a function."""

    title: str
    printer: type[FormulaPrinter]
    is_reserved: Callable[[str], bool]
    spell: Callable[[str], str]
    write: Callable[[_Listing], str]
    #: Whether a variable hides a function of the same name.
    has_one_namespace: bool = False
    #: What is added to a name that is reserved or would repeat.
    mark: str = "_"


LANGUAGES = {
    "python": _Target(
        "Python",
        PythonPrinter,
        lambda name: keyword.iskeyword(name) or name in ("numpy", "scipy"),
        lambda name: name.replace(".", "_"),
        _python,
    ),
    "matlab": _Target(
        "MATLAB",
        MatlabPrinter,
        lambda name: (
            name in matlab.KEYWORDS or name in ("measures", "nargin", "struct", "varargin", "pi", "inf", "true")
        ),
        identifier,
        _matlab,
        has_one_namespace=True,
    ),
    "r": _Target("R", RPrinter, _R_KEYWORDS.__contains__, ascii_name, _r),
    "c": _Target(
        "C",
        CPrinter,
        lambda name: c.is_reserved_name(name) or name == "measures",
        ascii_name,
        _c,
        has_one_namespace=True,
    ),
    "mathematica": _Target(
        "Mathematica", MathematicaPrinter, lambda _: False, mathematica_name, _mathematica, mark="x"
    ),
}


def checked_language(language: str) -> str:
    """Return the name of a language as `LANGUAGES` has it, or refuse an unknown one."""
    name = language.strip().lower()
    if name not in LANGUAGES:
        hint = suggest(name, LANGUAGES) or f"; choose from {', '.join(LANGUAGES)}"
        raise DeriveError(f"'{language}' is not a language for formulas{hint}")
    return name


def function_code(formulas: BareFormulas, language: str) -> Code:
    """Return some formulas as one function. A measure that the language cannot hold is left out."""
    target = LANGUAGES[checked_language(language)]
    # With every name printed as 0, the words that remain are the language's own.
    anonymous = target.printer(dict.fromkeys(formulas.spellings(lambda _: False, str), "0"))
    formulas = formulas.printable(target.title, anonymous)
    words = set(re.findall(r"[A-Za-z]\w*", " ".join(anonymous(line.value) for line in formulas.lines)))

    def is_reserved(name: str) -> bool:
        return target.is_reserved(name) or (target.has_one_namespace and name in words)

    printer = target.printer(formulas.spellings(is_reserved, target.spell, target.mark))
    return Code(target.write(_Listing(formulas, printer)), [x.about(name) for name, x in formulas.refusals.items()])
