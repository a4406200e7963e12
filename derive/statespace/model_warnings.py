"""Warns of what is valid but probably not meant, such as unused names, unreachable states and ignored settings."""

from __future__ import annotations

from collections import defaultdict
from itertools import chain

from derive.algebra.atoms import ClockAtom
from derive.digraphs import reachable
from derive.errors import Problem
from derive.model.explicit import ExplicitModel
from derive.statespace.restarts import Restarts


def warnings_of(model: ExplicitModel, unused: bool) -> list[Problem]:
    """Return the warnings about a model. Parameters and clocks that nothing uses are included only with `unused`."""
    problem = model.source.problem
    warnings: list[Problem] = []
    if unused:
        used = _used_names(model)
        for section, names in (("parameters", model.parameters), ("clocks", model.clocks)):
            warnings += [problem((section, name), "is never used") for name in names if name not in used]
    if model.generation:
        warnings += model.generation.warnings
    else:
        cause = f"cannot be reached from {model.only_start or 'an initial state'}"
        warnings += [problem(("states", name), cause) for name in _unreachable_states(model)]
    if model.semi_markov:
        if model.kernel:
            warnings.append(problem(("semi_markov",), "has no effect on a written kernel"))
        for name, clock in model.clocks.items():
            if clock.paused_in:
                warnings.append(problem(("clocks", name), "is never paused, since semi_markov restarts every clock"))
    return [*Restarts(model).warnings(), *warnings]


def _used_names(model: ExplicitModel) -> set[str]:
    """Return the parameters, definitions and clocks that the diagram, the laws or the measures use."""
    expressions = [*model.dynamics(), *model.measures.values(), *model.decomposition.expressions()]
    expressions += [argument for clock in model.clocks.values() for argument in clock.law.expressions()]
    laws = (law for study in (*model.report.tables, *model.report.figures) for law in study.laws.values())
    expressions += [argument for law in laws for argument in law.expressions()]
    used = {symbol.name for expression in set(expressions) for symbol in expression.free_symbols}
    if model.generation:
        used |= model.generation.mentioned
    # A definition uses only earlier ones, so one pass backwards finds all.
    for name, value in reversed(list(model.definitions.items())):
        if name in used:
            expressions.append(value)
            used |= {symbol.name for symbol in value.free_symbols}
    used |= {label.clock for label in model.transitions.labels if label.clock}
    used |= {atom.clock for expression in set(expressions) for atom in expression.atoms(ClockAtom)}
    used |= {clock.like for clock in model.clocks.values()}
    used |= {name for name, clock in model.clocks.items() if clock.like and model.kernel}
    return used


def _unreachable_states(model: ExplicitModel) -> list[str]:
    """Return the states that no path from an initial state reaches.

    States that are listed in the order of their discovery are all reached in one pass over the transitions.
    Only the transitions that this pass cannot follow are kept for a search.
    """
    transitions = model.transitions
    is_reached = [name in model.initial for name in transitions.states]
    numbers = {name: k for k, name in enumerate(transitions.states)} if model.kernel else {}
    kernel_ends = ((numbers[entry.path[0]], numbers[entry.path[-1]]) for entry in model.kernel)
    postponed: defaultdict[int, list[int]] = defaultdict(list)
    for source, target in chain(zip(transitions.sources, transitions.targets, strict=True), kernel_ends):
        if is_reached[source]:
            is_reached[target] = True
        else:
            postponed[source].append(target)
    for state in reachable([k for k in postponed if is_reached[k]], lambda k: postponed.get(k, ())):
        is_reached[state] = True
    return [name for name, reached in zip(transitions.states, is_reached, strict=True) if not reached]
