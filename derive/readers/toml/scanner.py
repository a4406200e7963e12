"""The scanner of TOML text: its tokens, and the locations of its keys and values.

`tomli` reads the values, but gives no locations, and refuses some spellings that derive allows. This scanner is used
to normalise those spellings, to point a message at a key, and to edit one value of a file. It accepts any text.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import tomli

from derive.model.names import SIGNS
from derive.model.source import Key
from derive.readers.toml.escapes import with_commands_kept


def _spellings_of(plain: str) -> str:
    """Return the typographic characters that are read as this plain one."""
    return "".join(chr(code) for code, replacement in SIGNS.items() if replacement == plain)


_SPACES = _spellings_of(" ")
_SPACE = rf"(?:[^\S\n]|[{_SPACES}])"
_COMMENT = r"\#[^\n]*+"
_ONE_LINE_STRING = r"""(?:"(?:[^"\\\n]++|\\[^\n])*+"|'[^'\n]*+')"""
_STRING = rf'''(?:"""(?:[^"\\]|\\.?|"(?!""))*+(?:"{{3,5}}|\Z)|\'\'\'.*?(?:'{{3,5}}|\Z)|{_ONE_LINE_STRING})'''
_UNCLOSED_STRING = r'"[^\n]*+'

# Printable ASCII, without a quote or a backslash.
_PLAIN_CHARACTER = r"[ !#-\[\]-~]"
_PLAIN_STRING = rf'"{_PLAIN_CHARACTER}++"'
_QUOTED_KEY_LINE = rf"{_PLAIN_STRING} = {_PLAIN_STRING}\n"
_BARE_KEY_LINE = rf"[A-Za-z0-9_]++ = {_PLAIN_STRING}\n"
_RUN = rf"(?:{_QUOTED_KEY_LINE}){{2,}}+|(?:{_BARE_KEY_LINE}){{2,}}+"

_SIMPLE_NUMBER = r"\d{1,20}+(?:\.\d{1,20}+)?(?![\w.])"
_SIMPLE_PIECE = rf'(?:[A-Za-z_][A-Za-z0-9_]*+|[ =,]++|"(?!""){_PLAIN_CHARACTER}*+"|{_SIMPLE_NUMBER}|-)'
_SIMPLE_TABLE = rf"\{{(?:{_SIMPLE_PIECE}|\[{_SIMPLE_PIECE}*+\])*+\}}"
_RUN_AHEAD = rf"(?:{_QUOTED_KEY_LINE}){{2}}|(?:{_BARE_KEY_LINE}){{2}}"
_SIMPLE_LINE = rf"(?!{_RUN_AHEAD})(?:{_SIMPLE_PIECE}|{_SIMPLE_TABLE})*+(?:{_COMMENT})?\n"

_TOKEN = re.compile(
    rf"(?<=\n)(?:(?P<run>{_RUN})|(?P<lines>(?:{_SIMPLE_LINE})++))"
    rf"|(?P<string>{_STRING})|(?P<unclosed>{_UNCLOSED_STRING})|(?P<comment>{_COMMENT})|(?P<word>\w+)|(?P<other>.)",
    re.DOTALL,
)
_STRING_OR_COMMENT = re.compile(rf"{_STRING}|(?P<comment>{_COMMENT})", re.DOTALL)

_KEY_PART = re.compile(rf"{_ONE_LINE_STRING}|[\w{_spellings_of('-')}-]++")
_KEY = rf"(?P<key>(?:{_KEY_PART.pattern})(?P<dotted>{_SPACE}*+\.{_SPACE}*+(?:{_KEY_PART.pattern}))*+)"
_HEADER = re.compile(rf"(?P<brackets>\[++){_SPACE}*+{_KEY}{_SPACE}*+\]++")
# A value that is neither an array nor a table. It may hold spaces, as a date does.
_SCALAR = rf"""(?:{_SPACE}*+(?:{_STRING}|{_UNCLOSED_STRING}|[^\s{_SPACES},#\[\]{{}}"']++|'))*+"""
# The next step through a text: what is skipped, perhaps a key, and then a bracket or a scalar.
_BEFORE_VALUE = rf"(?:(?P<newline>\n)|{_SPACE}|,|{_COMMENT})*(?:{_KEY}{_SPACE}*+={_SPACE}*+)?"
_STEP = re.compile(rf"{_BEFORE_VALUE}(?P<value>[\[\]{{}}]|{_SCALAR})", re.DOTALL)
# The same, but a simple inline table is taken whole.
_LONG_STEP = re.compile(rf"{_BEFORE_VALUE}(?P<value>{_SIMPLE_TABLE}|[\[\]{{}}]|{_SCALAR})", re.DOTALL)
# In an array, brackets around one of these are an inner array, and not a header.
_ARRAY_ITEM = re.compile(r"""["'\d]|(?:true|false|inf|nan)\b|\W""")


class Entry(NamedTuple):
    """A key with its value, or the header of a table, and their offsets in the text."""

    #: The whole path, from the top of the file.
    key: Key
    #: How many parts of the path come from the table that the entry stands in. For a header, all of them.
    inherited: int
    key_start: int
    key_end: int
    #: A header has an empty value, just after its brackets.
    value_start: int
    value_end: int
    #: Whether the entry stands between braces.
    is_inline: bool

    @property
    def is_header(self) -> bool:
        return self.inherited == len(self.key)


class _Bracket(NamedTuple):
    """An array or an inline table that is still open."""

    sign: str
    #: The path to the keys inside. It has a 0 for each array, since items are not counted.
    path: Key
    #: The entry whose value this is. An item of an array has none.
    owner: Entry | None


def tokens(text: str) -> Iterator[re.Match[str]]:
    """Yield tokens that cover the whole text. The `lastgroup` of each is its kind.

    The kinds are `string`, `unclosed` (a string without its last quote), `comment`, `word` and `other` (one character).
    For speed, lines that need no normalising are one token: a `run` of `key = "text"` lines, or other simple `lines`.
    """
    return _TOKEN.finditer(text)


def split_run(run: str) -> list[tuple[str, str]]:
    """Return the key and the value of each line in a token of the kind `run`."""
    parts = run.split('"')
    if run[0] == '"':
        return list(zip(parts[1::4], parts[3::4], strict=True))
    bare_keys = (key.strip("\n =") for key in parts[:-1:2])
    return list(zip(bare_keys, parts[1::2], strict=True))


def with_comments_blanked(text: str) -> str:
    """Replace comments by spaces, so that every other character keeps its offset."""
    return _STRING_OR_COMMENT.sub(lambda match: " " * len(match[0]) if match["comment"] else match[0], text)


def begins_with_key(line: str) -> bool:
    """Tell whether a line begins with a key and its equals sign, or with a header."""
    step = next(_STEP.finditer(line))
    return bool(step["key"] or _HEADER.match(line, step.start("value")))


def entries(text: str, skip_simple_tables: bool = False) -> Iterator[Entry]:
    """Yield each header, and each key with its value. The keys of an inline table come before the table's own.

    After a bracket that is never closed, the scan goes on at the next line that cannot be inside that bracket.
    `skip_simple_tables` saves time for a caller that needs no keys inside braces.
    """
    table: Key = ()
    array_lengths: Counter[Key] = Counter()
    brackets: list[_Bracket] = []
    pattern = _LONG_STEP if skip_simple_tables else _STEP
    position = 0
    while position < len(text) and (step := pattern.match(text, position)):
        value_start, position = step.span("value")
        value = step["value"]
        begins_line = step["newline"] is not None or step.start() == 0
        entry = None
        if step["key"]:
            if begins_line and brackets and brackets[-1].sign == "[":
                yield from _abandon(brackets)
            if not (brackets or begins_line):
                continue
            outer = brackets[-1].path if brackets else table
            key_start, key_end = step.span("key")
            entry = Entry(outer + _key(step), len(outer), key_start, key_end, value_start, position, bool(brackets))
        elif value == "[" and begins_line and (header := _header_at(text, value_start, brackets)):
            yield from _abandon(brackets)
            table = _key(header)
            if header["brackets"] == "[[":
                array_lengths[table] += 1
                table += (array_lengths[table] - 1,)
            position = header.end()
            yield Entry(table, len(table), *header.span("key"), position, position, is_inline=False)
            continue

        if value in ("[", "{"):
            if entry:
                brackets.append(_Bracket(value, entry.key, entry))
            elif brackets:
                brackets.append(_Bracket(value, (*brackets[-1].path, 0), None))
            continue
        if entry:
            yield entry
        if value in ("]", "}") and brackets and (owner := brackets.pop().owner):
            yield owner._replace(value_end=position)
    yield from _abandon(brackets)


def _abandon(brackets: list[_Bracket]) -> Iterator[Entry]:
    """Drop the brackets that are never closed, and yield the entries that opened them."""
    while brackets:
        if owner := brackets.pop().owner:
            yield owner


def _header_at(text: str, position: int, brackets: list[_Bracket]) -> re.Match[str] | None:
    header = _HEADER.match(text, position)
    if header and brackets and _ARRAY_ITEM.match(header["key"]):
        return None
    return header


def _key(match: re.Match[str]) -> Key:
    """Return the parts of the key that a pattern has matched."""
    if match["dotted"] is None:
        return (_key_part(match["key"]),)
    return tuple(map(_key_part, _KEY_PART.findall(match["key"])))


def _key_part(written: str) -> str:
    """Return one part of a key as it is read: without its quotes and escapes."""
    if written[0] not in "\"'":
        return written if written.isascii() else written.translate(SIGNS)
    if written[0] == "'" or "\\" not in written:
        return written[1:-1]
    try:
        return str(tomli.loads(f"part = {with_commands_kept(written)}")["part"])
    except tomli.TOMLDecodeError:
        return written[1:-1]
