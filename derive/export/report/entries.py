"""The sections on the kernel: densities, transforms, probabilities and mean times."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import sympy

from derive.export.report.displays import Block, Displays, key_of, listed, safe_key
from derive.formula.atoms import ONE, ZERO, Expr, MatrixEntry, Named
from derive.kernel.display import Display
from derive.kernel.record import Matrix, Step, summed
from derive.notation.layout import LINE, Equation, text_equation
from derive.notation.symbols import subscripted
from derive.notation.width import width
from derive.renewal.quantities import Quantities
from derive.solution import Solution

_LARGEST_MATRIX = 8


@dataclass(frozen=True)
class Entries:
    matrices: list[tuple[str, Block]]
    densities: Block
    transforms: Block
    probabilities: Block
    sums: Block
    stays: Block
    means: Block
    cycles: Block
    absorbing: list[str]
    has_passing: bool
    has_merged_paths: bool


class EntryWriter:
    def __init__(self, solution: Solution, displays: Displays) -> None:
        self.solution, self.displays, self.printer = solution, displays, solution.latex
        self.kernel = solution.most_general.kernel
        self.display = Display(solution.model.abbreviations, self.kernel.built_in)
        self._matrices_shown = 0

    def definition(self, name: Expr, quantities: Quantities) -> list[Equation]:
        left = self.printer(name) + "(s)" * (name.kind == "q*")
        return self.displays.equation(key_of(name), name, self.display.familiar(quantities.value(name)), left=left)

    def _by_state(self, equations: Callable[[str], Iterable[Sequence[Equation]]]) -> Block:
        return self.displays.block([[x for group in equations(state) for x in group] for state in self.kernel.states])

    def _density(self, name: Expr, step: Step) -> list[Equation]:
        density = (
            self.display.in_time(step.transform) if step.density is None else self.display.abbreviated(step.density)
        )
        return [] if density is None else self.displays.equation(key_of(name.as_kind("q")), name.as_kind("q"), density)

    def entries(self) -> Entries:
        named, states = self.solution.derivation.quantities, self.kernel.states
        absorbing = [state for state in states if not named.steps[state]]

        def of_steps(kind: str, regenerating: bool = False) -> Block:
            return self._by_state(
                lambda i: (
                    self.definition(n.as_kind(kind), named)
                    for n, x in named.steps[i]
                    if x.regenerates or not regenerating
                )
            )

        return Entries(
            matrices=self.new_matrices(),
            densities=self._by_state(lambda i: (self._density(*pair) for pair in named.steps[i])),
            transforms=of_steps("q*"),
            probabilities=of_steps("p"),
            sums=self.displays.block([[x for state in states for x in self._sums(state, named)]]),
            stays=self.displays.block(
                [
                    [
                        x
                        for i in states
                        if i not in absorbing
                        for name, _ in named.stays[i]
                        for x in self.definition(name, named)
                    ]
                ]
            ),
            means=of_steps("m", regenerating=True),
            cycles=self.displays.block(
                [[x for state in states if state not in absorbing for x in self._cycle(state, named)]]
            ),
            absorbing=[self.printer.symbols.state(state) for state in absorbing],
            has_passing=any(len(stays) > 1 for stays in named.stays.values()),
            has_merged_paths=any(
                len(named.stays[i]) > 1 and all(x.regenerates for _, x in named.steps[i]) for i in states
            ),
        )

    def _sums(self, state: str, named: Quantities) -> list[Equation]:
        """The steps to the next regeneration sum to 1, and so do the first steps."""
        steps = named.steps[state]
        groups = [[name for name, step in steps if step.regenerates]]
        groups += (
            [[name for name, step in steps if not step.via]] if any(not step.regenerates for _, step in steps) else []
        )
        totals = [sympy.Add(*(name.as_kind("p") for name in group)) for group in groups if len(group) > 1]
        return [self._total(safe_key("sum", state), total, ONE) for total in totals]

    def _total(self, key: str, total: Expr, value: Expr) -> Equation:
        terms, key = self.printer.signed_terms(total), self.displays.unique(key)
        laid_out = text_equation(key, "", [*terms, f"= {self.printer(value)}"], relation="")
        return Equation(key, "", laid_out.lines, total, (value,))

    def _cycle(self, state: str, named: Quantities) -> list[Equation]:
        total = sympy.Add(*(name.as_kind("m") for name, step in named.steps[state] if step.regenerates))
        name = named.cycle(state)
        if len(named.stays[state]) <= 1:
            return [self._total(safe_key("msum", state), total, name)]
        stays = sympy.Add(*(stay for stay, _ in named.stays[state]))
        value = self.display.tidy(self.display.familiar(named.value(name)))
        return self.displays.equation(key_of(name), name, total, stays, *[value] * (not value.has(MatrixEntry)))

    def new_matrices(self) -> list[tuple[str, Block]]:
        """Return the matrices that have been named since the last call, each with the states of its rows."""
        symbols, found = self.printer.symbols, []
        for number, matrix in list(enumerate(self.kernel.matrices, 1))[self._matrices_shown :]:
            name = subscripted(symbols.letter("matrix"), str(number))
            found.append(
                (listed(symbols.state(state) for state in matrix.states), self.matrix(f"matrix.{number}", name, matrix))
            )
        self._matrices_shown = len(self.kernel.matrices)
        return found

    def matrix(self, key: str, name: str, matrix: Matrix) -> Block:
        """Show a matrix whole if it fits, and otherwise by its entries that are not 0."""
        entries = {
            place: _tidy_entry(self.display, value, place[0] == place[1]) for place, value in matrix.entries.items()
        }
        cells = [[self.printer(entries.get((i, j), ZERO)) for j in matrix.states] for i in matrix.states]
        size = sum(max(map(width, column)) + 1 for column in zip(*cells, strict=True))
        if len(cells) <= _LARGEST_MATRIX and size + 5 <= LINE:
            body = r"\begin{pmatrix} " + r" \\ ".join(" & ".join(row) for row in cells) + r" \end{pmatrix}"
            return self.displays.block([[Equation(self.displays.unique(key), name, (f"= {body}",), size=size + 5)]])
        pair = self.printer.symbols.pair
        each = (
            self.displays.equation(safe_key(key, i, j), f"[{name}]_{{{pair(i, j)}}}", x)
            for (i, j), x in sorted(entries.items(), key=lambda e: tuple(map(matrix.states.index, e[0])))
            if x != 0
        )
        return self.displays.block([[equation for group in each for equation in group]])

    def kolmogorov(self) -> tuple[Block, Block] | None:
        """Return the forward equations and the generator, for a model with no clocks."""
        states, symbols = self.kernel.states, self.printer.symbols
        if any(state not in self.kernel.rates for state in states) or self.kernel.stages or self.solution.model.clocks:
            return None
        rates = {
            (i, j): x
            for i in states
            for j, x in summed((m.target, m.weight) for m in self.kernel.rates[i]).items()
            if i != j
        }
        rates |= {(i, i): -sympy.Add(*(x for (a, _), x in rates.items() if a == i)) for i in states}
        equations = []
        for j in states:
            terms = [
                sympy.Mul(_tidy_entry(self.display, x, i == j), Named("state", "", i))
                for (i, b), x in rates.items()
                if b == j
            ]
            left = subscripted(symbols.letter("state"), symbols.index(j)) + "'(t)"
            equations.append(self.displays.equation(safe_key("kolmogorov", j), left, sympy.Add(*terms)))
        return self.displays.lines(*equations), self.matrix(
            "generator", symbols.letter("generator"), Matrix(tuple(states), rates)
        )


def _tidy_entry(display: Display, value: Expr, diagonal: bool) -> Expr:
    """A diagonal entry reads best as minus a sum of rates."""
    total = display.tidy(-value if diagonal else value)
    return (sympy.Mul(-1, total, evaluate=False) if total.is_Add else -total) if diagonal else total
