"""The derivation by supplementary variables: the equations, their solution, and the transforms of the measures."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import sympy

from derive.algebra.atoms import AGE, ONE, ZERO, Expr, Named, s, t
from derive.kernel.transforms import at_zero
from derive.model.queries import Query
from derive.printing.layout import Equation
from derive.printing.scripts import Letter, letter_and_subscript
from derive.report.sections.analysis import Analysis
from derive.report.sections.differential_equations import AGE_ROLES, DifferentialEquations, age_variables
from derive.report.sections.displays import Display, safe_key
from derive.report.sections.kernel import KernelWriter, pause_transforms
from derive.report.sections.phrases import clock_description, listed, listed_states
from derive.solution import Solution
from derive.solvers.symbolic.state_transforms import AgeIntegrals, StateTransforms
from derive.statespace.states import START

# The equations of more states would fill too many pages.
_MOST_STATES = 60


@dataclass(frozen=True)
class SupplementarySolution:
    """The solution of the transformed equations."""

    matrices: list[tuple[str, Display]]
    roots: list[tuple[str, str]]
    #: The transforms of the pauses.
    returns: Display
    #: The solution in the age, in terms of the densities at age 0.
    densities: Display
    #: The named integrals over the age.
    integrals: Display
    #: The linear equations that remain.
    reduced: Display
    #: The initial state's unknown, and the other states in the order of their elimination.
    first_unknown: str
    order: str
    cofactors: Display
    denominator: Display
    #: The transform of each state's probability.
    probabilities: Display


@dataclass(frozen=True)
class SupplementarySection:
    """The equations of the whole process, and their solution."""

    #: The states in which a clock runs or is paused, as a phrase.
    timed_states: str
    #: The letter of each supplementary variable, with the clocks whose age it is.
    variables: list[tuple[str, list[str]]]
    #: Whether some law has no density, and whether some clocks run together.
    has_fixed_times: bool
    has_races: bool
    equations: Display
    boundary_conditions: Display
    #: The value of each probability that is not 0 at time 0.
    initial_conditions: Mapping[str, str]
    starts_with_a_clock: bool
    transformed_equations: Display
    transformed_conditions: Display
    #: It is None if the kernel is too long to list.
    solution: SupplementarySolution | None
    #: The equation by which the transforms of the probabilities sum to 1/s.
    total: Display


def why_no_supplementary(solution: Solution) -> str:
    """Return why a model has no derivation by supplementary variables, or nothing if it has one."""
    kernel = solution.formulas.most_general.kernel
    space = kernel.space
    if solution.model.kernel:
        return "the model gives its kernel, and not its transitions"
    if kernel.why_not_regenerative or (space.has_pauses and any(len(space.running[x]) > 1 for x in space.reached)):
        return "clocks of different ages run at the same time"
    if len(space.reached) > _MOST_STATES:
        return f"it has more than {_MOST_STATES} states"
    if max(age_variables(space).values(), default=0) >= len(AGE_ROLES):
        return f"more than {len(AGE_ROLES)} clocks have an age at the same time"
    return ""


def _without_stars(value: Expr) -> Expr:
    """Put s = 0 in a formula whose names drop their stars there."""
    names = {x: x.as_kind(x.kind.rstrip("*")) for x in value.atoms(Named) if x.kind.endswith("*")}
    return value.xreplace(names).xreplace({s: ZERO})


def _discounted(occupancy: Expr) -> Expr:
    """Return exp(-s t) times a function of t, with one exponential in front, and with the age in the place of t."""
    decays = [x for x in sympy.Mul.make_args(occupancy) if isinstance(x, sympy.exp)]
    rate = s - sympy.Add(*(x.args[0].diff(t) for x in decays))
    rest = sympy.Mul(*(x for x in sympy.Mul.make_args(occupancy) if x not in decays))
    return rest.xreplace({t: AGE}) * sympy.exp(sympy.Mul(-1, rate, AGE))


class SupplementaryWriter:
    """Lays out the derivation by supplementary variables."""

    def __init__(self, kernel_writer: KernelWriter) -> None:
        self._kernel_writer = kernel_writer
        self._solution = kernel_writer.solution
        self._displays = kernel_writer.displays
        self._printer = kernel_writer.printer
        self._forms = kernel_writer.forms
        self._kernel = kernel_writer.kernel
        self._space = self._kernel.space
        self._integrals = AgeIntegrals(self._forms)
        #: The integrals that have been defined, and those whose limits at s = 0 have been given.
        self._defined: set[Expr] = set()
        self._with_limits: set[Expr] = set()
        #: The first section on each first passage, by its goals.
        self._passages: dict[tuple[str, ...], Analysis] = {}

    @cached_property
    def _whole(self) -> StateTransforms:
        counted = {event for query in self._solution.measures.labels for event in query.events}
        return StateTransforms(self._kernel, self._integrals, counted)

    def _unknown(self, state: int) -> Named:
        return Named("state*" if state in self._kernel.rates else "boundary*", "", self._space.place(state))

    def section(self, is_solved: bool) -> SupplementarySection:
        """Return the equations of the whole process and, if `is_solved`, their solution."""
        space = self._space
        symbols = self._printer.symbols
        in_time, transformed = (DifferentialEquations(space, self._displays, self._forms, x) for x in (False, True))
        clocks: dict[str, dict[str, None]] = {}
        for timer in age_variables(space):
            description = clock_description(self._solution, space.timers[timer].symbol)
            clocks.setdefault(in_time.variables([timer])[0], {})[description] = None
        timed = dict.fromkeys(space.origin(state) for state in space.reached if space.live(state))
        any_state = symbols.letter("j")
        every_state = rf"\sum_{{{any_state}}} {Letter(symbols.letter('state')).at(any_state, '*')}(s)"
        spans = (span for timer in space.timers for span in timer.law.support())
        return SupplementarySection(
            timed_states=listed_states(self._solution, timed) if timed else "",
            variables=[(letter, list(descriptions)) for letter, descriptions in clocks.items()],
            has_fixed_times=any(span.low == span.high for span in spans),
            has_races=any(len(space.running[state]) > 1 for state in space.reached),
            equations=in_time.equations(),
            boundary_conditions=in_time.boundary_conditions(),
            initial_conditions=in_time.initial_conditions(),
            starts_with_a_clock=any(map(space.live, in_time.initial)),
            transformed_equations=transformed.equations(),
            transformed_conditions=transformed.boundary_conditions(),
            solution=self._solved() if is_solved else None,
            total=self._displays.lines(self._displays.equation("total", every_state, 1 / s)),
        )

    def _solved(self) -> SupplementarySolution:
        space = self._space
        whole = self._whole
        has_clocks = any(map(space.live, space.reached))
        return SupplementarySolution(
            returns=pause_transforms(self._solution, self._displays),
            matrices=self._kernel_writer.new_matrices(),
            roots=self._kernel_writer.roots(self._solution.formulas.derivation.quantities),
            densities=self._displays.packed([] if space.has_pauses else self._densities()),
            integrals=self._new_integrals(),
            reduced=self._displays.packed(self._reduced_equations(whole) if has_clocks else []),
            first_unknown=self._first_unknown(),
            order=self._order(whole),
            cofactors=self._displays.packed([self._displays.definitions(whole.cofactors.definitions)]),
            denominator=self._displays.lines(self._denominator(whole, "")),
            probabilities=self._displays.packed(
                self._displays.definition(Named("state*", "", space.place(state)), self._over_denominator(x, whole, ""))
                for state, x in whole.numerators.items()
            ),
        )

    def _densities(self) -> Iterator[list[Equation]]:
        """Lay out the transform of each density in the age, if the kernel has it as a function of time."""
        terms: dict[int, list[Expr]] = {}
        for start in self._kernel.states:
            for stay in () if start in self._kernel.rates else self._kernel.period(start).stays:
                occupancy = self._forms.in_time(stay.transform)
                if occupancy is None:
                    return
                terms.setdefault(stay.state, []).append(self._unknown(start) * _discounted(occupancy))
        for state, parts in sorted(terms.items()):
            yield self._displays.definition(Named("density*", "", self._space.place(state)), sympy.Add(*parts))

    def _new_integrals(self) -> Display:
        """Define the integrals over the age that have been named since the last call."""
        new = {x: self._forms.familiar(y) for x, y in self._integrals.values.items() if x not in self._defined}
        self._defined |= new.keys()
        return self._displays.packed([self._displays.definitions(new.items())])

    def _limits_of_integrals(self) -> Display:
        """Give the values at s = 0 of those integrals whose formulas are 0/0 there."""
        limits = []
        for name, value in self._integrals.values.items():
            is_singular = self._forms.familiar(value).xreplace({s: ZERO}).has(sympy.nan, sympy.zoo)
            if is_singular and name not in self._with_limits:
                self._with_limits.add(name)
                limits.append((_without_stars(name), self._forms.familiar(at_zero(value))))
        return self._displays.packed([self._displays.definitions(limits)])

    def _reduced_equations(self, transforms: StateTransforms) -> Iterator[list[Equation]]:
        """Lay out the equation of each unknown, in which the ages have been integrated out."""
        space = self._space

        def unknown(state: int) -> Expr:
            return ONE if space.origins[state] == START else self._unknown(state)

        for state in transforms.rows:
            if space.origins[state] != START:
                inflows = (x * unknown(source) for source, x in transforms.coefficients(state).items())
                left = transforms.diagonal[state] * unknown(state)
                key = safe_key("reduced", space.place(state).name)
                yield self._displays.equation(key, left, sympy.Add(int(state == space.initial), *inflows))

    def _first_unknown(self) -> str:
        """Return the symbol of the initial state's unknown, or nothing if that state is chosen at random."""
        initial = self._space.initial
        return "" if self._space.origins[initial] == START else self._printer(self._unknown(initial))

    def _order(self, transforms: StateTransforms) -> str:
        states = [self._printer.symbols.state(self._space.place(x)) for x in transforms.cofactors.order]
        return listed(states) if states else ""

    def _denominator(self, transforms: StateTransforms, number: str) -> list[Equation]:
        if transforms.denominator == 1:
            return []
        return self._displays.equation(safe_key("D", number), Named("D*", number), transforms.denominator)

    def _over_denominator(self, numerator: Expr, transforms: StateTransforms, number: str) -> Expr:
        return numerator if transforms.denominator == 1 else numerator / Named("D*", number)

    def add_transforms(self, section: Analysis, members: Mapping[Query, Analysis]) -> None:
        """Add the transforms of the queries that share a section, in terms of those of the states."""
        query = next(iter(members))
        if query.is_passage:
            self._add_passage(section, query)
            return
        displays = self._displays
        whole = self._whole
        equations = []
        for query, member in members.items():
            # The measure's own symbol keeps a user's R_0 apart from the reliability.
            letter, subscript = letter_and_subscript(member.symbol) or (Letter(f"{{{member.symbol}}}"), "")
            member.transform = f"{letter.at(subscript, '*')}(s)"
            if query.events:
                value = self._over_denominator(whole.count(query), whole, "")
            else:
                rewards = ((x, query.state_rewards.get(self._space.origin(x), 0)) for x in whole.numerators)
                value = sympy.Add(*(sympy.Rational(y) * Named("state*", "", self._space.place(x)) for x, y in rewards))
            equations.append(displays.equation(safe_key(member.label, "transform"), member.transform, value))
        section.fraction = displays.packed(equations)
        if whole.is_recurrent:
            total = _without_stars(sympy.Add(*whole.numerators.values()))
            section.slope = displays.lines(displays.equation("D0", Named("D'", ""), total))
            section.limit_parts = self._limits_of_integrals()

    def _add_passage(self, section: Analysis, query: Query) -> None:
        """Add the solution of the equations without a passage's goals, and the transform of the passage's survival."""
        displays = self._displays
        symbols = self._printer.symbols
        section.earlier = self._passages.get(query.names)
        if section.earlier:
            section.transform = section.earlier.transform
            return
        self._passages[query.names] = section
        number = str(len(self._passages))
        transforms = StateTransforms(self._kernel.absorbing(query.names), self._integrals, (), number)
        letter = symbols.functions[self._solution.measures.labels[query]][0]
        is_failure = section.kind == "mtsf"
        section.of_root = symbols.in_time("reliability") if is_failure else f"{letter.at()}(t)"
        section.transform = (symbols.reliability("*") if is_failure else letter.at(mark="*")) + "(s)"
        section.order = self._order(transforms)
        section.matrices = self._kernel_writer.new_matrices()
        section.new_entries = self._new_integrals()
        section.cofactors = displays.packed([displays.definitions(transforms.cofactors.definitions)])
        numerator = Named("N*", number)
        ratio = self._over_denominator(numerator, transforms, number)
        section.fraction = displays.lines(
            displays.equation(safe_key(section.label, "N"), numerator, sympy.Add(*transforms.numerators.values())),
            self._denominator(transforms, number),
            displays.equation(safe_key(section.label, "transform"), section.transform, ratio),
        )
