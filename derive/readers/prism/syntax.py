"""Parses PRISM models and properties with Lark, and names the unsupported construct where parsing fails."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from lark import Lark, Token, Tree, UnexpectedInput

from derive.advice import Argument
from derive.errors import ModelError, Problem
from derive.model.names import quoted
from derive.model.source import Key, Source

#: A node of a parse tree. The grammar decides which of its children are trees, tokens or None.
Node: TypeAlias = Tree[Any]

_SUPPORTED_PROPERTIES = "the properties that are read are S=?, P=? with F or U, and R=? with S, F, I=T or C<=T"
_OTHER_MODEL_TYPES = "dtmc|probabilistic|mdp|nondeterministic|pta|pomdp|popta|smg|csg|tsg|ctmdp|ma|lts|idtmc|imdp"
# Patterns with their messages, tried in this order on the line or the property where parsing stops. {0} is the match.
_UNSUPPORTED_IN_MODELS = (
    (rf"^\s*\b({_OTHER_MODEL_TYPES})\b", "the model type {0} is not supported; only ctmc is"),
    (r"\b(system|invariant|observables|player)\b", "{0} ... end{0} is not supported"),
    (r":\s*(clock|double)\b", "a variable of type {0} is not supported"),
)
_UNSUPPORTED_IN_PROPERTIES = tuple(
    (pattern, f"{name} is not supported; {_SUPPORTED_PROPERTIES}")
    for pattern, name in (
        (r"\b(filter|multi|quantile)\s*\(", "{0}(...)"),
        (r"\b([PRST](?:min|max){1,2})\b|\}\s*(min|max)\s*=", "the operator {0}"),
        (r"\[.*\b([PSR])\s*(?:\{[^}]*\})?\s*(?:[<>]=?[^][]*|=\s*\?\s*)\[.*\]\s*.*\]", "a nested {0} operator"),
        (r"\b([PSR])\s*(?:\{[^}]*\})?\s*[<>][^][]*\[", "a {0} operator with a threshold"),
        (r"\b(LRA|T|E|A)\s*(?:=\s*\?\s*)?\[", "the operator {0}"),
        (r"\[.*?\b(G)\b", "the operator G (globally)"),
        (r"\[.*?\b(X)\b", "the operator X (next)"),
        (r"\[.*?\b(W)\b", "the operator W (weak until)"),
        (r"\[.*?\b(R)\b", "the operator R (release)"),
        (r"\b[FU]\s*(\^)", "a bound on a reward"),
        (r"\}\s*(/)\s*\{", "a ratio of rewards"),
        (r"\[.*(\{)", "a filter in braces"),
        (r"\[\s*(C)\s*\]", "the total reward C"),
        (r"\bR\b[^[]*\[\s*(F)\s*[<>=[]", "a reward with a time bound on F"),
        (r"\[.*\b[FU]\b.*\b([FU])\b", "a path formula with a second {0} (LTL)"),
        (r"\[.*[!&|>]\s*\(*\s*\b(F)\b", "a path formula inside an expression (LTL)"),
        (r"(\]\s*[-+*/^&|<>=)]|[-+*/^(&|!]\s*[PSR]\s*(?:\{[^}]*\})?\s*=\s*\?)", "an expression around an operator"),
        (r'^[^[]*?("_*"|\w)\s*;?\s*$', "a property with no operator"),
    )
)
# Patterns search only this many characters, to bound the time.
_SEARCHED = 300
_DECLARATION = re.compile(r"(const|rate|prob|formula|label)\b")
# The words and signs with which a property can begin.
_BEGINNING = re.compile(r'\w+|"_*"|[(!]')
# The words and signs, other than "]", with which a property can end.
_ENDING = re.compile(r'\w+|"_*"|\)')


@dataclass(frozen=True)
class PrismSource(Source):
    """The text of a PRISM model and its property files, in which a message finds a location.

    A key is either a location, as (file, line, column), or the key of something that is `declared` at a location.
    """

    #: The lines of each file.
    texts: Mapping[str, Sequence[str]] = field(default_factory=dict)
    declared: dict[Key, Key] = field(default_factory=dict)

    def problem(self, key: Key, cause: str, text: str = "", start: int = 0, length: int = 0) -> Problem:
        subject, location = (str(key[1]), self.declared[key]) if key in self.declared else ("", key)
        match location:
            case (str(file), int(line), int(column)):
                shown = self.texts[file][line - 1]
                word = re.match(r'\w+|"[^"]*"|', shown[column - 1 :])
                return Problem(cause, subject, file, line, shown, column - 1, len(word[0]) if word else 1)
            case (Argument() as argument, str(name)):
                return Problem(cause, name, self.file, argument=argument)
        return Problem(cause, " ".join(map(str, key)), self.file)


@cache
def _parser() -> Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", start=["model", "properties", "expression"], propagate_positions=True)


def location_of(file: str, part: Node | Token) -> Key:
    """Return the file, the line and the column at which a node or a token begins."""
    where = part if isinstance(part, Token) else part.meta
    return file, where.line or 1, where.column or 1


def words_in(tree: Node) -> list[str]:
    """Return the text of every token in a tree."""
    return [str(token) for token in tree.scan_values(lambda x: isinstance(x, Token))]


def parsed(source: PrismSource, file: str, start: str) -> Node:
    """Return the tree of a file, by the grammar's rule `start`: `model` or `expression`."""
    whole = "\n".join(source.texts[file])
    try:
        return _parser().parse(whole, start)
    except UnexpectedInput as error:
        stop = _error_offset(error, whole)
        line = whole.rfind("\n", 0, stop) + 1, f"{whole}\n".index("\n", stop)
        unsupported = _find_construct(_UNSUPPORTED_IN_MODELS, _blanked(whole), line) if start == "model" else None
        position, cause = unsupported or _unexpected(error, whole)
        raise ModelError([source.problem(_location_at(file, whole, position), cause)]) from None


def parsed_properties(source: PrismSource, file: str) -> list[Node]:
    """Return the tree of each statement. In a property that is not read, a `Problem` stands for the operator."""
    whole = "\n".join(source.texts[file])
    blanked = _blanked(whole)
    spaces = re.sub(".", " ", whole)
    trees: list[Node] = []
    for first, last in _statements(blanked):
        # Spaces stand for the earlier text, so that lines and columns stay true.
        text = spaces[:first] + whole[first:last]
        statement = blanked[first:last]
        try:
            properties: Node = _parser().parse(text, "properties")
            trees += properties.children
        except UnexpectedInput as error:
            # Where a bracket is missing, later properties would be lost with this one.
            is_property = not _DECLARATION.match(statement) and sum(map(_depth_change, statement)) == 0
            unsupported = _find_construct(_UNSUPPORTED_IN_PROPERTIES, blanked, (first, last)) if is_property else None
            position, cause = unsupported or _unexpected(
                error, text, f"; {_SUPPORTED_PROPERTIES}" if is_property else ""
            )
            problem = source.problem(_location_at(file, whole, position), cause)
            if not is_property:
                raise ModelError([problem]) from None
            name = re.match(r'("_*")\s*:', statement)
            trees.append(Tree("property", [name and whole[first : first + name.end(1)], problem]))
    return trees


def _depth_change(word: str) -> int:
    """Return 1 for an opening bracket, -1 for a closing one, and otherwise 0."""
    return (word in ("(", "[", "{")) - (word in (")", "]", "}"))


def _statements(blanked: str) -> Iterator[tuple[int, int]]:
    """Yield where each statement begins and ends. A property needs no semicolon."""
    first: int | None = None
    last = depth = 0
    previous = ""
    for word in re.finditer(r'\w+|"_*"|!=|\S', blanked):
        if first is not None and depth == 0 and _BEGINNING.fullmatch(word[0]):
            is_over = previous == "]" or (_ENDING.fullmatch(previous) and "\n" in blanked[last : word.start()])
            if is_over and not _DECLARATION.match(blanked, first):
                yield first, last
                first = None
        if first is None:
            first = word.start()
        last = word.end()
        depth += _depth_change(word[0])
        previous = word[0]
        if previous == ";":
            yield first, last
            first = None
            depth = 0
    if first is not None:
        yield first, last


def _blanked(text: str) -> str:
    """Replace comments by spaces, and the names of labels by underscores. Every character keeps its offset."""

    def blank(match: re.Match[str]) -> str:
        if match[0].startswith("/"):
            return re.sub(".", " ", match[0])
        return f'"{"_" * (len(match[0]) - 2)}"'

    return re.sub(r'//.*|/\*(?s:.*?)\*/|"[^"\n]*"', blank, text)


def _location_at(file: str, text: str, position: int) -> Key:
    return file, text.count("\n", 0, position) + 1, position - text.rfind("\n", 0, position)


def _error_offset(error: UnexpectedInput, text: str) -> int:
    return min(max(0, error.pos_in_stream or 0), len(text))


def _find_construct(
    constructs: Sequence[tuple[str, str]], blanked: str, span: tuple[int, int]
) -> tuple[int, str] | None:
    """Return the position of the first of these constructs that stands in a span, and its message."""
    statement = blanked[slice(*span)].lstrip()
    for pattern, cause in constructs:
        if match := re.search(pattern, statement[:_SEARCHED].replace("\n", " ")):
            group = match.lastindex or 0
            return span[1] - len(statement) + match.start(group), cause.format(match[group])
    return None


def _unexpected(error: UnexpectedInput, text: str, advice: str = "") -> tuple[int, str]:
    """Return the position of a syntax error, and a message that says what stands there."""
    stop = _error_offset(error, text)
    if text[stop : stop + 1] == "(" and (name := re.search(r"(\w+)[ \t]*\Z", text[:stop][-_SEARCHED:])):
        known = "min, max, floor, ceil, round, pow, mod and log"
        return stop - len(name[0]), f"the function {name[1]} is not supported; there are {known}"
    token = getattr(error, "token", None)
    found = "end of the text" if token is not None and token.type == "$END" else quoted(token or text[stop : stop + 1])
    expected = getattr(error, "accepts", None) or getattr(error, "allowed", None) or ()
    if not advice and "SEMICOLON" in expected:
        advice = "; is a ';' missing before it?"
    return stop, f"unexpected {found}{advice}"
