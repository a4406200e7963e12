"""Solves the equations of the supplementary variables for long-run values, first passages and Laplace transforms.

The unknowns are the *flows* of `transport.py`: densities of the clocks' remaining times. Except for transforms, GMRES
finds only the shapes of the densities. Their masses come from GTH elimination, which never subtracts, so a rare entry
is as accurate as a common one.
"""

from collections.abc import Callable
from graphlib import TopologicalSorter as _TopologicalSorter

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import linalg as _linalg

from derive.solvers.runtime.constants import _TINY
from derive.solvers.runtime.effort import _TieError
from derive.solvers.runtime.sparse.frontal import _inverse
from derive.solvers.runtime.supplementary.transport import _component_labels, _FlowScalar, _TransportOperator
from derive.solvers.runtime.time_stepping.fixed_offsets import _refuse_lasting_offsets

# The residual at which iteration stops.
_AIMED_FLOW_RESIDUAL = 3e-11
# If rounding stops the iteration early, a residual up to this is accepted.
_TOLERABLE_RESIDUAL = 1e-7
# The residual of a solution that only has to give the sizes of the flows.
_ROUGH_FLOW_RESIDUAL = 1e-4
# About the residual that rounding leaves.
_LEAST_FLOW_RESIDUAL = 1e-13
# At each level, a residual is measured by the mass of its cell plus this share of the mass of its entry.
_RESIDUAL_FLOORS = 1e-1, 1e-2, 1e-3, 1e-4, 1e-4
# The vectors that GMRES may keep.
_MOST_GMRES_VECTORS = 400
# The numbers that all those vectors together may have.
_MOST_GMRES_NUMBERS = 2**26
# How often the shapes are solved for, with the masses balanced anew each time.
_MOST_MASS_BALANCINGS = 8
# In this many events, a mesh may blur the offset between two fixed clocks.
_EVENTS_THAT_BLUR = 200


def _gmres_fixed_point(
    apply: Callable[[NDArray[_FlowScalar]], NDArray[_FlowScalar]], right: NDArray[_FlowScalar], tolerance: float
) -> tuple[NDArray[_FlowScalar], bool]:
    """Solve x - apply(x) = right by GMRES. Return x, and whether its residual is within the tolerance."""
    operator = _linalg.LinearOperator((len(right), len(right)), lambda x: x - apply(x), dtype=right.dtype)
    vectors = min(_MOST_GMRES_VECTORS, _MOST_GMRES_NUMBERS // len(right))
    solution, failures = _linalg.gmres(operator, right, rtol=0, atol=tolerance, restart=vectors, maxiter=1)
    return solution, not failures


def _whole_flow(part: NDArray[np.float64], is_inside: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Return the flow that has this part where `is_inside`, and is 0 elsewhere."""
    flow = np.zeros(len(is_inside))
    flow[is_inside] = part
    return flow


class _FlowSolver:
    """Solves the equations of a `_TransportOperator`, one strongly connected component of its entries after another.

    A component is given as a mask over the entries.
    """

    def __init__(self, transport: _TransportOperator) -> None:
        self._transport = transport
        transport.set_discount()
        self._start = np.where(transport.entry_of == 0, 1.0, 0.0)
        self._first_guess = self._reachable_cells()
        #: The expected size of each coefficient of a transform, by which its residual is measured.
        self._scales = np.ones(len(self._start))
        #: Whether one event leads from each entry to each other.
        self._leads_to: NDArray[np.bool_] = transport.rewards(self._first_guess)[:, transport.columns :] != 0
        labels = _component_labels(len(transport.entries), np.argwhere(self._leads_to), "strong")
        is_reached = transport.masses(self._first_guess) > 0
        predecessors: dict[int, set[int]] = {label: set() for label in labels[is_reached]}
        for source, target in labels[np.argwhere(self._leads_to & is_reached)]:
            predecessors[target] |= {source} - {target}
        #: The components that are reached, each before those that it leads to.
        self._components = [labels == label for label in _TopologicalSorter(predecessors).static_order()]
        for entry in np.flatnonzero(is_reached):
            state, _ = transport.entries[entry]
            if fault := transport.states[state].fault:
                raise _TieError(fault)

    def long_run(self) -> NDArray[np.float64]:
        """Return the columns per unit time."""
        transport = self._transport
        _, closed_classes = self._total_flows(self._start)
        weighted = []
        for mass, flow in closed_classes:
            totals = transport.rewards(flow)[:, : transport.columns].sum(0)
            weighted.append(mass * totals / totals[0])
        columns: NDArray[np.float64] = np.sum(weighted, 0) / np.sum([mass for mass, _ in closed_classes])
        return columns

    def passage(self, with_variance: bool) -> NDArray[np.float64]:
        """Return the probability that a passage ends, its mean time and, if asked, its variance."""
        transport = self._transport
        count = 3 if with_variance else 2
        transient, closed_classes = self._total_flows(self._start)
        if not np.isfinite(transient).all():
            return np.full(count, np.nan)
        masses = np.array([mass for mass, _ in closed_classes])
        # A goal is a state that takes no time.
        is_goal = np.array([not self._times_by_entry(flow).any() for _, flow in closed_classes])
        if not is_goal.all():
            return np.array([masses[is_goal].sum() / masses.sum(), np.inf, np.inf][:count])
        mean = self._times_by_entry(transient).sum()
        if not with_variance:
            return np.array([1, mean])
        # Half the square of the time is a sum: half the square of each sojourn, and its product with each later one.
        transport.set_discount(aged=True)
        aged_flow = transport.next_flow(transient)
        half_squares = self._times_by_entry(transient).sum()
        transport.set_discount()
        later, _ = self._total_flows(aged_flow)
        second_moment = 2 * (half_squares + self._times_by_entry(later).sum())
        return np.array([1, mean, second_moment - mean**2])

    def longest_passage(self) -> float:
        """Return a time by which a passage has surely ended.

        It is finite if no entry recurs, and a bounded clock runs after each.
        """
        transport = self._transport
        latest = np.zeros(len(transport.entries))
        for component in self._components:
            if self._has_a_cycle(component):
                return np.inf
            entry = component.argmax()
            number, _ = transport.entries[entry]
            state = transport.states[number]
            latest[entry] = latest[self._leads_to[:, entry]].max(initial=0)
            if 0 in state.columns:
                laws = (transport.laws[clock] for clock in state.running)
                latest[entry] += min((law.cutoff(0, 0) for law in laws if law.is_bounded), default=np.inf)
        return float(latest.max())

    def set_scales(self, s: float) -> None:
        """Find about how much flows into each entry at a rate of discount, as the scale of its residuals."""
        self._transport.set_discount(s)
        self._scales = self._discounted_visits(self._first_guess)
        # Those shapes were only guessed. A rough solution gives better ones.
        rough, _ = self._discounted_flow(_ROUGH_FLOW_RESIDUAL)
        self._scales = self._discounted_visits(self._start + self._transport.next_flow(rough.real))

    def transform(self, s: complex, tolerance: float) -> NDArray[np.complex128]:
        """Return the Laplace transforms of the columns, or NaN if the iteration fails."""
        self._transport.set_discount(s)
        flow, has_converged = self._discounted_flow(tolerance)
        transforms: NDArray[np.complex128] = self._transport.rewards(flow)[:, : self._transport.columns].sum(0)
        return transforms * (1 if has_converged else np.nan)

    def _times_by_entry(self, flow: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the time that a flow spends from each entry until the next event."""
        return self._transport.rewards(flow)[:, 0]

    def _has_a_cycle(self, component: NDArray[np.bool_]) -> bool:
        return bool(self._leads_to[component][:, component].any())

    def _normalised(self, flow: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return a flow of the same shapes, with the mass 1 at each entry that has any."""
        masses = self._transport.masses(flow)
        return flow / np.where(masses, masses, 1.0)[self._transport.entry_of]

    def _reachable_cells(self) -> NDArray[np.float64]:
        """Return a flow with mass only in the cells that can be reached, since bounded laws may rule out an entry."""
        transport = self._transport
        reached = frontier = self._start
        while frontier.any():
            following = self._normalised(np.abs(transport.next_flow(frontier)) * transport.is_mass)
            frontier = self._normalised(following * (reached == 0))
            reached = reached + following
        return reached

    def _total_flows(
        self, inflow: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], list[tuple[float, NDArray[np.float64]]]]:
        """Return the flow over all events until a closed class is entered, and each class's mass and steady flow."""
        transport = self._transport
        transient = np.zeros(len(inflow))
        closed_classes = []
        for component in self._components:
            entering = inflow * component[transport.entry_of]
            if not entering.any():
                continue
            is_closed = not self._leads_to[component][:, ~component].any()
            flow = self._solve_component(component, entering, is_closed) if self._has_a_cycle(component) else entering
            if is_closed:
                closed_classes.append((float(transport.masses(entering).sum()), flow))
            else:
                transient = transient + flow
                inflow = inflow + transport.next_flow(flow)
        return transient, closed_classes

    def _balanced(
        self, component: NDArray[np.bool_], flow: NDArray[np.float64], entering: NDArray[np.float64], is_closed: bool
    ) -> NDArray[np.float64]:
        """Return the flow of the same shapes whose masses balance in a component, given the masses `entering` it."""
        transport = self._transport
        has_a_shape = transport.masses(flow) != 0
        flow = np.where(has_a_shape[transport.entry_of], flow, self._first_guess) * component[transport.entry_of]
        masses = np.where(component, transport.masses(flow), 1)
        # A polynomial may make a tiny probability negative. It stays so, or the shapes would not fit.
        probabilities = transport.rewards(flow / masses[transport.entry_of])[component, transport.columns :]
        inner = probabilities[:, component]
        if is_closed:
            # The steady flow is that of a cycle from the entry with the most mass back to it.
            is_reference = np.arange(len(inner)) == masses[component].argmax()
            exits = inner @ is_reference
            inner = inner * ~is_reference
            sources = 1.0 * is_reference
        else:
            exits = probabilities[:, ~component].sum(1)
            sources = entering[component]
        visits = np.zeros(len(component))
        visits[component] = sources @ _inverse(inner[None], exits[None])[0]
        balanced: NDArray[np.float64] = flow * (visits / masses)[transport.entry_of]
        return balanced

    def _solve_component(
        self, component: NDArray[np.bool_], inflow: NDArray[np.float64], is_closed: bool
    ) -> NDArray[np.float64]:
        """Return the flow within a component that has a cycle, or NaN if the iteration does not settle.

        What leaves is put in again as the inflow, so that a rare exit does not make the equations singular.
        """
        transport = self._transport
        is_inside = component[transport.entry_of]
        entry_of = transport.entry_of[is_inside]
        is_mass = transport.is_mass[is_inside]
        entering = transport.masses(inflow)
        unit_inflow: NDArray[np.float64] = (inflow / entering.sum())[is_inside]

        def next_inside(part: NDArray[np.float64]) -> NDArray[np.float64]:
            following = transport.next_flow(_whole_flow(part, is_inside))
            leaving: np.float64 = following[transport.is_mass & ~is_inside].sum()
            return following[is_inside] + unit_inflow * leaving

        def correction(
            guess: NDArray[np.float64], scales: NDArray[np.float64], residual: NDArray[np.float64], tolerance: float
        ) -> NDArray[np.float64]:
            def apply(scaled: NDArray[np.float64]) -> NDArray[np.float64]:
                part = scaled * scales
                mass: np.float64 = part[is_mass].sum()
                return (next_inside(part) - guess * mass) / scales

            solution, _ = _gmres_fixed_point(apply, residual, tolerance)
            return solution * scales

        flow = self._balanced(component, self._first_guess, entering, is_closed)
        best_flow = np.full(len(is_inside), np.nan)
        least_norm = _TOLERABLE_RESIDUAL
        for _ in range(_MOST_MASS_BALANCINGS):
            total = transport.masses(flow).sum()
            guess = flow[is_inside] / total
            cell_masses = np.abs(flow[transport.mass_index[is_inside]] / total)
            entry_masses = np.bincount(entry_of, cell_masses * is_mass)[entry_of] + _TINY
            # A far cell has little mass, and may still hold the system for very many events.
            scales = cell_masses + _RESIDUAL_FLOORS[transport.level] * entry_masses
            change = next_inside(guess) - guess
            # The masses balance as they are. What the quadrature has not conserved shows only in them.
            mass_changes = np.bincount(entry_of, change * is_mass)[entry_of]
            residual = (change - np.abs(guess) * mass_changes / entry_masses) / scales
            norm = float(np.linalg.norm(residual))
            is_stuck = not np.isfinite(norm) or (least_norm < _TOLERABLE_RESIDUAL and norm > least_norm / 2)
            if norm < least_norm:
                best_flow = flow
                least_norm = norm
            if norm < 10 * _AIMED_FLOW_RESIDUAL or is_stuck:
                break
            improved = guess + correction(guess, scales, residual, _AIMED_FLOW_RESIDUAL * max(1, norm))
            flow = self._balanced(component, _whole_flow(improved, is_inside), entering, is_closed)
        if is_closed or transport.masses(best_flow).sum() > _EVENTS_THAT_BLUR * entering.sum():
            self._check_offsets(component)
        return best_flow

    def _check_offsets(self, component: NDArray[np.bool_]) -> None:
        """Refuse a component in which fixed clocks may keep their offset for ever."""
        transport = self._transport
        entered = [transport.states[transport.entries[entry][0]] for entry in np.flatnonzero(component)]
        # A sojourn's states share their clocks, so any state that has the clocks of an entry inside may be a source.
        clocks_inside = {(state.running, state.paused) for state in entered}
        cycle = []
        for source, event in transport.events:
            state = transport.states[source]
            leads_inside = component[transport.entry_numbers[event.target, event.kept]]
            if leads_inside and (state.running, state.paused) in clocks_inside:
                cycle.append((source, event))
        _refuse_lasting_offsets(transport.states, transport.laws, cycle)

    def _discounted_visits(self, shapes: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return for each coefficient about the discounted visits to its entry, up to 1, if flows had these shapes."""
        transport = self._transport
        has_a_shape = transport.masses(shapes) > 0
        flow = self._normalised(np.where(has_a_shape[transport.entry_of], shapes, self._first_guess))
        probabilities = np.abs(transport.rewards(flow)[:, transport.columns :])
        exits = np.maximum(1 - probabilities.sum(1), _AIMED_FLOW_RESIDUAL)
        visits: NDArray[np.float64] = np.clip(_inverse(probabilities[None], exits[None])[0, 0], _TINY, 1)
        return visits[transport.entry_of]

    def _discounted_flow(self, tolerance: float) -> tuple[NDArray[np.complex128], bool]:
        """Return the flow over all events at the present discount, and whether the iteration converged."""
        scales = self._scales

        def apply(scaled: NDArray[np.complex128]) -> NDArray[np.complex128]:
            return self._transport.next_flow(scaled * scales) / scales

        start = self._start.astype(np.complex128)
        flow, has_converged = _gmres_fixed_point(apply, start, max(tolerance, _LEAST_FLOW_RESIDUAL))
        if not has_converged:
            has_converged = bool(np.linalg.norm(start + apply(flow) - flow) < _AIMED_FLOW_RESIDUAL)
        return flow * scales, has_converged
