"""Multifrontal GTH elimination of sparse renewal equations: each pivot is a sum of exits, so nothing is subtracted.

A row has entries for the other states, and then its columns: the probability of ending, the time, and other rewards.
The symbolic factorisation works out once where each entry goes. The numeric one then runs at any values. Small fronts
of one size are stacked, and so are the points of a sweep, so that NumPy does the loops.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from derive.solvers.runtime.effort import _check_limits, _with_progress
from derive.solvers.runtime.sparse.grouping import _positions_by_label, _sorted_distinct
from derive.solvers.runtime.sparse.ordering import _AssemblyTree, _best_assembly_tree, _NestedDissection

_ENDED = 0  # The column of the probability that a passage ends.
_TIME = 1  # The column of the mean time.
_TRANSIENT_TIME = 2  # The column of the time again, but only for transient states: those outside all closed classes.
_PIVOT_RATIO = 1.5  # Fronts share a stack if their numbers of pivots are within this ratio,
_BORDER_RATIO = 1.3  # and their borders within this one.
_STACK_ENTRIES = 2**18  # A stack holds about this many entries, and so stays in the cache.
_SMALL_BLOCK = 16  # Up to this size, a block is inverted pivot by pivot.
_ENTRIES_OF_POINTS = 2**22  # The entries of all the points that are eliminated at once.
# A state is metastable if discounting takes more than this probability before the process leaves the state's front.
_METASTABLE = 1e-13


class _FrontStack:
    """Fronts of one size that do not depend on each other. The position of a front in the stack is its *slot*.

    `pivots` and `border` have the places of each front's states, padded with the place after the last state. A front's
    dense block has a row for each of these states, and a column for each and then for each of the equations' columns.
    """

    def __init__(self, pivots: NDArray[np.intp], border: NDArray[np.intp], columns: int, work: float) -> None:
        self.pivots = pivots
        self.border = border
        self.work = work
        height = pivots.shape[1] + border.shape[1]
        self.shape = len(pivots), height, height + columns
        # The numbers of the equations' entries that belong here, and their flat indices in the blocks.
        self.entries: NDArray[np.intp] = np.empty(0, int)
        self.entry_indices: NDArray[np.intp] = np.empty(0, int)
        # The flat indices that are set to 1, so that each row of padding has an exit.
        self.padding_indices: NDArray[np.intp] = np.empty(0, int)
        # For each earlier stack with children of these fronts: its number, the children's slots, the flat indices at
        # which the rows of their updates start here, and the columns to which their columns are added.
        self.children: list[tuple[int, NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]] = []
        # The number of the last stack that needs the updates from this one.
        self.last_use = -1


class _FrontLayout:
    """The states of the fronts of one stack, and their positions in the blocks.

    Each front has `counts` pivots, from the place in `firsts` on. Its border is the later states among those that are
    `mentioned` with its slot, in pairs of arrays of slots and places.
    """

    def __init__(
        self,
        size: int,
        firsts: NDArray[np.intp],
        counts: NDArray[np.intp],
        mentioned: Sequence[tuple[NDArray[np.intp], NDArray[np.intp]]],
    ) -> None:
        self._size = size
        self._firsts = firsts
        self._ends = firsts + counts
        steps = np.arange(counts.max())
        self.pivots = np.where(steps < counts[:, None], firsts[:, None] + steps, size)
        keys = [(slots * size + places)[(places >= self._ends[slots]) & (places < size)] for slots, places in mentioned]
        self._border_keys = _sorted_distinct(np.concatenate(keys))
        slots, places = np.divmod(self._border_keys, size)
        self._border_starts = np.searchsorted(slots, np.arange(len(firsts)))
        ranks = np.arange(len(slots)) - self._border_starts[slots]
        self.border = np.full((len(firsts), ranks.max(initial=-1) + 1), size)
        self.border[slots, ranks] = places

    def position(self, slots: NDArray[np.intp], places: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return where some states stand in the blocks of these slots. A place from `size` on is a column."""
        rank = np.searchsorted(self._border_keys, slots * self._size + places) - self._border_starts[slots]
        after_pivots = np.where(places < self._size, rank, self.border.shape[1] + places - self._size)
        return np.where(places < self._ends[slots], places - self._firsts[slots], self.pivots.shape[1] + after_pivots)


class _SymbolicFactorisation:
    """The plan of an elimination: the order of the states, the `stacks` of fronts, and where each entry goes.

    `keys` are the entries that may be other than 0, as row * (size + columns) + column. A plan whose work or memory
    would be over the limits is refused.
    """

    def __init__(self, size: int, columns: int, keys: NDArray[np.intp], dissect: _NestedDissection) -> None:
        self.size = size
        self.columns = columns
        self.keys = keys
        sources, targets = np.divmod(keys, size + columns)
        is_transition = (targets < size) & (targets != sources)
        tree = _best_assembly_tree(size, sources[is_transition], targets[is_transition], dissect)
        self.places = tree.places
        self.work: float = tree.work.sum()
        widths = tree.pivots + tree.borders
        self.factor_bytes: float = 8.0 * (tree.pivots * (widths + tree.borders)).sum()
        groups = _group_fronts(tree, columns)
        self.peak_entries = _peak_entries(tree, groups, columns)
        self.task = f"eliminating its {size:,} states, in dense blocks of up to {widths.max():,},"
        _check_limits(self.task, self.work, 8.0 * self.peak_entries)
        self.stacks: list[_FrontStack] = []
        target_places = np.r_[self.places, size + np.arange(columns)][targets]
        self._build_stacks(tree, groups, self.places[sources], target_places)

    def _build_stacks(
        self, tree: _AssemblyTree, groups: Sequence[NDArray[np.intp]], rows: NDArray[np.intp], columns: NDArray[np.intp]
    ) -> None:
        """Make a stack of each group of fronts. `rows` and `columns` are the places of the equations' entries."""
        front_count = len(tree.pivots)
        firsts = np.cumsum(tree.pivots) - tree.pivots
        stack_of = np.empty(front_count, int)
        slot_of = np.empty(front_count, int)
        for number, group in enumerate(groups):
            stack_of[group] = number
            slot_of[group] = np.arange(len(group))
        # An entry belongs to the front of its earlier state. Self-loops are left out.
        owners = np.repeat(np.arange(front_count), tree.pivots)[np.minimum(rows, columns)]
        entries_by_stack = _positions_by_label(np.where(rows == columns, len(groups), stack_of[owners]), len(groups))
        children_by_stack = _positions_by_label(stack_of[tree.parents[:-1]], len(groups))
        for group, entries, children in zip(groups, entries_by_stack, children_by_stack, strict=True):
            slots = slot_of[owners[entries]]
            sources = [(k, children[stack_of[children] == k]) for k in np.unique(stack_of[children])]
            child_borders = [
                (slot_of[tree.parents[fronts]][:, None], self.stacks[k].border[slot_of[fronts]])
                for k, fronts in sources
            ]
            mentioned = [(slots, np.maximum(rows[entries], columns[entries])), *child_borders]
            layout = _FrontLayout(self.size, firsts[group], tree.pivots[group], mentioned)
            stack = _FrontStack(layout.pivots, layout.border, self.columns, tree.work[group].sum())
            _, height, width = stack.shape
            stack.entries = entries
            stack.entry_indices = (slots * height + layout.position(slots, rows[entries])) * width
            stack.entry_indices += layout.position(slots, columns[entries])
            padded_slots, padded_rows = np.nonzero(layout.pivots == self.size)
            stack.padding_indices = (padded_slots * height + padded_rows) * width + height + _ENDED
            for (k, fronts), (parent_slots, border) in zip(sources, child_borders, strict=True):
                positions = np.where(border < self.size, layout.position(parent_slots, border), 0)
                reward_positions = np.broadcast_to(np.arange(height, width), (len(fronts), self.columns))
                row_starts = (parent_slots * height + positions) * width
                stack.children.append((k, slot_of[fronts], row_starts, np.hstack([positions, reward_positions])))
                self.stacks[k].last_use = len(self.stacks)
            self.stacks.append(stack)

    def points_at_once(self) -> int:
        return max(1, int(_ENTRIES_OF_POINTS // (self.peak_entries + len(self.keys))))


def _group_fronts(tree: _AssemblyTree, columns: int) -> list[NDArray[np.intp]]:
    """Return the fronts of each stack: fronts of one height in the tree, and of about one size."""
    heights = [0] * len(tree.parents)
    for front, parent in enumerate(tree.parents[:-1].tolist()):
        heights[parent] = max(heights[parent], heights[front] + 1)
    border_classes = np.ceil(np.log(tree.borders + _SMALL_BLOCK) / np.log(_BORDER_RATIO))
    pivot_classes = np.ceil(np.log(tree.pivots) / np.log(_PIVOT_RATIO))
    classes = np.array([border_classes, pivot_classes, heights])
    order = np.lexsort(classes)
    groups = []
    for alike in np.split(order, 1 + np.flatnonzero(np.diff(classes[:, order]).any(0))):
        width = tree.pivots[alike].max() + tree.borders[alike].max() + columns
        groups += np.array_split(alike, min(len(alike), 1 + len(alike) * int(width) ** 2 // _STACK_ENTRIES))
    return groups


def _peak_entries(tree: _AssemblyTree, groups: Sequence[NDArray[np.intp]], columns: int) -> float:
    """Return the most entries in memory at one time: of updates that wait for a parent, and of the current stack."""
    stack_of = np.empty(len(tree.parents), int)
    for number, group in enumerate(groups):
        stack_of[group] = number
    update_entries = (tree.borders + float(columns)) ** 2
    block_entries = (tree.pivots + tree.borders + float(columns)) ** 2
    made = np.bincount(stack_of, update_entries)
    used = np.bincount(stack_of[tree.parents], update_entries, len(groups))
    return float((np.cumsum(made - used) + 3 * np.bincount(stack_of, block_entries)).max())


def _inverse(weights: NDArray[np.inexact], exits: NDArray[np.inexact]) -> NDArray[np.inexact]:
    """Return the expected visits (the fundamental matrix) of each block in a stack, by GTH elimination.

    `weights` has the transitions within each block, and `exits` the weight of leaving it. Self-loops are ignored.
    """
    size = weights.shape[-1]
    if size <= _SMALL_BLOCK:
        # Gauss-Jordan elimination on [weights, exits, identity], with the blocks along the last axis.
        table = np.zeros((size, 2 * size + 1, len(weights)), weights.dtype)
        table[:, :size] = weights.transpose(1, 2, 0)
        table[:, size] = exits.T
        table[range(size), range(size + 1, 2 * size + 1)] = 1
        for k in range(size):
            rest = table[:, k + 1 : size + k + 2]
            row = rest[k] / np.add.reduce(rest[k, : size - k])
            rest += table[:, k, None] * row
            rest[k] = row
        return np.ascontiguousarray(table[:, size + 1 :].transpose(2, 0, 1))
    # Invert the first half, and then its Schur complement.
    half = size // 2
    first = _inverse(weights[:, :half, :half], exits[:, :half] + weights[:, :half, half:].sum(2))
    onward = first @ weights[:, :half, half:]
    back = weights[:, half:, :half] @ first
    later_exits = exits[:, half:] + (back @ exits[:, :half, None])[:, :, 0]
    second = _inverse(weights[:, half:, half:] + weights[:, half:, :half] @ onward, later_exits)
    crossing = onward @ second
    visits = np.empty(weights.shape, weights.dtype)
    visits[:, :half, :half] = first + crossing @ back
    visits[:, :half, half:] = crossing
    visits[:, half:, :half] = second @ back
    visits[:, half:, half:] = second
    return visits


class _NumericFactorisation:
    """The equations, eliminated at some points. `values` has a row for each point, with an entry for each key.

    The process is discounted at the rate `discount`: the Laplace variable, or next to nothing. `totals` has, for each
    point, the expected total of each column from state 0. `metastable` has such totals, until their front is left, for
    the other `watched` states that are metastable, as pairs of the points and the totals. With `keep`, the factors of
    a single point are kept for `visits`.
    """

    def __init__(
        self,
        symbolic: _SymbolicFactorisation,
        values: NDArray[np.inexact],
        discount: ArrayLike,
        keep: bool = False,
        watched: NDArray[np.bool_] | None = None,
    ) -> None:
        if keep:
            memory = values.itemsize * (symbolic.peak_entries + symbolic.factor_bytes / 8)
            _check_limits(symbolic.task, symbolic.work, memory)
        self._symbolic = symbolic
        self._factors: list[tuple[NDArray[np.inexact], NDArray[np.inexact], NDArray[np.inexact]]] = []
        self.metastable: list[tuple[NDArray[np.intp], NDArray[np.float64]]] = []
        points = len(values)
        is_watched = np.zeros(symbolic.size + 1, bool)
        if watched is not None:
            is_watched[symbolic.places[1:]] = watched[1:]
        updates: dict[int, NDArray[np.inexact]] = {}
        for number, stack in enumerate(_with_progress(symbolic.stacks, [stack.work for stack in symbolic.stacks])):
            block = _assemble_fronts(stack, values, updates)
            for child, *_ in stack.children:
                if symbolic.stacks[child].last_use == number:
                    del updates[child]
            fronts, pivots = stack.pivots.shape
            border = stack.border.shape[1]
            rates = np.repeat(np.broadcast_to(discount, points), fronts)[:, None]
            # What leaves the pivots: the transitions to the border, and then the columns.
            leaving = block[:, :pivots, pivots:]
            exits = leaving[:, :, : border + _TIME].sum(2) + rates * leaving[:, :, border + _TIME]
            visits = _inverse(block[:, :pivots, :pivots], exits)
            onward = visits @ leaving
            update = block[:, pivots:, :pivots] @ onward
            update += block[:, pivots:, pivots:]
            updates[number] = update.reshape(points, fronts, *update.shape[1:])
            if keep:
                self._factors.append((visits, onward[:, :, :border], block[:, pivots:, :pivots].copy()))
            if watched is not None:
                is_metastable = (rates * onward[:, :, border + _TIME]).real > _METASTABLE
                if is_metastable.any():
                    blocks, rows = np.nonzero(is_metastable & np.tile(is_watched[stack.pivots], (points, 1)))
                    self.metastable.append((blocks // fronts, onward[blocks, rows, border:].real))
        self.totals: NDArray[np.inexact] = onward[:, -1]

    def visits(self, start: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """Return the expected discounted visits to each state, if the process starts in the states in these amounts."""
        symbolic = self._symbolic
        steps = list(zip(symbolic.stacks, self._factors, strict=True))
        amounts = np.zeros(symbolic.size + 1, np.result_type(start, self.totals))
        amounts[symbolic.places] = start
        for stack, (_, onward, _) in steps:
            np.add.at(amounts, stack.border.ravel(), (amounts[stack.pivots][:, None] @ onward).ravel())
        for stack, (visits, _, back) in reversed(steps):
            entering = amounts[stack.pivots][:, None] + amounts[stack.border][:, None] @ back
            amounts[stack.pivots] = (entering @ visits)[:, 0]
        return amounts[symbolic.places]


def _assemble_fronts(
    stack: _FrontStack, values: NDArray[np.inexact], updates: Mapping[int, NDArray[np.inexact]]
) -> NDArray[np.inexact]:
    """Return the blocks of a stack at each point: the equations' own entries, plus the updates from earlier stacks."""
    points = len(values)
    block = np.zeros((points, np.prod(stack.shape)), values.dtype)
    block[:, stack.entry_indices] = values[:, stack.entries]
    block[:, stack.padding_indices] = 1
    offsets = block.shape[1] * np.arange(points)[:, None, None]
    for child, slots, row_starts, columns in stack.children:
        update = updates[child] if len(slots) == updates[child].shape[1] else updates[child][:, slots]
        step = max(1, _STACK_ENTRIES // (4 * points * columns.size))
        for row in range(0, row_starts.shape[1], step):
            indices = (offsets + row_starts[:, row : row + step])[..., None] + columns[:, None]
            np.add.at(block.reshape(-1), indices.reshape(-1), update[:, :, row : row + step].reshape(-1))
    return block.reshape(-1, *stack.shape[1:])
