"""The kernel and the renewal equations as SymPy objects."""

from __future__ import annotations

from typing import Any

import sympy

from derive.formula.atoms import Expr, s
from derive.kernel.display import Display
from derive.library.turns import in_turn
from derive.notation.layout import Layout, for_notebook
from derive.solution import Solution


class Kernel:
    """Entries are keyed by path: `("S2", "S3", "S1")` is q_21^(3). Laws are arbitrary wherever the model allows."""

    def __init__(self, model: object, solution: Solution) -> None:
        self._model, self._solution = model, solution
        with solution.lock:
            self._display = Display(solution.model.abbreviations, solution.most_general.kernel.built_in)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._model, "kernel")

    def _value(self, name: Expr) -> Expr:
        value = self._solution.derivation.quantities.value(name)
        return sympy.oo if value.has(sympy.zoo) else self._display.familiar(value)

    def _steps(self, kind: str) -> dict[tuple[str, ...], Expr]:
        named = self._solution.derivation.quantities.steps
        found = {
            (i, *x.via, x.target): name
            for i, steps in named.items()
            for name, x in sorted(steps, key=lambda pair: pair[1].regenerates)
        }
        return {path: self._solution.exported(self._value(name.as_kind(kind))) for path, name in found.items()}

    @property
    @in_turn
    def regenerative(self) -> list[str]:
        """The states in which the system regenerates."""
        return list(self._solution.most_general.kernel.states)

    @property
    @in_turn
    def q(self) -> dict[tuple[str, ...], Expr]:
        """The transforms q*_ij(s), including first entries to non-regenerative states."""
        return self._steps("q*")

    @property
    @in_turn
    def p(self) -> dict[tuple[str, ...], Expr]:
        """The probabilities p_ij = q*_ij(0)."""
        return self._steps("p")

    @property
    @in_turn
    def m(self) -> dict[tuple[str, ...], Expr]:
        """The contributions m_ij = -q*_ij'(0) to the mean time."""
        return self._steps("m")

    @property
    @in_turn
    def mu(self) -> dict[tuple[str, ...], Expr]:
        """The mean time spent in the last state of each path before regenerating; `("S2",)` is μ_2."""
        named = self._solution.derivation.quantities.stays
        return {
            (i, *stay.via): self._solution.exported(self._value(name))
            for i, stays in named.items()
            for name, stay in stays
        }

    @property
    @in_turn
    def matrix(self) -> Expr:
        """The transforms summed over paths, from each regenerative state to each."""
        quantities, states = self._solution.derivation.quantities, self.regenerative
        links = {i: quantities.links(i) for i in states}
        return sympy.Matrix(
            [
                [self._solution.exported(sympy.Add(*map(self._value, links[i].get(j, ())))) for j in states]
                for i in states
            ]
        )

    @property
    @in_turn
    def sums(self) -> dict[str, Expr]:
        """For each regenerative state, the sum of its probabilities of regenerating, in lowest terms."""
        quantities = self._solution.derivation.quantities
        totals = {
            i: sympy.Add(*(self._value(n.as_kind("p")) for names in quantities.links(i).values() for n in names))
            for i in self.regenerative
        }
        return {
            state: self._solution.exported(self._display.tidy(self._solution.model.working(total)))
            for state, total in totals.items()
        }

    @in_turn
    def equations(self, measure: str = "availability") -> list[Expr]:
        """Return a measure's renewal equations X_i(s) = b_i(s) + Σ q*_ij(s) X_j(s)."""
        system, free = self._solution.derivation.system(self._solution.query(measure))
        quantities, found = system.quantities, []
        for state, links in system.links.items():
            right = self._display.familiar(free[state].transform) if state in free else 0
            for target, names in links.items():
                right += sympy.Add(*(self._display.familiar(quantities.value(name)) for name in names)) * _unknown(
                    measure, target
                )
            found.append(
                sympy.Eq(_unknown(measure, state), self._solution.exported(sympy.S.Zero + right), evaluate=False)
            )
        return found

    def __repr__(self) -> str:
        return f"<Kernel of {self._solution.model.name}: regenerates in {', '.join(self.regenerative[:20])}>"

    @in_turn
    def _repr_latex_(self) -> str:
        printer, named = self._solution.latex, self._solution.derivation.quantities
        layout, names = Layout(printer), [name for name in named.own if name.kind == "q*"][:100]
        return for_notebook(
            [
                x.aligned()
                for name in names
                for x in layout.equations("", name, self._value(name), left=printer(name) + "(s)")
            ]
        )


def _unknown(measure: str, state: str) -> Expr:
    return sympy.Function(f"{measure}[{state}]")(s)
