"""The remedies that errors and warnings suggest, and the inputs besides the model file that a message can name.

A `Wording` gives the text for each `Remedy` and each `Argument`. The wording for the Python library is here. The
command line and the browser page each define another wording, which names their options or controls.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum, StrEnum, auto
from typing import NamedTuple, TypeAlias


class Remedy(Enum):
    """Something that a user can do about an error or a warning."""

    GIVE_VALUE = auto()
    GIVE_LAW = auto()
    GIVE_ANY_LAW = auto()
    GIVE_LAW_WITH_STAGES = auto()
    GIVE_ONE_VALUE = auto()
    GIVE_PROPERTIES = auto()
    GIVE_AXIS = auto()
    NAME_BREAK_EVEN_PARAMETER = auto()
    ASK_AT_A_TIME = auto()
    ASK_WITH_OTHER_VALUES = auto()
    ACCUMULATE = auto()
    EVALUATE = auto()
    EVALUATE_AT_A_TIME = auto()
    EVALUATE_OR_GENERATE_CODE = auto()
    DROP_DIGITS = auto()
    SIMULATE = auto()
    COUNT_LIKE_UNITS = auto()
    RESTART_CLOCK = auto()
    USE_LAYERS = auto()
    WAIT_FOR_LAYERS = auto()
    SHOW_FORMULAS = auto()
    CODE_FOR_ANY_SIZE = auto()
    SEARCH_CUTOFF = auto()
    SWEEP = auto()
    SWEEP_SIZE = auto()
    CONVERT = auto()
    START_NEW_MODEL = auto()
    BUILD_TEX = auto()
    USE_FREE_PORT = auto()


class Argument(StrEnum):
    """An input other than the model file, such as a new value. A message names it as the location of a mistake."""

    VALUE = "the value given for"
    LAW = "the law given for"
    FAILED = "the failure condition"
    PROPERTIES = "a file of properties"


class Advice(NamedTuple):
    """A remedy, with the name of the parameter or clock that it applies to."""

    remedy: Remedy
    name: str = ""


#: The clause that a front end appends for each remedy, with {} for the name, and what it calls each argument.
Wording: TypeAlias = Mapping[Remedy | Argument, str]

#: The advice that is about the model itself, and so reads the same in every front end.
ABOUT_THE_MODEL: Wording = {
    Remedy.COUNT_LIKE_UNITS: ". Try fewer states, such as by counting like units",
    Remedy.RESTART_CLOCK: ". If the older clock should start afresh, add restart = [...] to the transition",
}

#: The wording of `str(error)`, for programs that call the library.
LIBRARY: Wording = {
    **ABOUT_THE_MODEL,
    Remedy.GIVE_VALUE: "; give one, as in set={{'{0}': ...}}",
    Remedy.GIVE_LAW: "; give one, as in law={{'{0}': ...}}",
    Remedy.GIVE_ANY_LAW: "; give a named law or a density",
    Remedy.GIVE_LAW_WITH_STAGES: "; try law={{'{0}': 'erlang(...)'}}, or convert to .toml",
    Remedy.GIVE_ONE_VALUE: ": give it one value, as with set={{'{0}': ...}}, or rename it in one model",
    Remedy.GIVE_PROPERTIES: "; give derive.load props=FILE, or failed=CONDITION",
    Remedy.GIVE_AXIS: "; give `vary` or `parameter`",
    Remedy.NAME_BREAK_EVEN_PARAMETER: ", so give its `parameter`",
    Remedy.ASK_AT_A_TIME: "; .at(t) gives a value at a time",
    Remedy.ASK_WITH_OTHER_VALUES: "; a keyword argument gives it for another value",
    Remedy.ACCUMULATE: "; `until` counts its ends",
    Remedy.EVALUATE: ". Calling the measure gives its value",
    Remedy.EVALUATE_AT_A_TIME: ". The method .at(t) gives values",
    Remedy.EVALUATE_OR_GENERATE_CODE: ". Calling the result gives its values, and derive.build a Python module",
    Remedy.CODE_FOR_ANY_SIZE: "; .formulas(any=...).code(...) gives a function that takes the sizes",
    Remedy.DROP_DIGITS: "; ask for floats instead",
    Remedy.SIMULATE: "; derive.simulate gives estimates",
    Remedy.USE_LAYERS: ". Use .layered(), which gives the same function in small named parts",
    Remedy.WAIT_FOR_LAYERS: "; .layered() derives them all the same, in minutes",
    Remedy.SHOW_FORMULAS: "; .formulas() gives the formulas",
    Remedy.SEARCH_CUTOFF: "; derive.cutoff finds it numerically",
    Remedy.SWEEP: "; use derive.sweep",
    Remedy.SWEEP_SIZE: "; sweep it, as in vary={{'{0}': '1:8'}}",
    Remedy.CONVERT: "; derive.convert writes them all, to be solved as one",
    Remedy.BUILD_TEX: "; or build with to='tex' and upload report.tex to an online editor",
}


def worded_advice(advice: tuple[Advice | Remedy, ...], wording: Wording) -> str:
    """Return the clauses to append to a message. A remedy that a front end does not offer is left out."""
    items = (item if isinstance(item, Advice) else Advice(item) for item in advice)
    return "".join(wording.get(remedy, "").format(name) for remedy, name in items)
