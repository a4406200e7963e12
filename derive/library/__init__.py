"""The Python interface: models, results, and one call for each command."""

from derive.library.commands import build, check, compare, convert, cutoff, optimize, sensitivity, simulate, sweep
from derive.library.model import Model, load
from derive.library.result import solve

__all__ = [
    "Model",
    "build",
    "check",
    "compare",
    "convert",
    "cutoff",
    "load",
    "optimize",
    "sensitivity",
    "simulate",
    "solve",
    "sweep",
]
