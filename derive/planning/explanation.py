"""A plan in words, for a reader who knows stochastic processes and not this program."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from derive.errors import DeriveError, TooLargeError, listed_in_words
from derive.model.measures import Question
from derive.planning.plan import Leaf, Plan, ProcessKind, Rule, Solver, Subplan
from derive.planning.planner import Planner

# A target set with more states than this is given by their number.
_MOST_NAMED = 4
_WIDTH = 80
_METHODS = {
    (Solver.SCALAR, "long run"): "elimination of states without subtraction, entry by entry",
    (Solver.SPARSE, "long run"): "sparse elimination of states without subtraction, in dense blocks",
    (Solver.SUPPLEMENTARY, "long run"): "supplementary variables, on meshes that are refined until the value settles",
    (Solver.SCALAR, "chain in time"): "a matrix exponential",
    (Solver.SPARSE, "chain in time"): "uniformisation, or a Krylov method if the chain is stiff",
    (Solver.SCALAR, "in time"): "numerical inversion of the Laplace transform, or the renewal equations in time",
    (Solver.SPARSE, "in time"): "numerical inversion of the Laplace transform, from sparse eliminations",
    (Solver.SUPPLEMENTARY, "in time"): "the renewal equations in time, or else supplementary variables",
}


@dataclass(frozen=True)
class Step:
    """A line of an explanation, with the lines that are indented under it."""

    text: str
    steps: tuple[Step, ...] = ()


def explained(planner: Planner, questions: Mapping[str, Question], for_digits: bool = False) -> list[Step]:
    """Return the plan of some measures. Those that are solved in the same way stand together."""
    steps_by_measure = {}
    for name, question in questions.items():
        try:
            plan = planner.plan_for_digits(question) if for_digits else planner.plan(question)
            steps_by_measure[name] = _plan_steps(plan)
        except TooLargeError as refusal:
            steps_by_measure[name] = [_refusal_step(refusal)]
    shown: set[Step] = set()

    def once(step: Step) -> Step:
        if step.steps and step in shown:
            return Step(f"{step.text}: as above")
        shown.add(step)
        return Step(step.text, tuple(map(once, step.steps))) if step.text == Rule.INDEPENDENT_GROUPS.value else step

    return [Step(listed_in_words(names), tuple(map(once, steps))) for steps, names in _alike(steps_by_measure).items()]


def as_outline(steps: Sequence[Step], indent: str = "") -> str:
    """Return steps as indented lines of text."""
    lines = []
    for step in steps:
        lines.append(textwrap.fill(step.text, _WIDTH, initial_indent=indent, subsequent_indent=indent + "    "))
        if step.steps:
            lines.append(as_outline(step.steps, indent + "  "))
    return "\n".join(lines)


def _alike(steps_by_name: Mapping[str, Iterable[Step]]) -> dict[tuple[Step, ...], list[str]]:
    """Group the names that have the same steps. A step that a name has twice counts once."""
    names_by_steps: dict[tuple[Step, ...], list[str]] = {}
    for name, steps in steps_by_name.items():
        names_by_steps.setdefault(tuple(dict.fromkeys(steps)), []).append(name)
    return names_by_steps


def _plan_steps(plan: Plan) -> list[Step]:
    steps = [_leaf_step(leaf, in_time=plan.question.when != "long run") for leaf in plan.leaves]
    steps += [_refusal_step(split.refusal) for split in plan.splits if split.refusal]
    splits = [split for split in plan.splits if split.parts and not split.refusal]
    for rule in dict.fromkeys(split.rule for split in splits):
        parts = [part for split in splits if split.rule is rule for part in split.parts]
        steps.append(_split_step(rule, parts))
    return steps or [Step("no equations are needed")]


def _refusal_step(refusal: DeriveError) -> Step:
    return Step(f"refused: {refusal.cause}")


def _split_step(rule: Rule, parts: Sequence[Subplan]) -> Step:
    steps_by_part: dict[str, list[Step]] = {}
    for part in parts:
        steps = _plan_steps(part.plan)
        if part.copies > 1:
            steps = [Step(f"one of its {part.copies} independent units", tuple(steps))]
        steps_by_part.setdefault(part.name, []).extend(steps)
    if rule is not Rule.INDEPENDENT_GROUPS:
        return Step(rule.value, tuple(step for steps in _alike(steps_by_part) for step in steps))
    groups = (
        Step(f"group {names[0]}" if len(names) == 1 else f"each of the groups {listed_in_words(names)}", steps)
        for steps, names in _alike(steps_by_part).items()
    )
    return Step(rule.value, tuple(groups))


def _leaf_step(leaf: Leaf, in_time: bool) -> Step:
    process = Step(f"process: {_process(leaf)}")
    if refusal := leaf.refusal(in_time):
        return Step(_subject(leaf, in_time), (process, _refusal_step(refusal)))
    problem = "long run"
    if in_time:
        problem = "chain in time" if leaf.uses_generator else "in time"
    reason = leaf.reason.value
    if leaf.process.why_not_regenerative and leaf.solver is Solver.SUPPLEMENTARY:
        reason += f": {leaf.process.why_not_regenerative}"
    details = (
        f"solver: {_METHODS[leaf.solver, problem]}",
        f"reason: {reason}",
        f"estimated cost: {_cost(leaf, problem)}",
    )
    return Step(_subject(leaf, in_time), (process, *map(Step, details)))


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def _subject(leaf: Leaf, in_time: bool) -> str:
    if not leaf.goals:
        return "the state probabilities in time" if in_time else "the long run"
    if len(leaf.goals) == 1:
        return f"the first passage to state {leaf.goals[0]}"
    if len(leaf.goals) <= _MOST_NAMED:
        return f"the first passage to any of the states {listed_in_words(leaf.goals)}"
    return f"the first passage to any of {len(leaf.goals):,} states"


def _process(leaf: Leaf) -> str:
    kind = leaf.kind
    if kind is ProcessKind.WRITTEN_KERNEL:
        return f"a {kind.value}, on {_counted(len(leaf.process.model.states), 'state')}"
    space = leaf.space
    states = [state for state in space.reached if state not in space.goals]
    text = f"a {kind.value} with {_counted(len(states), 'state')}"
    if leaf.goals:
        text += " besides the absorbing targets"
    if kind is ProcessKind.MARKOV_REGENERATIVE:
        text += f", {len(set(space.regenerative) - set(space.goals)):,} of them regenerative"
    if len({space.origins[state] for state in states}) < len(states):
        text += ", counting the stages of its laws"
    if leaf.is_insensitive:
        text += "; the system is insensitive, so each law enters through its mean alone"
    return text


def _cost(leaf: Leaf, problem: str) -> str:
    space = leaf.space
    if leaf.cost is None:
        ages = max(len(space.live(state)) for state in space.reached)
        return f"densities of up to {_counted(ages, 'clock')} at once in each state"
    transitions = _counted(sum(len(space.transitions[state]) for state in space.reached), "transition")
    if problem == "chain in time" and leaf.solver is Solver.SCALAR:
        # All targets are one absorbing state.
        order = len({None if state in space.goals else state for state in space.reached})
        return f"products of dense matrices of order {order:,}"
    if problem == "chain in time":
        return f"products with a sparse matrix of {transitions}"
    if leaf.cost.operations == math.inf:
        text = f"an elimination on {transitions}"
    else:
        text = f"at least {_counted(int(leaf.cost.operations), 'operation')}"
    if problem == "in time":
        text += " for each value of the transform"
    if leaf.cost.region > 1:
        text += f", with up to {leaf.cost.region:,} states between two regenerations"
    return text
