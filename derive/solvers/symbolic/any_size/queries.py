"""Gives each query of a model a formula for any size, by the first method that suits its chain."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import sympy

from derive.algebra.atoms import ZERO, Expr
from derive.model.queries import PassageMoment
from derive.model.selections import NumberedState, Selection
from derive.model.state_expressions import SymbolicOperation, Variable, is_condition, negated, variables_in
from derive.model.structure import UnitGroup
from derive.printing.parts import Quoted, phrase
from derive.solvers.symbolic.any_size.assumptions import is_count, is_linear
from derive.solvers.symbolic.any_size.birth_death import birth_death_passage
from derive.solvers.symbolic.any_size.chain import Chain, StructureError
from derive.solvers.symbolic.any_size.elimination import LevelElimination, eliminated
from derive.solvers.symbolic.any_size.independent_units import life_without_repair, mean_over_groups
from derive.solvers.symbolic.any_size.inequalities import between
from derive.solvers.symbolic.any_size.leading_terms import LeadingTerms, with_leading_rates
from derive.solvers.symbolic.any_size.letters import K, SizeSymbol
from derive.solvers.symbolic.any_size.nodes import Nodes
from derive.solvers.symbolic.any_size.one_server import OneServer, one_server
from derive.solvers.symbolic.any_size.parts import Parts
from derive.solvers.symbolic.any_size.periods import Periods
from derive.solvers.symbolic.any_size.renewal import by_renewal
from derive.solvers.symbolic.any_size.rewards import TIME, Reward
from derive.solvers.symbolic.any_size.systems import SizedSystem
from derive.solvers.symbolic.any_size.zones import StuckError

Result = TypeVar("Result")


class Solved:
    """One chain, with the methods that solve it. Each is set up when it is first needed."""

    def __init__(self, chain: Chain, parts: Parts, restarts_all: bool) -> None:
        self.chain = chain
        self.nodes = Nodes(Periods(chain, parts.simplify, restarts_all), parts)

    @cached_property
    def one_server(self) -> OneServer | None:
        return one_server(self.nodes)

    @cached_property
    def elimination(self) -> LevelElimination:
        return eliminated(self.nodes)


class Answer(NamedTuple):
    """The formula of a query, and how it was found."""

    formula: Expr
    #: The name of the method, and the chain that it was applied to, if there is just one.
    method: str
    solved: Solved | None = None
    #: Whether it needs some clocks to be exponential.
    needs_own_laws: bool = False
    is_passage: bool = False
    #: For a leading term, the constant that goes before it.
    constant: Expr = ZERO


class Queries:
    """The formulas of one system's queries. With `own_laws`, an exponential clock is a rate from the start."""

    def __init__(self, system: SizedSystem, parts: Parts, own_laws: bool | None, small: Collection[Expr]) -> None:
        """If `own_laws` is None, that is done only where arbitrary laws give no formula.

        With `small` parameters, only leading terms are given.
        """
        self._small = small
        self._leading: dict[Solved, LeadingTerms] = {}
        self.system = system
        self.parts = parts
        rates = system.exponential_rates
        self._choices = [rates] if own_laws else [{}] if own_laws is False or not rates else [{}, rates]
        self._solved: dict[tuple[object, ...], Solved] = {}
        self._passages: dict[tuple[object, ...], Answer] = {}

    def __call__(self, selection: Selection) -> Answer:
        change = self.system
        transitions = tuple((change(before), change(after)) for before, after in selection.transitions)
        selection = replace(selection, argument=change(selection.argument), transitions=transitions)
        if sympy.Tuple(selection.argument, *(x for pair in transitions for x in pair)).has(NumberedState):
            raise StructureError("it names a state by its number, which changes with the sizes")
        if selection.function == "passage" and selection.moment is not PassageMoment.MEAN:
            raise StructureError("of a first passage, only the mean time is derived")
        refusals = []
        for rates in self._choices:
            try:
                answer = self._with_assumptions(lambda rates=rates: self._answer(selection, rates))  # type: ignore[misc]
                return answer._replace(needs_own_laws=bool(rates), is_passage=selection.function == "passage")
            except StructureError as refusal:
                refusals.append(refusal)
        raise refusals[-1]

    def _with_assumptions(self, derive: Callable[[], Result]) -> Result:
        """Run a derivation. Sizes at which the system gets stuck are assumed away, and it starts again."""
        while True:
            try:
                return derive()
            except StuckError as stuck:
                if not any(map(self.parts.assumptions.assume, stuck.escapes)):
                    raise
                self._solved.clear()

    def _answer(self, selection: Selection, rates: Mapping[str, Expr]) -> Answer:
        if self._small:
            return self._leading_term(selection, rates)
        if selection.function == "passage":
            return self._passage(selection.argument, rates)
        reward = Reward.of(selection)
        groups = self.system.independent_groups
        if not groups:
            return self._mean(reward, rates, None)
        if reward.transitions:
            raise StructureError("it counts transitions between conditions on independent groups")

        def mean_in(group: UnitGroup, expression: Expr) -> Expr:
            mean = self._mean(Reward(expression), rates, group).formula
            meaning = phrase("the probability that the group {} works", Quoted(group.name))
            works = expression == self.system(group.works)
            return self.parts.scalar("probability", mean, meaning, "main") if works else mean

        total = mean_over_groups(reward.per_time, groups, mean_in, subtracts=not self.parts.for_code)
        for group in groups if reward.events else ():
            names = {f"{group.name}.fails", f"{group.name}.repair", *group.timings}
            if names & reward.events:
                total += self._mean(Reward(events=reward.events), rates, group).formula
        return Answer(total, "groups")

    def _leading_term(self, selection: Selection, rates: Mapping[str, Expr]) -> Answer:
        """Return the leading term of a query. That of a passage is the reciprocal of how often its goal is entered."""
        solved = self.long_run(rates)
        if solved not in self._leading:
            nodes = Solved(with_leading_rates(solved.chain, self._small), self.parts, self._restarts_all).nodes
            self._leading[solved] = LeadingTerms(nodes, self._small)
        leading = self._leading[solved]
        if selection.function == "passage":
            entering = leading.total(Reward(transitions=[(negated(selection.argument), selection.argument)]))
            if entering == 0:
                raise StructureError("the passage never ends")
            return Answer(leading.total(TIME) / entering, "leading term")
        reward = Reward.of(selection)
        constant = leading.constant(reward)
        term = leading.total(replace(reward, per_time=reward.per_time - constant)) / leading.total(TIME)
        return Answer(term, "leading term", constant=constant)

    def long_run(self, rates: Mapping[str, Expr], group: UnitGroup | None = None) -> Solved:
        key = tuple(rates), group and group.name
        if key not in self._solved:
            finder = self.system.finder(rates, group, in_long_run=True)
            self._solved[key] = Solved(finder.whole(self.parts.assumptions), self.parts, self._restarts_all)
        return self._solved[key]

    @property
    def chains(self) -> list[tuple[str, Solved]]:
        """The chains that the long run rests on, each with the name of its group if there are several."""
        if not self._solved:
            with contextlib.suppress(StructureError):
                self.long_run(self._choices[-1])
        return list({str(group or ""): solved for (_, group), solved in self._solved.items()}.items())

    @property
    def _restarts_all(self) -> bool:
        return self.system.model.semi_markov

    def _mean(self, reward: Reward, rates: Mapping[str, Expr], group: UnitGroup | None) -> Answer:
        solved = self.long_run(rates, group)
        level = {solved.chain.variable: K}
        conditions = sympy.Tuple(reward.per_time, *(x for pair in reward.transitions for x in pair))
        if not all(is_linear(x.xreplace(level)) for x in conditions.atoms(SymbolicOperation)):
            raise StructureError("it has a condition that is not linear in the variables")
        if self.parts.for_code and reward.per_time != 0:
            answers = [(x, self._mean_of(Reward(y), solved)) for x, y in _with_signs_apart(reward.per_time)]
            return answers[0][1]._replace(formula=sympy.Add(*(x * answer.formula for x, answer in answers)))
        if not self.parts.for_code and not group:
            with contextlib.suppress(StructureError):
                mtsf = lambda: self._passage(solved.chain.commands.failed, rates).formula  # noqa: E731
                if (formula := by_renewal(solved.nodes, reward, mtsf)) is not None:
                    return Answer(formula, "renewal", solved)
        return self._mean_of(reward, solved)

    @staticmethod
    def _mean_of(reward: Reward, solved: Solved) -> Answer:
        if solved.one_server and (formula := solved.one_server.mean(reward)) is not None:
            return Answer(
                formula, "reciprocals" if reward in solved.one_server.by_reciprocals else "one server", solved
            )
        return Answer(solved.elimination.mean(reward), "elimination", solved)

    def _passage(self, goal: Expr, rates: Mapping[str, Expr]) -> Answer:
        key = tuple(rates), goal
        if key not in self._passages:
            try:
                answer = self._passage_in_chain(rates, goal)
            except StructureError:
                if (integral := life_without_repair(self.system, goal, self.parts)) is None:
                    raise
                self._passages[key] = Answer(integral, "no repair")
            else:
                name = self.parts.scalar("time", answer.formula, phrase("the mean time of the first passage"))
                self._passages[key] = answer._replace(formula=name)
        return self._passages[key]

    def _passage_in_chain(self, rates: Mapping[str, Expr], goal: Expr) -> Answer:
        finder = self.system.finder(rates)
        assumptions = self.parts.assumptions
        whole = finder.whole(assumptions)
        at_start = assumptions.where(whole.in_phase(goal, 0).xreplace({K: whole.start}))
        for region in at_start:
            if not assumptions.rule_out(region) and not any(assumptions.assume(x.opposite) for x in region):
                return Answer(ZERO, "at once")
        chain = finder.until(whole, goal, assumptions)
        solved = Solved(chain, self.parts, self._restarts_all)
        if (formula := birth_death_passage(solved.nodes)) is not None:
            return Answer(formula, "birth-death", solved)
        if solved.one_server and (formula := solved.one_server.passage_by_moments()) is not None:
            return Answer(formula, "binomial moments", solved)
        if solved.one_server and (formula := solved.one_server.passage_time()) is not None:
            return Answer(formula, "one server", solved)
        if len(solved.nodes.periods.modes) > 1 and not self.parts.for_code and self._is_upward(whole, goal):
            try:
                in_long_run = self.long_run(rates)
                zones = in_long_run.elimination.zones
                if zones.step == 1 and zones.has_one_way_back and not zones.transient:
                    return Answer(in_long_run.elimination.time_to(goal), "deficit", in_long_run)
            except StructureError as refusal:
                if isinstance(refusal, StuckError) and refusal.escapes:
                    raise
        return Answer(solved.elimination.passage_time(), "elimination", solved)

    def _is_upward(self, chain: Chain, goal: Expr) -> bool:
        """Tell whether a passage is from level 0 until the level passes some value, whatever the phase."""
        if chain.start != 0 or variables_in(goal) != {chain.variable}:
            return False
        regions = self.parts.assumptions.where(chain.in_phase(goal, 0), between(ZERO, K, chain.top))
        return len(regions) == 1 and all(x.coefficient(K) == 1 for x in regions[0])


def _with_signs_apart(expression: Expr) -> Iterator[tuple[Expr, Expr]]:
    """Yield the terms of an expression, each as a constant and a function of the state that is not negative."""
    is_one_count = not expression.atoms(sympy.Symbol) - expression.atoms(SizeSymbol)
    for term in [expression] if is_one_count else sympy.Add.make_args(expression):
        constant, varying = term.as_independent(*variables_in(term), as_Add=False)
        if is_condition(varying) or (varying.is_Pow and not varying.base.has(Variable)):
            yield constant, varying
        elif is_linear(varying.replace(Variable, lambda _: K)) and is_count(varying.replace(Variable, lambda _: K)):
            yield constant, SymbolicOperation("max", varying, 0)
            yield -constant, SymbolicOperation("max", -varying, 0)
        elif (expanded := sympy.expand_mul(term)).is_Add:
            yield from (pair for x in expanded.args for pair in _with_signs_apart(x))
        else:
            yield constant, varying
