"""The arguments and options that several commands take."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


class LevelOption(StrEnum):
    """The choices of `--level`."""

    kernel = "kernel"
    general = "general"
    particular = "particular"


class LanguageOption(StrEnum):
    """The choices of `--code`."""

    python = "python"
    matlab = "matlab"
    r = "r"
    c = "c"
    mathematica = "mathematica"


ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A model file, or a PRISM ctmc.")]
ModelFiles = Annotated[list[Path], Argument(metavar="MODEL...", help="Model files.")]
MeasureName = Annotated[str, Argument(metavar="MEASURE", help="A measure, such as mtsf or availability.")]
SetOption = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Replace a parameter's value, or a size. Repeatable.")
]
LawOption = Annotated[list[str] | None, Option("--law", metavar="CLOCK=LAW", help="Replace a clock's law. Repeatable.")]
PropsOption = Annotated[
    list[Path] | None,
    Option("--props", metavar="FILE", help="For a PRISM model: properties, which become measures. Repeatable."),
]
FailedOption = Annotated[
    str | None, Option("--failed", metavar="CONDITION", help="For a PRISM model: where the system is failed.")
]
AtOption = Annotated[str | None, Option(metavar="T", help="Reliability and the other measures at time T.")]
UntilOption = Annotated[str | None, Option(metavar="T", help="Measures accumulated over (0, T].")]
JsonOption = Annotated[bool, Option("--json", help="Print JSON only.")]
FolderOption = Annotated[Path, Option("--output", "-o", metavar="DIR", help="Each model gets a folder in here.")]
AccumulateOption = Annotated[bool, Option("--accumulate", help="With t, accumulate the measures over (0, t].")]
StyleOption = Annotated[
    str, Option("--style", metavar="NAME", help="The journal's class and column: article, ieee, elsevier or springer.")
]
BetweenOption = Annotated[tuple[str, str] | None, Option(metavar="A B", help="The range to search.")]
VARY = Option(
    metavar="NAME=VALUES",
    help="start:end:step, a list a,b,c, start:end for a size, or LAW;LAW for a clock. t varies time. Repeatable.",
)


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The options of every command that loads a model."""

    values: SetOption = None
    laws: LawOption = None
    props: PropsOption = None
    failed: FailedOption = None


def with_model_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command one option for each field of `ModelOptions`, in the place of its keyword parameter `options`.

    Typer has no groups of options. It reads a function's signature, so the wrapper's signature lists the fields.
    """
    fields = inspect.signature(ModelOptions).parameters
    signature = inspect.signature(command)
    parameters: list[inspect.Parameter] = []
    for parameter in signature.parameters.values():
        parameters += fields.values() if parameter.name == "options" else [parameter]

    @wraps(command)
    def wrapper(**arguments: Any) -> None:
        options = ModelOptions(**{name: arguments.pop(name) for name in fields})
        command(**arguments, options=options)

    vars(wrapper)["__signature__"] = signature.replace(parameters=parameters)
    return wrapper
