"""Prepares LaTeX that has letters of other scripts, for which pdflatex has no glyphs."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Collection
from string import ascii_uppercase
from typing import TYPE_CHECKING

from derive.errors import DeriveWarning
from derive.export.rendering import Templates
from derive.export.styles import Style
from derive.notation.escape import is_foreign

if TYPE_CHECKING:
    from derive.export.fonts import Font

#: The first line of a report that needs another engine. TeX's editors read it too.
UNICODE_ENGINE = "% !TeX program = xelatex\n"
# Those whose letters change with their neighbours, as fontspec names them.
_SHAPED = {"Arab": "Arabic", "Hebr": "Hebrew", "Syrc": "Syriac", "Thai": "Thai", "Laoo": "Lao", "Khmr": "Khmer"}
_SHAPED |= {"Deva": "Devanagari", "Beng": "Bengali", "Guru": "Gurmukhi", "Gujr": "Gujarati", "Orya": "Oriya"}
_SHAPED |= {"Taml": "Tamil", "Telu": "Telugu", "Knda": "Kannada", "Mlym": "Malayalam", "Sinh": "Sinhala"}
_SHAPED |= {"Mymr": "Myanmar", "Tibt": "Tibetan"}
# A warning quotes no more letters than this.
_QUOTED = 12


def _foreign_in(text: str) -> list[str]:
    return sorted(filter(is_foreign, set(text)))


def _code_point(c: str) -> str:
    return f"U+{ord(c):04X}"


def with_code_points(latex: str, templates: Templates) -> str:
    """A piece of a manuscript is set in that manuscript's fonts. This only keeps pdflatex from stopping."""
    return _fallbacks(_foreign_in(latex), templates) + latex


def _fallbacks(letters: Collection[str], templates: Templates) -> str:
    return templates.render("code_points.tex.j2", letters={c: _code_point(c) for c in letters}) if letters else ""


def with_fonts(latex: str, templates: Templates, style: Style) -> str:
    """Give a whole document fonts for its letters. A user's templates that have such letters have their own means."""
    head, begin, body = latex.partition("\\begin{document}")
    if not (begin and (letters := _foreign_in(latex))):
        return latex
    if _foreign_in(templates.overriding_text()):
        return head + _fallbacks(letters, templates) + begin + body
    from derive.export.fonts import fonts_for

    fonts = dict(zip(ascii_uppercase, fonts_for(letters), strict=False))
    if lacking := [c for c in letters if not any(c in x.letters for x in fonts.values())]:
        shown = "".join(lacking[:_QUOTED]) + "..." * (len(lacking) > _QUOTED)
        cause = f"no font on this machine has {shown}, so the report prints code points; install one, such as Noto"
        warnings.warn(cause, DeriveWarning, stacklevel=2)
    spelled = {ord(c): f"{{[}}{_code_point(c)}{{]}}" for c in lacking}
    head, body = (_marked(text.translate(spelled), fonts) for text in (head, body))
    if not fonts:
        return head + begin + body
    faces = [(key, x.family, _SHAPED.get(x.script), _runs_leftward(x), x.script == "Hani") for key, x in fonts.items()]
    setup = templates.render("fonts.tex.j2", faces=faces, style=style)
    return (
        UNICODE_ENGINE + head + setup + _fallbacks([c for c in letters if c not in lacking], templates) + begin + body
    )


def _runs_leftward(font: Font) -> bool:
    return any(unicodedata.bidirectional(c) in ("R", "AL") for c in font.letters)


def _marked(latex: str, fonts: dict[str, Font]) -> str:
    """Put each phrase in the command of its font."""

    def pattern(key: str, font: Font) -> str:
        own = "".join(sorted(font.letters))
        first = "".join(c for c in own if unicodedata.category(c) not in ("Mn", "Cf")) or own
        if font.script == "Hani":
            return f"(?P<{key}>[{own}]+)"
        number = "(?: [0-9]+)?" if _runs_leftward(font) and "0" in font.signs else ""
        return f"(?P<{key}>[{first}](?:[{re.escape(font.signs)} ]*[{own}])*{number})"

    def command(match: re.Match[str]) -> str:
        font, text = fonts[key := str(match.lastgroup)], match[0]
        if font.script == "Hani":
            # No line begins with a stop or a closing bracket.
            text = re.sub(r".[、。，．：；！？）」』】》]+", r"{\g<0>}", text)
        elif _runs_leftward(font):
            text = re.sub(r"\d+(?:[.,]\d+)*", r"\\deriverightward{\g<0>}", text)
        return rf"\derivetext{key}{{{text}}}"

    return re.sub("|".join(pattern(*item) for item in fonts.items()), command, latex) if fonts else latex
