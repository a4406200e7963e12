"""Parses the measure functions that name listed states, such as time(S0, S1), and `cutoff` and `derivative`.

`condition_calls` parses the measure functions that select states by a condition.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

from derive.algebra import atoms
from derive.algebra.atoms import Expr
from derive.errors import TextError, suggest
from derive.model import queries
from derive.model.names import canonical_name, quoted
from derive.readers.expressions.parser import Parser
from derive.readers.expressions.state_names import StateNames

#: Lists the source and target of each transition.
TransitionLister: TypeAlias = Callable[[], Iterable[tuple[str, str]]]

# How a token changes the depth of brackets.
_DEPTH_CHANGE = {"(": 1, ")": -1}


def state_functions(
    states: StateNames, list_transitions: TransitionLister | None, event_names: Collection[str]
) -> dict[str, Callable[[Parser], Expr]]:
    """Return the parsers of `time`, `count` and the other measure functions, for a model whose states are listed.

    `list_transitions` is None if the transitions could not be read. `event_names` includes the names of the clocks.
    """

    def of_states(query: type[queries.Query]) -> Callable[[Parser], Expr]:
        def read(parser: Parser) -> Expr:
            groups = parser.listed(lambda: states.group(*_state_text(parser)))
            chosen = {name for group in groups for name in group}
            return query(*(name for name in states.states if name in chosen))

        return read

    def events(parser: Parser) -> Sequence[str]:
        """Read one argument of `count`: a clock, an event, or the transitions between two groups of states."""
        text, start = _state_text(parser)
        if not parser.accept("->"):
            if canonical_name(text) not in event_names:
                cause = f"{quoted(text)} is neither a clock nor a transition{suggest(text, event_names)}"
                raise TextError(cause, start, len(text))
            return [canonical_name(text)]
        sources = set(states.group(text, start))
        targets = set(states.group(*_state_text(parser)))
        if list_transitions is None:
            return []
        pairs = {(source, target) for source, target in list_transitions() if target in targets and source in sources}
        if not pairs:
            raise TextError("the model has no such transition", start, parser.peek().start - start)
        return [queries.transition_name(source, target) for source, target in sorted(pairs)]

    def count(parser: Parser) -> Expr:
        groups = parser.listed(lambda: events(parser))
        return queries.Count(*dict.fromkeys(name for group in groups for name in group))

    return {
        "time": of_states(queries.TimeIn),
        "count": count,
        **{name: of_states(queries.PASSAGES[moment]) for name, moment in queries.PASSAGE_FUNCTIONS.items()},
    }


def _state_text(parser: Parser) -> tuple[str, int]:
    """Read the name of a state, which may be several tokens. Returns its text and its position."""
    start = parser.peek().start
    depth = 0
    while parser.peek().kind != "end" and (depth or parser.peek().kind not in (",", ")", "->")):
        depth += _DEPTH_CHANGE.get(parser.take().kind, 0)
    text = parser.text[start : parser.peek().start].strip()
    if not text:
        raise parser.peek().error("expected a state")
    return text, start


def parameter_functions(parameters: Mapping[str, Expr]) -> dict[str, Callable[[Parser], Expr]]:
    """Return the parsers of `cutoff` and `derivative`, which each take an expression and a parameter."""

    def by_parameter(operation: type[atoms.Atom]) -> Callable[[Parser], Expr]:
        def read(parser: Parser) -> Expr:
            parser.expect("(")
            expression = parser.expression()
            parser.expect(",", "',' and a parameter")
            token = parser.expect("name", "a parameter")
            if (name := canonical_name(token.text)) not in parameters:
                raise token.error(f"{quoted(name)} is not a parameter{suggest(name, parameters)}")
            parser.expect(")")
            return operation(expression, parameters[name])

        return read

    return {"cutoff": by_parameter(queries.Cutoff), "derivative": by_parameter(queries.PartialDerivative)}
