"""Loads models for commands: where a varied size has no value yet, or where several designs share the given values.

Names that a user types are put into their `canonical_name` first, and are `quoted` in messages.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypeVar

from derive.advice import Argument
from derive.api.model import Model, load
from derive.errors import ModelError, Problem, UnsetSizeError
from derive.model.explicit import ExplicitModel
from derive.model.names import canonical_name, quoted
from derive.readers.prism import is_prism

__all__ = ["ModelInputs", "canonical_name", "load_designs", "load_varied", "quoted", "with_prism_constant_t"]

Values = TypeVar("Values")
# One replacement of a value or a law: its kind, and the name of the parameter or clock.
_Replacement: TypeAlias = tuple[Argument, str]


class ModelInputs(NamedTuple):
    """What is given beside a model's file. The last two are for PRISM models only."""

    values: Mapping[str, str]
    laws: Mapping[str, str]
    properties: Sequence[Path] = ()
    failed: str | None = None


def load_varied(path: Path, inputs: ModelInputs, varied: Mapping[str, str]) -> Model:
    """Load a model. A size that has no value takes the first value of its range or list in `varied`."""
    values = dict(inputs.values)
    unused = dict(varied)
    while True:
        try:
            return load(path, values, inputs.laws, props=inputs.properties, failed=inputs.failed)
        except UnsetSizeError as error:
            size = error.problems[0].key
            size_values = unused.pop(size, None) or unused.pop(_name_in_prism(size), None)
            if not size_values:
                raise
            values[size] = re.split("[:,]", size_values)[0]


def load_designs(paths: Sequence[Path], inputs: ModelInputs, varied: Mapping[str, str]) -> list[Model]:
    """Load several models, each with the values and laws whose names it has. A name that no model has is an error."""
    has_prism = any(map(is_prism, paths))
    models = []
    refusals: dict[_Replacement, list[Problem]] = {}
    for path in paths:
        # In a mixed list, the properties and the failure condition are meant for the PRISM models.
        design_inputs = ModelInputs(inputs.values, inputs.laws) if has_prism and not is_prism(path) else inputs
        model, refused = _load_with_known_names(path, design_inputs, varied)
        models.append(model)
        for replacement, problem in refused:
            refusals.setdefault(replacement, []).append(problem)
    refused_by_all = [problem for problems in refusals.values() if len(problems) == len(paths) for problem in problems]
    if refused_by_all:
        raise ModelError(refused_by_all)
    return models


def _load_with_known_names(
    path: Path, inputs: ModelInputs, varied: Mapping[str, str]
) -> tuple[Model, list[tuple[_Replacement, Problem]]]:
    """Load a model without the values and laws whose names it lacks. Returns it, and the refusal of each of those."""
    refused: list[tuple[_Replacement, Problem]] = []
    while True:
        try:
            return load_varied(path, inputs, varied), refused
        except ModelError as error:
            unknown = {(x.argument, x.key): x for x in error.problems if x.argument and x.is_unknown_name}
            values = {name: text for name, text in inputs.values.items() if (Argument.VALUE, name) not in unknown}
            laws = {name: text for name, text in inputs.laws.items() if (Argument.LAW, name) not in unknown}
            if values == inputs.values and laws == inputs.laws:
                raise
            inputs = inputs._replace(values=values, laws=laws)
            refused += unknown.items()


def with_prism_constant_t(model: ExplicitModel, varied: Mapping[str, Values]) -> Mapping[str, Values]:
    """Return the varied values with the key `t` renamed, if it is a constant of a PRISM model and so is not time."""
    if model.declared.is_prism:
        for constant in (*model.parameters, *model.sizes):
            if _name_in_prism(constant) == "t":
                return {constant if name == "t" else name: values for name, values in varied.items()}
    return varied


def _name_in_prism(constant: str) -> str:
    """Return a constant's name as its author wrote it. The reader renames a reserved name, such as `t` to `t_`."""
    return constant.removesuffix("_")
