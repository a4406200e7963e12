"""The linear operator that carries the densities of the clocks' remaining times from one event to the next.

An *event* is a transition that starts, ends, stops, pauses or resumes a clock. An *entry* is a state as an event enters
it, with the clocks that keep their ages then. The *flow* into an entry is a density of their remaining times. Between
events, those times just shrink, while rates move the system through a subordinated chain by exp(At). So the next flow
is an integral over t, which is exact but for the quadrature.
"""

from collections import defaultdict as _defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph as _csgraph

from derive.solvers.runtime.effort import _Effort, _OutOfReachError
from derive.solvers.runtime.operations import _exponentials
from derive.solvers.runtime.sparse.adjacency import _adjacency
from derive.solvers.runtime.supplementary.meshes import (
    _ClockAxis,
    _distinct_times,
    _MeshSettings,
    _shared_mesh,
    _subdivided_mesh,
)
from derive.solvers.runtime.time_stepping.fitted_laws import _ClockLaw, _FixedTimeLaw
from derive.solvers.runtime.time_stepping.gsmp import _GsmpState, _GsmpTransition
from derive.solvers.runtime.time_stepping.legendre import _composite_gauss_rule

# A density has at most this many dimensions. The planner tests this beforehand, as far as it can without the values.
_MOST_KEPT_CLOCKS = 2
# The radians of an oscillation that each node of a quadrature rule follows.
_RADIANS_PER_SOJOURN_NODE = 1.5
# Oscillations are followed up to this multiple of the horizon.
_RESOLVED_HORIZONS = 2
# Where kinks make very many cells, each needs few terms. An axis then has about this many coefficients.
_LONGEST_CLOCK_AXIS = 800
# At the first level, a cell has at least this many terms even then.
_FEWEST_CELL_TERMS = 3
# About how often a solution applies the operator.
_USUAL_APPLICATIONS = 60
# About how many matrix products the exponential of a sojourn takes.
_PRODUCTS_IN_A_SOJOURN_EXPONENTIAL = 30
# Building a sparse shift holds this many numbers for each element of one block in a row.
_NUMBERS_TO_BUILD_A_SHIFT = 8
# A flow is real, or complex if it is a Laplace transform.
_FlowScalar = TypeVar("_FlowScalar", bound=np.inexact)


def _component_labels(size: int, pairs: Sequence[tuple[int, int]] | NDArray[np.intp], kind: str) -> NDArray[np.intp]:
    """Return the number of each vertex's component, "weak" or "strong", in the graph whose edges are these pairs."""
    sources, targets = np.reshape(pairs, (-1, 2)).T.astype(int)
    _, labels = _csgraph.connected_components(_adjacency(size, sources, targets), connection=kind)
    return np.asarray(labels)


def _is_clock_event(states: Sequence[_GsmpState], source: int, transition: _GsmpTransition) -> bool:
    """Tell whether a transition is an event. Every transition from a state in which no clock runs counts as one."""
    before = states[source]
    after = states[transition.target]
    if transition.clock is not None or not before.running:
        return True
    has_same_clocks = before.running == after.running and before.paused == after.paused
    return not (has_same_clocks and len(transition.kept) == len(before.running + before.paused))


def _times_real_matrix(values: NDArray[_FlowScalar], matrix: NDArray[np.float64]) -> NDArray[_FlowScalar]:
    """Return values @ matrix, without a complex copy of the matrix. The matrix may also be sparse."""
    product: NDArray[Any]
    if np.iscomplexobj(values):
        count = values.shape[-2]
        both = np.concatenate([values.real, values.imag], -2) @ matrix
        product = both[..., :count, :] + 1j * both[..., count:, :]
    else:
        product = values @ matrix
    return product


class _TransportOperator:
    """The map from the flow at one event to the flow at the next, at one level of refinement.

    A flow is one vector, with the coefficients of a density for each entry. Entry 0 is the start. Values up to a time
    `horizon` need the Laplace transforms up to a `highest_frequency`. Making the operator only estimates its work and
    memory. Call `set_discount` before applying it.
    """

    def __init__(
        self,
        states: Sequence[_GsmpState],
        laws: Mapping[int, _ClockLaw],
        columns: int,
        level: int,
        horizon: float = 0,
        highest_frequency: float = 0,
    ) -> None:
        self.states = states
        self.laws = laws
        self.columns = columns
        self.level = level
        self.horizon = horizon
        self.highest_frequency = highest_frequency
        #: Each event, with the state that it leaves.
        self.events: list[tuple[int, _GsmpTransition]] = []
        other_transitions = []
        for source, state in enumerate(states):
            for transition in state.transitions:
                if _is_clock_event(states, source, transition):
                    self.events.append((source, transition))
                else:
                    other_transitions.append((source, transition.target))
        if any(len(event.kept) > _MOST_KEPT_CLOCKS for _, event in self.events):
            raise _OutOfReachError(f"more than {_MOST_KEPT_CLOCKS} clocks keep unknown ages as another starts or stops")
        self.axes = self._clock_axes()

        # Entries stand together if they are in the same subordinated chain, and keep the same clocks.
        chain_of = _component_labels(len(states), other_transitions, "weak")
        groups: dict[tuple[int, tuple[int, ...]], list[int]] = _defaultdict(list)
        for target, kept in dict.fromkeys([(0, ()), *((event.target, event.kept) for _, event in self.events)]):
            groups[chain_of[target], kept].append(target)
        #: The state and the kept clocks of each entry, and the inverse of that.
        self.entries = [(target, kept) for (_, kept), targets in groups.items() for target in targets]
        self.entry_numbers = {entry: k for k, entry in enumerate(self.entries)}
        sizes = [int(np.prod([self.axes[clock].size for clock in kept])) for _, kept in self.entries]
        #: Where each entry's coefficients start in a flow, and the entry to which each coefficient belongs.
        self.starts: NDArray[np.intp] = np.r_[0, np.cumsum(sizes)]
        self.entry_of = np.repeat(np.arange(len(sizes)), sizes)
        within_entries = np.concatenate([self._mass_indices(kept) for _, kept in self.entries])
        #: For each coefficient, the index of the one that is the mass of its cell, and whether it is that one.
        self.mass_index: NDArray[np.intp] = within_entries + self.starts[self.entry_of]
        self.is_mass: NDArray[np.bool_] = self.mass_index == np.arange(len(self.mass_index))

        #: The blocks share the matrices of the axes, which are dense or sparse, and first the estimates of their sizes.
        self.matrices: dict[object, Any] = {}
        self.matrix_sizes: dict[object, int] = {}
        chains = dict.fromkeys(chain for chain, _ in groups)
        sojourns = {chain: _Sojourn(self, np.flatnonzero(chain_of == chain).tolist()) for chain in chains}
        self._blocks = [
            _TransportBlock(self, sojourns[chain], targets, kept, ending)
            for (chain, kept), targets in groups.items()
            for ending in (None, *states[targets[0]].running)
        ]
        #: Estimates in the bytes and nanoseconds of `_Effort`: the work is for one application, for each new discount,
        #: and for a whole solution.
        self.memory = 8.0 * sum(self.matrix_sizes.values()) + 16.0 * sum(x.stored_numbers for x in self._blocks)
        self.application_work = sum(block.application_work for block in self._blocks)
        self.discount_work = sum(block.discount_work for block in self._blocks)
        setup_work = self.memory * _Effort.STREAM + sum(sojourn.work for sojourn in sojourns.values())
        self.work = setup_work + self.discount_work + _USUAL_APPLICATIONS * self.application_work

    def _clock_axes(self) -> dict[int, _ClockAxis]:
        """Return the axis of each clock. Clocks that meet in a state, directly or through others, share a mesh."""
        clocks_of = [state.running + state.paused for state in self.states]
        meetings = [(clocks[0], clock) for clocks in clocks_of for clock in clocks]
        component_of = _component_labels(1 + max(self.laws), meetings, "weak")
        components = _defaultdict(list)
        for state, clocks in zip(self.states, clocks_of, strict=True):
            if clocks:
                components[component_of[clocks[0]]].append(state)
        axes: dict[int, _ClockAxis] = {}
        for states in components.values():
            axes |= self._axes_on_one_mesh(states)
        return axes

    def _axes_on_one_mesh(self, states: Sequence[_GsmpState]) -> dict[int, _ClockAxis]:
        """Return the axes of the clocks of some states. Clocks with the same law share an axis."""
        clocks = sorted({clock for state in states for clock in state.running + state.paused})
        has_two_ages = any(len(event.kept) > 1 and event.kept[0] in clocks for _, event in self.events)
        settings = _MeshSettings(self.level, is_coarse=has_two_ages, in_time=bool(self.horizon))
        first_width = self.horizon or np.inf
        fastest_rate = max(sum(x.weight for x in state.transitions if x.clock is None) for state in states)
        if settings.follows_rates and fastest_rate:
            first_width = min(1 / fastest_rate, first_width)
        widest = np.inf
        if self.highest_frequency:
            widest = settings.radians_per_term * settings.terms / self.highest_frequency

        def law_key(clock: int) -> _ClockLaw | float:
            law = self.laws[clock]
            return law.mean if isinstance(law, _FixedTimeLaw) else law

        laws = {law_key(clock): self.laws[clock] for clock in clocks}
        horizon = _RESOLVED_HORIZONS * self.horizon
        mesh, cell_counts = _shared_mesh(list(laws.values()), settings, horizon, first_width, widest)
        terms = min(settings.terms, max(_FEWEST_CELL_TERMS + self.level // 2, _LONGEST_CLOCK_AXIS // len(mesh)))
        axes = {key: _ClockAxis(laws[key], mesh[: n + 1], terms) for key, n in zip(laws, cell_counts, strict=True)}
        return {clock: axes[law_key(clock)] for clock in clocks}

    def _mass_indices(self, clocks: tuple[int, ...]) -> NDArray[np.intp]:
        """Return for each coefficient of a density of these clocks the index of the mass of its cell."""
        indices = np.zeros(1, int)
        for clock in clocks:
            axis = self.axes[clock]
            indices = np.add.outer(indices * axis.size, np.arange(axis.size) // axis.terms * axis.terms).ravel()
        return indices

    def masses(self, flow: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the mass of a flow at each entry."""
        return np.asarray(np.bincount(self.entry_of, flow * self.is_mass, len(self.entries)))

    def set_discount(self, s: complex = 0, aged: bool = False) -> None:
        """From now on, weigh what follows after a time t by exp(-st) or, if `aged`, by t."""
        for block in self._blocks:
            block.set_discount(s, aged)

    def next_flow(self, flow: NDArray[_FlowScalar]) -> NDArray[_FlowScalar]:
        """Return the flow at the next event."""
        total = np.zeros_like(flow)
        for block in self._blocks:
            part = flow[block.span]
            if part.any():
                block.add_next_flow(part, total)
        return total

    def rewards(self, flow: NDArray[_FlowScalar]) -> NDArray[_FlowScalar]:
        """Return a row for each entry: what its flow adds to each column until the next event, and to each entry."""
        total = np.zeros((len(self.entries), self.columns + len(self.entries)), flow.dtype)
        for block in self._blocks:
            part = flow[block.span]
            if part.any():
                total[block.entries] += block.rewards(part)
        return total


class _Sojourn:
    """The time from one event to the next: its subordinated chain, and a quadrature rule for its length.

    The chain's `members` are states among which rates move the system with no event.
    """

    def __init__(self, transport: _TransportOperator, members: list[int]) -> None:
        states = transport.states
        size = len(members)
        self.members = members
        self.running = states[members[0]].running
        self.paused = states[members[0]].paused
        self._rates = np.zeros((size, size))
        self.exit_rates = np.zeros(size)
        for i, member in enumerate(members):
            for transition in states[member].transitions:
                if transition.clock is not None:
                    continue
                if _is_clock_event(states, member, transition):
                    self.exit_rates[i] += transition.weight
                elif transition.target != member:
                    self._rates[i, members.index(transition.target)] += transition.weight
        #: The nodes and the weights of the quadrature rule.
        self.times = np.zeros(1)
        self.weights = np.ones(1)
        if self.running:
            axes = [transport.axes[clock] for clock in self.running]
            times, weights = _composite_gauss_rule(self._edges(axes, transport), axes[0].terms + 1)
            self.times = times.ravel()
            self.weights = weights.ravel()
        self.work = _PRODUCTS_IN_A_SOJOURN_EXPONENTIAL * len(self.times) * (size**3 * 8 * _Effort.FLOP + size**2)
        self._exponentials_by_times: dict[bytes, NDArray[np.float64]] = {}

    def _edges(self, axes: Sequence[_ClockAxis], transport: _TransportOperator) -> NDArray[np.float64]:
        """Return times between which all that depends on the length of the sojourn is smooth."""
        longest = min(axis.mesh[-1] for axis in axes)
        candidates = [axis.mesh for axis in axes]
        candidates += [kink - axis.mesh for axis in axes for kink in axis.law.kinks]
        if rate := self.exit_rates.max() + self._rates.max() * 2:
            candidates.append(2.0 ** np.arange(-1, np.log2(max(1, rate * longest))) / rate)
        edges = np.concatenate(candidates)
        edges = _distinct_times(np.r_[0, edges[(edges > 0) & (edges < longest)], longest])
        if not transport.highest_frequency:
            return edges
        until = _RESOLVED_HORIZONS * transport.horizon
        widest = _RADIANS_PER_SOJOURN_NODE * (axes[0].terms + 1) / transport.highest_frequency
        return _subdivided_mesh(_distinct_times(np.r_[edges, min(until, longest)]), until, widest)

    def exponentials(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return exp(At) at each time, where A is the generator of the chain."""
        key = times.tobytes()
        if key not in self._exponentials_by_times:
            groups = np.zeros(len(self.members))
            self._exponentials_by_times[key] = _exponentials(groups, self._rates, self.exit_rates, times)
        return self._exponentials_by_times[key]


class _TransportBlock:
    """One block of the operator: from the entries of a sojourn that keep the same clocks, to one kind of next event.

    That event is the end of the clock `ending` or, if that is None, any rate. In the methods, `kept_next` is the clocks
    that keep their ages through it.
    """

    def __init__(
        self,
        transport: _TransportOperator,
        sojourn: _Sojourn,
        entry_states: list[int],
        kept: tuple[int, ...],
        ending: int | None,
    ) -> None:
        self._transport = transport
        self._sojourn = sojourn
        self._kept = kept
        self._ending = ending
        first = transport.entry_numbers[entry_states[0], kept]
        #: The range of the block's entries, and that of their coefficients in a flow.
        self.entries = slice(first, first + len(entry_states))
        self.span = slice(transport.starts[first], transport.starts[self.entries.stop])
        self._rows = [sojourn.members.index(state) for state in entry_states]
        #: A fixed clock that starts with the sojourn ends at a known time, which takes the place of the quadrature.
        self._has_known_length = False
        self._times = sojourn.times
        if ending is not None and ending not in kept and isinstance(transport.laws[ending], _FixedTimeLaw):
            self._has_known_length = True
            self._times = np.array([transport.laws[ending].mean])
        #: For each state of the sojourn, the weights of the columns and then of the next entries.
        self._rewards = np.zeros((len(sojourn.members), transport.columns + len(transport.entries)))
        next_entries = self._fill_rewards()
        #: For each `kept_next`: the weights from each state to the next entries, and the indices of their coefficients.
        self._exits = {
            kept_next: (
                self._rewards[:, transport.columns + np.array(entries)],
                np.array([np.arange(*transport.starts[entry : entry + 2]) for entry in entries]),
            )
            for kept_next, entries in next_entries.items()
        }
        self._axis_maps_by_kept: dict[tuple[int, ...], list[tuple[int, NDArray[np.float64]]]] = {}
        self.application_work = 0.0
        self.discount_work = 0.0
        self.stored_numbers = 0.0
        for kept_next, entries in next_entries.items():
            self._estimate_cost(kept_next, len(entries))

    def _fill_rewards(self) -> dict[tuple[int, ...], list[int]]:
        """Fill in the rewards, and return the entries that may come next, by the clocks that they keep."""
        transport = self._transport
        next_entries: dict[tuple[int, ...], list[int]] = _defaultdict(list)
        for i, member in enumerate(self._sojourn.members):
            state = transport.states[member]
            if self._ending is None:
                self._rewards[i, list(state.columns)] = 1
            for transition in state.transitions:
                if transition.clock != self._ending:
                    continue
                np.add.at(self._rewards[i], list(transition.counted), transition.weight)
                if _is_clock_event(transport.states, member, transition):
                    entry = transport.entry_numbers[transition.target, transition.kept]
                    self._rewards[i, transport.columns + entry] += transition.weight
                    next_entries[transition.kept].append(entry)
        return {kept_next: list(dict.fromkeys(entries)) for kept_next, entries in next_entries.items()}

    def _estimate_cost(self, kept_next: tuple[int, ...], targets: int) -> None:
        """Add the work and the memory for reaching this number of next entries."""
        axes = self._transport.axes
        nodes = len(self._times)
        sources = len(self._rows)
        size_before = np.prod([axes[clock].size for clock in self._kept])
        size_after = np.prod([axes[clock].size for clock in kept_next])
        shifted = [axes[clock] for clock in self._sojourn.running if clock in self._kept and clock in kept_next]
        is_one_matrix = self._is_one_matrix(kept_next)
        for axis in shifted:
            row_size = _NUMBERS_TO_BUILD_A_SHIFT * axis.terms if is_one_matrix else axis.size
            self._transport.matrix_sizes[axis, is_one_matrix, self._times.tobytes()] = nodes * axis.size * row_size
        if is_one_matrix:
            self.stored_numbers += sources * targets * size_before * size_after
            self.discount_work += sources * targets * nodes * size_before * shifted[0].terms * 2 * _Effort.STREAM
            self.application_work += sources * targets * size_before * size_after * _Effort.STREAM / 2
        else:
            size_between = np.prod([axes[clock].size for clock in self._kept if clock in kept_next])
            per_source = size_before + size_between * sum(axis.size for axis in shifted) + size_between * targets
            products = sources * per_source + targets * size_after
            streaming = _Effort.STREAM * sources * size_between * (1 + len(shifted))
            self.application_work += nodes * (4 * _Effort.FLOP * products + streaming)
        self.application_work += 5 * _Effort.CALL

    def _is_one_matrix(self, kept_next: tuple[int, ...]) -> bool:
        """Tell whether just one clock runs on, so that the integral over t is a matrix that is small enough to keep."""
        return len(kept_next) == 1 and kept_next == self._kept and kept_next[0] in self._sojourn.running

    def set_discount(self, s: complex, aged: bool) -> None:
        """Work out the weight of each state of the sojourn, by node and entry."""
        sojourn, times = self._sojourn, self._times
        self._occupancy: NDArray[np.inexact]
        if sojourn.running:
            factors = np.exp(-s * times)
            if aged:
                factors = factors * times
            if not self._has_known_length:
                factors = factors * sojourn.weights
            self._occupancy = sojourn.exponentials(times)[:, self._rows] * factors[:, None, None]
        else:
            time_weight = 1 if 0 in self._transport.states[sojourn.members[0]].columns else 0
            # A state that is never left is a closed class, in which only ratios count.
            rate = (sojourn.exit_rates[0] + s * time_weight) or 1.0
            self._occupancy = np.full((1, 1, 1), time_weight / rate**2 if aged else 1 / rate)
        self._couplings: dict[tuple[int, ...], NDArray[np.inexact]] = {}

    def _clock_matrices(self, clock: int, kept_next: tuple[int, ...]) -> NDArray[np.float64]:
        """Return for each node what the sojourn does to the axis of a running clock.

        If the block `_is_one_matrix`, the shift stays the sparse matrix that `_ClockAxis.shift` gives.
        """
        if clock == self._ending and self._has_known_length:
            return np.ones((1, 1, 1))
        axis, times = self._transport.axes[clock], self._times
        is_new = clock not in self._kept
        is_dense_shift = False
        if clock == self._ending:
            action = "ending_rate"
        elif clock in kept_next:
            action = "shift"
            is_dense_shift = not is_new and not self._is_one_matrix(kept_next)
        else:
            action = "survival"
        key = axis, action, is_new, is_dense_shift, times.tobytes()
        if key not in self._transport.matrices:
            made = getattr(axis, action)(times, is_new)
            self._transport.matrices[key] = made.toarray().reshape(-1, axis.size, axis.size) if is_dense_shift else made
        matrices: NDArray[np.float64] = self._transport.matrices[key]
        is_due = is_new and isinstance(axis.law, _FixedTimeLaw) and axis.law.mean == times[0]
        if is_due and self._has_known_length and self._ending is not None:
            # Of two clocks that end together, the first by number goes first.
            survival = 1.0 if clock > self._ending else 0.0
            return matrices * survival if clock in kept_next else np.full((1, 1, 1), survival)
        return matrices

    def _densities(self, flow: NDArray[_FlowScalar], kept_next: tuple[int, ...]) -> NDArray[_FlowScalar]:
        """Return a flow with an axis for the nodes, the entries, and each clock that runs or is paused.

        Paused clocks that are not kept are integrated out.
        """
        sojourn, axes = self._sojourn, self._transport.axes
        clocks = sorted(sojourn.running + sojourn.paused)
        values = flow.reshape(1, len(self._rows), *(axes[clock].size if clock in self._kept else 1 for clock in clocks))
        for dimension, clock in enumerate(clocks, 2):
            if clock in sojourn.paused and clock not in kept_next:
                cell_masses = values.take(np.arange(0, axes[clock].size, axes[clock].terms), dimension)
                values = cell_masses.sum(dimension, keepdims=True)
        return values

    def _axis_maps(self, kept_next: tuple[int, ...]) -> list[tuple[int, NDArray[np.float64]]]:
        """Return each running clock's dimension in the `_densities` and its matrices, those that shrink most first."""
        if kept_next not in self._axis_maps_by_kept:
            running = self._sojourn.running
            clocks = enumerate(sorted(running + self._sojourn.paused), 2)
            maps = [(dimension, self._clock_matrices(k, kept_next)) for dimension, k in clocks if k in running]
            self._axis_maps_by_kept[kept_next] = sorted(maps, key=lambda pair: pair[1].shape[2] / pair[1].shape[1])
        return self._axis_maps_by_kept[kept_next]

    def _coupling(self, kept_next: tuple[int, ...]) -> NDArray[np.inexact]:
        """Return the weights by node, entry and next entry, with the clocks' matrices that are mere numbers.

        If the block `_is_one_matrix`, return that matrix, from coefficients to coefficients.
        """
        if kept_next not in self._couplings:
            exit_weights, _ = self._exits[kept_next]
            coupling = self._occupancy @ exit_weights
            for clock in self._sojourn.running:
                matrices = self._clock_matrices(clock, kept_next)
                if matrices.shape[1:] == (1, 1):
                    coupling = coupling * matrices
            if self._is_one_matrix(kept_next):
                (clock,) = kept_next
                nodes, sources, targets = coupling.shape
                size = self._transport.axes[clock].size
                coupling = _times_real_matrix(coupling.reshape(nodes, -1).T, self._clock_matrices(clock, kept_next))
                coupling = coupling.reshape(sources, targets, size, size).swapaxes(1, 2).reshape(sources * size, -1)
            self._couplings[kept_next] = coupling
        return self._couplings[kept_next]

    def rewards(self, flow: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """Return this block's part of `_TransportOperator.rewards`, from its part of a flow."""
        values = self._densities(flow, ())
        for dimension, matrices in self._axis_maps(()):
            values = _apply_along_axis(values, dimension, matrices)
        by_state: NDArray[np.inexact] = (values.reshape(len(values), -1, 1) * self._occupancy).sum(0)
        return by_state @ self._rewards

    def add_next_flow(self, flow: NDArray[np.inexact], total: NDArray[np.inexact]) -> None:
        """Add to a `total` the flow at the next event that comes of this block's part of a flow."""
        for kept_next, (_, indices) in self._exits.items():
            coupling = self._coupling(kept_next)
            if self._is_one_matrix(kept_next):
                total[indices] += (flow @ coupling).reshape(indices.shape)
                continue
            # The axes that vanish go first, so that the coupling meets as few numbers as can be.
            values = self._densities(flow, kept_next)
            remaining = []
            for dimension, matrices in self._axis_maps(kept_next):
                if matrices.shape[2] > 1:
                    remaining.append((dimension, matrices))
                elif matrices.shape[1] > 1:
                    values = _apply_along_axis(values, dimension, matrices)
            coupled = coupling.swapaxes(1, 2) @ values.reshape(*values.shape[:2], -1)
            values = coupled.reshape(len(coupling), -1, *values.shape[2:])
            for dimension, matrices in remaining[:-1]:
                values = _apply_along_axis(values, dimension, matrices)
            values = _apply_along_axis(values, *remaining[-1], sums_nodes=True) if remaining else values.sum(0)
            total[indices] += values.reshape(indices.shape)


def _apply_along_axis(
    values: NDArray[_FlowScalar], dimension: int, matrices: NDArray[np.float64], sums_nodes: bool = False
) -> NDArray[_FlowScalar]:
    """Apply each node's matrix along one dimension of some densities and, if asked, add up the nodes."""
    values = values.swapaxes(dimension, -1)
    other_sizes = values.shape[1:-1]
    nodes, size_before, size_after = matrices.shape
    values = values.reshape(len(values), -1, size_before)
    if sums_nodes:
        side_by_side = values.swapaxes(0, 1).reshape(-1, nodes * size_before)
        product = _times_real_matrix(side_by_side, matrices.reshape(-1, size_after))
    elif len(values) == 1 and size_after == 1:
        product = _times_real_matrix(values[0], matrices[:, :, 0].T).T
    else:
        product = _times_real_matrix(values, matrices)
    return product.reshape(-1, *other_sizes, size_after).swapaxes(dimension, -1)
