"""Runs the text of a generated Python module, to give the library the module's own function of one measure."""

from __future__ import annotations

import linecache
from collections.abc import Callable
from typing import Any

from derive.codegen.names import digest
from derive.codegen.python import public_name, python_module
from derive.solution import Solution
from derive.templating import shipped_templates


def python_function(solution: Solution, measure: str) -> Callable[..., Any]:
    """Return a long-run measure's function from the generated module.

    Nothing else can match the speed of a bare formula at one point. The text is the one that a build would write, in
    which the user's words are only comments and string literals.
    """
    text = python_module(solution, shipped_templates(), only=measure)
    file = f"<derive {digest(text)}>"
    # This lets tracebacks and `inspect.getsource` show the formula.
    linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
    namespace: dict[str, Any] = {"__name__": solution.model.name}
    exec(compile(text, file, "exec", dont_inherit=True), namespace)
    function: Callable[..., Any] = namespace[public_name(measure)]
    return function
