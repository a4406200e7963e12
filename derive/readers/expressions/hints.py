"""Hints for error messages: how to write names, functions and laws that are copied from a paper or another program.

A function named `..._hint` returns a clause that begins with "; ", to be added to a message, or else nothing.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection

from derive import laws, limits
from derive.errors import suggest
from derive.model.names import GREEK, ONLY_IN_TIME, SIGNS, canonical_name, quoted
from derive.readers.expressions.scope import Role, Scope

_USE_A_CLOCK = "for a gamma or Erlang time, declare a clock g and write g.pdf(t) or g.mean"
_OTHER_FUNCTIONS = "sin cos tan sinh cosh tanh erf erfc abs min max floor ceil pow sum Phi Exp EXP Log Ln lg Sqrt"
#: Functions that other languages have, each with advice on what to write here.
FUNCTIONS = (
    dict.fromkeys(_OTHER_FUNCTIONS.split(), "the functions are exp, log and sqrt")
    | dict.fromkeys(("gamma", "Gamma", "factorial"), _USE_A_CLOCK)
    | {f"log{base}": f"write log(x)/log({base})" for base in (2, 10)}
    | {"ln": "write log(x)"}
)
PRIMES = "'′″’´`ʹ"
_BARS = "\u0304\u0305¯‾"
_CHARACTER_ADVICE = {
    "\\": "write Greek letters and functions without a backslash, a fraction as (a)/(b), and a product with *",
    "!": "for an Erlang time, declare a clock g and write g.pdf(t)",
    "%": "for a percentage write /100",
    ";": "arguments and values are parted by commas, and decimals need a point",
    "∫": "give the density alone, without ∫ and dt",
    "∞": "a value must be finite",
    "$": "leave out the dollar signs",
    "_": "a subscript is part of a name, as in lambda1, and numbers take no separator",
    **dict.fromkeys("•‧・٫", "write . for a decimal point, or * for a product"),
    **dict.fromkeys(_BARS, "for the survival function of a clock g, write g.sf(t)"),
    **dict.fromkeys("©Ⓢ®⊛", "write the product of the transforms in s"),
    **dict.fromkeys("\a\b", "a backslash has swallowed a letter; write Greek letters without one"),
}
# A pair of brackets of any shape. The group is their content.
_BRACKET = r"\s*[({\[]((?:[^(){}\[\]]|\([^()]*\))*)[)}\]]"
# A hint shows only this many characters of a name, to stay short.
_SHOWN_NAME = 40
# Patterns search only this many characters, to bound the time.
_SEARCHED_TEXT = 200
# A typo changes the length of a law's name by less than this.
_TYPO_LETTERS = 3
# A name with a typo is at least this similar to the right one.
_TYPO_SIMILARITY = 0.78


def prime_advice(name: str) -> str:
    """Say how to spell a name that is printed with a prime."""
    plain = canonical_name(name)[:_SHOWN_NAME]
    return f"a name cannot have a prime: write {plain}_prime, and give that a latex key if it should print with one"


def character_hint(character: str, before: str) -> str:
    """Return a hint on a character that expressions cannot have. `before` is the name that it follows, if any."""
    plain = unicodedata.normalize("NFKC", character)
    if character in PRIMES and before == "lst":
        advice = "a transform has no derivative here; -g*'(0) is g.mean"
    elif character in PRIMES:
        advice = prime_advice(before) if before else "-g*'(0) is written g.mean, and numbers take no separator"
    elif character in _CHARACTER_ADVICE:
        advice = _CHARACTER_ADVICE[character]
    elif plain.isascii() and plain != character:
        advice = f"type {plain}"
    else:
        return ""
    return f"; {advice}"


def name_hint(written: str) -> str:
    """Return a hint on how to spell a name that cannot be declared as it is written."""
    if primed := re.match(rf"(\w+)\^?{{?[{PRIMES}]", written):
        return f"; {prime_advice(primed[1])}"
    plain = canonical_name(re.sub(r"[\\{}$]|_(?={)", "", written))
    return f"; write {plain[: limits.NAME_LENGTH]}" if plain.isidentifier() and plain != canonical_name(written) else ""


def with_subscript(name: str, subscript: str, known: Collection[str] = ()) -> str:
    """Join a name and its subscript: with an underscore if that gives a known name, and otherwise without."""
    joined = canonical_name(f"{name}_{subscript}")
    return joined if joined in known else canonical_name(name + subscript)


def ends_in_e(written: str) -> bool:
    """Tell whether a name may end in Euler's number, as `e` and `λe` may, and `rate` may not."""
    return bool(re.fullmatch(rf"(?:.*[{''.join(GREEK)}µ][0-9₀-₉]*)?e", written))


def unknown_name(written: str, following: str, scope: Scope) -> str:
    """Say what is wrong with a name that is not in scope, given the text after it."""
    name = canonical_name(written)
    following = following[:_SEARCHED_TEXT].translate(SIGNS)
    called = re.match(_BRACKET, following)
    if spelling := _clock_function_message(written, following, scope):
        return spelling
    if name in scope.forbidden:
        return f"{quoted(name)} {scope.forbidden[name]}"
    if name in FUNCTIONS and called:
        return f"there is no function {name}; {FUNCTIONS[name]}"
    advice = _undeclared_name_advice(written, following, scope) if len(name) < limits.NAME_LENGTH else ""
    callable_names = ["exp", "log", "sqrt", *scope.functions] if called else []
    hint = f"; {advice}" if advice else suggest(name, [*scope.names, *scope.clocks, *callable_names])
    return f"{quoted(name)} is not declared{hint}"


def _undeclared_name_advice(written: str, following: str, scope: Scope) -> str:
    """Return advice on what an undeclared name probably stands for, or nothing."""
    name = canonical_name(written)
    power = re.match(rf"\s*(?:\^|\*\*)(?:{_BRACKET})?|[⁻ᵗ]", following)
    if power and name.endswith("e") and (ends_in_e(written) or name[:-1] in scope.names):
        factor = canonical_name(written[:-1])
        exponent = " ".join((power[1] or "x").split())
        spelling = f"{factor}*exp({exponent})" if factor else f"exp({exponent})"
        alone = f"in [transitions] an exponential time is its rate alone, such as {factor or 'lambda'}; elsewhere "
        return f"{alone if scope.is_label else ''}write {spelling} for the exponential function"
    if name.endswith("_") and (subscript := re.match(_BRACKET, following)):
        known = [*scope.names, *scope.roles]
        index = re.sub(r"\W", "", subscript[1])
        return f"write a subscript without braces: {with_subscript(name[:-1], index, known)}"
    if name in ("exp", "log", "sqrt", "ln"):
        return f"a function needs parentheses: {name}(x)"
    if scope.is_label and name.lower() in laws.BY_NAME:
        return f'a law belongs in [clocks]: declare g = "{name.lower()}(...)" there, and write g here'
    if name in ONLY_IN_TIME:
        return "it depends on time: vary t in [[tables]]"
    if name.endswith("dt") and (name == "dt" or name[:-2] in scope.names):
        return "leave out dt"
    known = [*scope.names, "s", "t"]
    for k in range(1, len(name)):
        head, tail = name[:k], name[k:]
        if head in scope.names and (tail in known or tail == "exp"):
            plural = f"did you mean '{head}'? Otherwise " if tail == "s" and k > 2 else ""
            return f"{plural}for a product write {head}*{tail}"
    return ""


def _clock_function_message(written: str, following: str, scope: Scope) -> str:
    """Say how to write g(t), G(t), Ḡ(t), dG(t) or g*(s). Return nothing if the text is none of these."""
    call = re.match(rf"(?:_{{(?P<index>\w+)}})?(?P<star>\s*\^?{{?\*{{1,2}}}}?)?{_BRACKET}", following)
    if not call:
        return ""
    decomposed = unicodedata.normalize("NFD", written)
    bare = canonical_name(re.sub(rf"[{_BARS}\u0303]|_?bar", "", decomposed)) + (call["index"] or "")
    differential = re.match("d[A-Z]", bare)
    if differential:
        bare = bare[1:]
    argument = " ".join(call[3].split())
    clocks = {name.lower().replace("_", ""): name for name, role in scope.roles.items() if role is Role.CLOCK}
    clock = bare if scope.roles.get(bare) is Role.CLOCK else clocks.get(bare.lower().replace("_", ""))
    if clock is None and not (re.fullmatch(r"[fghFGH]_?\d*", bare) and argument in ("s", "t")):
        return ""
    shown = quoted(written + call[0])
    name = clock or bare.lower()
    declare = "" if clock else f"declare {name} in [clocks], and "
    if scope.is_label:
        return f"{shown} cannot be read; in [transitions] a clock stands alone: {declare}write {name}"
    if clock and clock not in scope.clocks:
        return f"{quoted(clock)} {scope.forbidden[clock]}"
    if call["star"] or "\u0303" in decomposed:
        function = "lst"
    elif re.search(f"[{_BARS}]|bar", decomposed):
        function = "sf"
    else:
        function = "cdf" if bare[0].isupper() and bare != clock and not differential else "pdf"
    return f"{shown} cannot be read; {declare}write {name}.{function}({argument})"


# Each spelling of a law in derive, with the names that the law has in other programs and books.
_OTHER_LAW_NAMES = {
    "exponential(rate)": "exp expo expon exponent negexp negative_exponential markov memoryless poisson rate",
    "fixed(time)": "constant const det dirac degenerate delay periodic",
    "mixture(p, exponential(a), 1 - p, exponential(b))": "hyperexponential hyperexp hyper h2",
    "stages(exponential(a), exponential(b))": "hypoexponential hypoexp hypo generalized_erlang sum convolution series",
    "mixture(p, exponential(a), 1 - p, stages(exponential(a), exponential(b)))": "coxian cox phase_type ph",
    "stages(fixed(location), weibull(shape, scale))": "weibull3 weibull3p three_parameter_weibull shifted_weibull",
    "stages(fixed(location), exponential(rate))": "exponential2 two_parameter_exponential shifted_exponential shifted",
    "gamma(k/2, 1/2)": "chi2 chisquare chisquared",
    "inverse_gaussian(mean, shape)": "wald invgauss",
    "general": "arbitrary any unknown",
    "density(a/b*(1 + t/b)^(-a - 1)) for the form that starts at 0": "pareto lomax",
    "density(b/a*(t/a)^(b - 1)/(1 + (t/a)^b)^2)": "loglogistic fisk",
    "hazard(a*exp(b*t))": "gompertz",
    "hazard(c + a*exp(b*t))": "makeham gompertz_makeham",
    "hazard(expression in t)": "hazard_rate failure_rate repair_rate hazard_function",
    "lognormal(mu, sigma), gamma(shape, rate) or inverse_gaussian(mean, shape), since a time is never negative": (
        "normal norm gauss gaussian n truncated_normal truncnorm"
    ),
    "uniform(low, high) for a bounded time, or a mixture of them": "beta triangular triangle pert",
}
_LAW_SPELLINGS = {
    name.replace("_", ""): spelling for spelling, names in _OTHER_LAW_NAMES.items() for name in names.split()
}


def unknown_law(written: str, laws: Collection[str]) -> str:
    """Say what is wrong with a name that is not a law.

    A law is suggested only for a typo, since a name that is merely similar belongs to another distribution.
    """
    name = re.sub("[-_ ]", "", written.lower())
    if name in _LAW_SPELLINGS:
        return f"{quoted(written)} is not a law; write {_LAW_SPELLINGS[name]}"
    alike = [law for law in laws if abs(len(law.replace("_", "")) - len(name)) < _TYPO_LETTERS and law[0] == name[:1]]
    listing = f"; the laws are {', '.join(laws)}. Give any other by its density or its hazard rate in t"
    return f"{quoted(written)} is not a law{suggest(written, alike, _TYPO_SIMILARITY) or listing}"


#: What other programs call the time at which a law starts.
LOCATIONS = ("loc", "location", "shift", "threshold", "offset", "delay", "gamma", "t0")
# One argument, which may have brackets of its own.
_ARGUMENT = r"(?:[^(),]|\([^()]*\))+"


def _delayed(law: str, location: str) -> str:
    return f"stages(fixed({location.strip()}), {law.strip()})"


def location_parameter_hint(before: str, after: str) -> str:
    """Return a hint on a location parameter among a law's arguments.

    `before` is the call up to that argument, and `after` is the text from its value on.
    """
    match = re.match(rf"({_ARGUMENT})((?:,{_ARGUMENT})*)\)", after[:_SEARCHED_TEXT])
    if not match or len(before) > _SEARCHED_TEXT:
        return ""
    location, later_arguments = match.groups()
    if not all("=" in argument for argument in later_arguments.split(",")[1:]):
        return ""
    call = re.sub(r"\(,\s*", "(", before.rstrip(", ") + later_arguments) + ")"
    return f"; for a law that starts at {location.strip()}, write {_delayed(call, location)}"


def sum_advice(text: str) -> str:
    """Say how to write a time plus a law. Return nothing if the text is no such sum."""
    law = rf"(?P<law>(?i:{'|'.join(laws.BY_NAME)})\({_ARGUMENT}(?:,{_ARGUMENT})*\))"
    if len(text) > _SEARCHED_TEXT:
        return ""
    for pattern in (rf"(?P<time>[\w.*/ ]+)\+\s*{law}", rf"{law}\s*\+(?P<time>[\w.*/ ]+)"):
        if match := re.fullmatch(pattern, text.strip()):
            return f"a time cannot be added to a law; write {_delayed(match['law'], match['time'])}"
    return ""
