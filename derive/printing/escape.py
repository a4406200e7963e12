"""Turns any text into LaTeX that prints it as it was typed, and back again.

A character for which pdflatex has no glyph stays as it is. `is_foreign` recognises such a character.
"""

from __future__ import annotations

import re
import unicodedata

from derive.model.names import GREEK

# LaTeX has no command for a Greek letter that looks like a Latin one.
_LOOK_ALIKES = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
#: The LaTeX of each Greek letter in math mode, by the name of the letter.
GREEK_LATEX = {
    name: rf"\mathrm{{{_LOOK_ALIKES[c]}}}" if c in _LOOK_ALIKES else f"\\{name}" for c, name in GREEK.items()
}

# The characters that need a command in text mode.
_COMMANDS = {
    "\\": "textbackslash",
    "^": "textasciicircum",
    "~": "textasciitilde",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
    "`": "textasciigrave",
    '"': "textquotedbl",
    "'": "textquotesingle",
}
# The characters that are set in math mode.
_MATHEMATICS = {
    "µ": r"\mu",
    "ς": r"\varsigma",
    "ϕ": r"\phi",
    "ϵ": r"\epsilon",
    "ϑ": r"\vartheta",
    "−": "-",
    "→": r"\rightarrow",
    "←": r"\leftarrow",
    "↔": r"\leftrightarrow",
    "⇒": r"\Rightarrow",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "≡": r"\equiv",
    "∞": r"\infty",
    "∈": r"\in",
    "∑": r"\sum",
    "∫": r"\int",
    "√": r"\surd",
    "∂": r"\partial",
    "′": "'",
    "⋅": r"\cdot",
    "∗": "*",
    "×": r"\times",
    "±": r"\pm",
} | {letter: GREEK_LATEX[name] for letter, name in GREEK.items()}
# The LaTeX accent for each combining mark.
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327", "`'^~=u.\"rHvdc", strict=True)
)
# What LaTeX's own UTF-8 support prints in the T1 encoding.
_NATIVE = re.compile(r"(?![ĦħĸĿŀŉŦŧſ\xad])[\xa1-\u017e–—‘’“”„†‡•…‰€™ȘșȚț]")
# A longer word than this, such as an address, may break after punctuation or, lacking that, after 12 characters.
_LONGEST_WORD = 20
_WORD_PIECE = re.compile(r".{1,12}?[/:._-]|.{1,12}")
# An accent, or a long word, shows that Greek letters are the language of the text, and not symbols.
_GREEK_PROSE = re.compile("[\u0386-\u0390\u03aa-\u03b0\u03ca-\u03ce\u1f00-\u1fff]|[\u0391-\u03c9]{5}")
# The zero-width non-joiner and joiner, which shape letters in Indian scripts and in Persian.
_JOINERS = "\u200c\u200d"


def is_foreign(c: str) -> bool:
    """Tell whether a character of escaped text needs a font that pdflatex lacks."""
    return not (c.isascii() or _NATIVE.match(c))


def is_wide(c: str) -> bool:
    """Tell whether a character is a full em wide, as in Chinese and Japanese."""
    return unicodedata.east_asian_width(c) in "WF"


def escape(text: str) -> str:
    """Return the LaTeX that prints some text in text mode. White space becomes single spaces, and none at the ends."""
    text = unicodedata.normalize("NFC", text)
    greek_letters = {c for c in text if "GREEK" in unicodedata.name(c, "")} if _GREEK_PROSE.search(text) else set()
    latex = " ".join(_escape_word(word, greek_letters) for word in text.split())
    # TeX would make a ligature of -- and of ,,
    return re.sub(r"([-,])(?=\1)", r"\1{}", latex)


def _escape_word(word: str, kept: set[str]) -> str:
    """Return the LaTeX of one word, with places to break it if it is long. The `kept` characters stay as they are."""
    if any(is_foreign(_escape_character(c)[:1]) for c in word):
        # Scripts whose letters change shape are not cut. Chinese and Japanese break anywhere, as a last step.
        pieces = [word]
        kept = kept | set(_JOINERS)
    else:
        pieces = _WORD_PIECE.findall(word) if len(word) > _LONGEST_WORD else [word]
    return r"\hspace{0pt}".join("".join(c if c in kept else _escape_character(c) for c in piece) for piece in pieces)


def _escape_character(c: str) -> str:
    """Return the LaTeX of one character: nothing for a control character, and the character itself if it is foreign."""
    if c in "&%$#_{}":
        return f"\\{c}"
    if c in _COMMANDS:
        return f"\\{_COMMANDS[c]}{{}}"
    if c in _MATHEMATICS:
        return rf"\ensuremath{{{_MATHEMATICS[c]}}}"
    if c in "[]*":
        # A command before it, such as \\, would take it for an argument.
        return f"{{{c}}}"
    if (c.isascii() and c.isprintable()) or _NATIVE.match(c):
        return c
    if unicodedata.category(c) in ("Cc", "Cf"):
        return ""
    base, *marks = list(unicodedata.normalize("NFKD", c))
    if script := re.match(r"<(sub|super)>", unicodedata.decomposition(c)):
        return rf"\text{script[1]}script{{{_escape_character(base)}}}"
    if base != c and (base.isascii() or not marks) and all(x in _ACCENTS for x in marks) and not is_wide(c):
        latex = _escape_character(base)
        for mark in marks:
            latex = f"\\{_ACCENTS[mark]}{{{latex}}}"
        return latex
    return c


def unescaped(latex: str) -> str:
    """Return the text that `escape` was given, as nearly as its LaTeX tells."""
    characters = {command: c for c, command in reversed(_MATHEMATICS.items())}
    characters |= {f"\\{name}": c for c, name in _COMMANDS.items()}
    characters |= {GREEK_LATEX[name]: c for c, name in GREEK.items()}
    characters |= {f"\\{c}": c for c in "&%$#_{} "}
    marks = {f"\\{accent}": mark for mark, accent in _ACCENTS.items()}
    text = ""
    # An accent comes before its letter in LaTeX, and after it in Unicode.
    pending_marks = ""
    for token in re.findall(r"\\hspace\{0pt\}|\\[A-Za-z]+|\\.|[^{}]", latex):
        if token in marks:
            pending_marks = marks[token] + pending_marks
        else:
            character = characters.get(token, "") if token[0] == "\\" else token
            text += character + pending_marks
            pending_marks = ""
    return unicodedata.normalize("NFC", text)
