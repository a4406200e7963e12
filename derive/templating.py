"""Finds and renders the Jinja templates of reports and generated code, in Jinja's sandbox.

A user's folder may replace shipped templates. LaTeX templates have their own delimiters, since LaTeX is full of braces.
"""

from __future__ import annotations

from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import jinja2
from jinja2.sandbox import SandboxedEnvironment

from derive.errors import DeriveError, suggest
from derive.printing.escape import escape
from derive.printing.labels import as_running_text, capitalised
from derive.printing.width import width
from derive.resources import shipped
from derive.solvers.runtime import constants

_LATEX_DELIMITERS: dict[str, Any] = {
    "block_start_string": "<%",
    "block_end_string": "%>",
    "variable_start_string": "<<",
    "variable_end_string": ">>",
    "comment_start_string": "<#",
    "comment_end_string": "#>",
}
# Templates whose values are escaped for HTML.
_MARKUP_SUFFIXES = (".html.j2", ".svg.j2")
# A wider formula in a table's cell, in ems, is scaled down. Several wider columns would not fit the page.
_WIDEST_CELL = 9


class Templates:
    """Loads and renders templates. One in the user's folder `override` replaces the shipped one of that name."""

    def __init__(self, override: Path | None = None) -> None:
        # The user's folder, if there is one, comes first.
        self._folders = [shipped("templates")]
        # The names of the templates that come from the user's folder.
        self._users: list[str] = []
        if override is not None:
            _check_override(override, self._folders[0])
            self._folders.insert(0, override)
            # The shipped names are tried too, since a file system may ignore case.
            names = {path.name for folder in self._folders for path in folder.iterdir()}
            self._users = sorted(name for name in names if (override / name).is_file())
        common: dict[str, Any] = {
            "loader": jinja2.FileSystemLoader(self._folders, encoding="utf-8-sig"),
            "undefined": jinja2.StrictUndefined,
            "trim_blocks": True,
            "lstrip_blocks": True,
            "keep_trailing_newline": True,
            # A template runs a few times at most, so folding its constants costs more than it saves.
            "optimized": False,
        }
        self._latex = SandboxedEnvironment(**common, **_LATEX_DELIMITERS)
        self._latex.filters |= {"text": escape, "cell": _cell, "spans": as_running_text, "capitalised": capitalised}
        self._code = SandboxedEnvironment(**common, autoescape=lambda name: str(name).endswith(_MARKUP_SUFFIXES))
        self._code.globals["constants"] = public_constants(constants)

    def text(self, template: str) -> str:
        """Return the source of a template, without rendering it."""
        path = next(folder / template for folder in self._folders if (folder / template).is_file())
        return path.read_text("utf-8", errors="replace")

    def overriding_text(self) -> str:
        """Return the text of all the user's LaTeX templates."""
        return "".join(self.text(name) for name in self._users if name.endswith(".tex.j2"))

    def users_copy_lacks(self, template: str, value_name: str) -> bool:
        """Tell whether the user has a copy of a template that never mentions a value, as happens with an old copy."""
        return template in self._users and value_name not in self.text(template)

    def render(self, template: str, /, **values: object) -> str:
        """Fill a template with values. A fault in the template is raised as a `DeriveError`."""
        environment = self._latex if template.endswith(".tex.j2") else self._code
        try:
            return environment.get_template(template).render(**values)
        except jinja2.TemplateSyntaxError as error:
            raise DeriveError(f"{error.filename}:{error.lineno}: {error.message}") from None
        except (jinja2.TemplateError, ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
            raise DeriveError(f"template {template}, or one that it includes: {error}") from None


def public_constants(module: ModuleType) -> dict[str, Any]:
    """Return the constants and settings of a module of the runtime, without the underscore that the sandbox hides."""
    return {name.lstrip("_"): value for name, value in vars(module).items() if name.lstrip("_")[:1].isupper()}


@cache
def shipped_templates() -> Templates:
    """Return the shipped templates, which a long-running process then compiles only once."""
    return Templates()


def _cell(latex: str) -> str:
    """Return mathematics for a narrow column, scaled down if it is too wide."""
    return f"${latex}$" if width(latex) < _WIDEST_CELL else rf"\derivecell{{${latex}$}}"


def _check_override(folder: Path, shipped_folder: Path) -> None:
    """Refuse a user's folder of templates if it does not exist, or would replace no template."""
    if not folder.is_dir():
        raise DeriveError(f"{folder}: no such folder of templates")
    known = sorted(path.name for path in shipped_folder.iterdir())
    given = sorted(path.name for path in folder.iterdir())
    if not set(known) & set(given):
        suggestion = next(filter(None, (suggest(name, known) for name in given)), "")
        hint = suggestion or f"; the templates are {', '.join(known)}"
        raise DeriveError(f"{folder}: no file here has the name of a template{hint}")
