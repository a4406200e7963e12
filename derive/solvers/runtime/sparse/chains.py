"""A large model's renewal equations as arrays, and the operation `renew`, which solves them at given values.

The results are long-run averages, first-passage moments, values at a time or Laplace transforms, or their derivatives.
"""

import base64
import io
import warnings
import zlib
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse as _sparse

from derive.solvers.runtime.broadcasting import _NodeValue
from derive.solvers.runtime.constants import _PointWarning
from derive.solvers.runtime.effort import _OutOfReachError, _reporting_progress, _with_progress
from derive.solvers.runtime.panels import _IMAGINARY_STEP, _DeferredWeights
from derive.solvers.runtime.sparse.frontal import _TIME, _NumericFactorisation, _SymbolicFactorisation
from derive.solvers.runtime.sparse.grouping import _positions_by_label, _sorted_distinct
from derive.solvers.runtime.sparse.long_run import _TINY_DISCOUNT, _ClosedClasses, _long_run_averages, _passage_moments
from derive.solvers.runtime.sparse.ordering import _NestedDissection
from derive.solvers.runtime.sparse.regions import _AGED, _INNER_TRANSITION, _Region
from derive.solvers.runtime.sparse.transient import _TransientChain


class _Chain:
    """The structure of one system of renewal equations, which is worked out once and then solved at any values.

    `entries` has four rows: each entry's source, its target, the number of its weight, and its channel. State 0 is the
    start, and targets beyond the states are the `columns`. A state's entry in `groups` is -1 if no clock runs there, or
    else a number in `forms`. A form is the layout of some clocks' law, and then their name. If `passage`, the
    process ends when it reaches a goal.

    Only the regeneration states get a row in the equations. They are `size` in number, and a row is `width` long. The
    *key* of an entry of the equations is row * width + column.
    """

    def __init__(
        self,
        entries: NDArray[np.integer],
        groups: NDArray[np.intp],
        columns: int,
        forms: Sequence[tuple[int, int, int, bool, str]],
        passage: bool,
        dissect: _NestedDissection = None,
    ) -> None:
        self.entries = entries
        self.groups = groups
        self.columns = columns
        self.forms = forms
        self.passage = passage
        self._dissect = dissect
        sources, targets, weights, channels = np.asarray(entries, np.int64)
        # The columns are numbered on after the regeneration states.
        has_place = np.zeros(len(groups) + columns, bool)
        has_place[np.r_[0, targets[channels != _INNER_TRANSITION], len(groups) + np.arange(columns)]] = True
        places = np.where(has_place, np.cumsum(has_place) - 1, -1)
        self.width = int(places[-1]) + 1
        self.size = self.width - columns
        self.weight_count = int(weights.max(initial=-1)) + 1

        # For the states without clocks: the keys, and a matrix from the weights to their values. Plain, and then aged.
        self._linear_parts: list[tuple[NDArray[np.intp], _sparse.csr_array]] = []
        for channel in (0, _AGED):
            chosen = (groups[sources] < 0) & (channels == channel)
            all_keys = places[sources[chosen]] * self.width + places[targets[chosen]]
            keys = _sorted_distinct(all_keys)
            ones = np.ones(len(all_keys)), (np.searchsorted(keys, all_keys), weights[chosen])
            self._linear_parts.append((keys, _sparse.csr_array(ones, shape=(len(keys), self.weight_count))))

        self._regions: list[_Region] = []
        in_region = np.zeros(len(has_place), int)
        states_by_group = _positions_by_label(groups + 1, len(forms) + 1)[1:]
        entries_by_group = _positions_by_label(groups[sources] + 1, len(forms) + 1)[1:]
        for form, states, chosen in zip(forms, states_by_group, entries_by_group, strict=True):
            in_region[states] = np.arange(len(states))
            ends = np.where(channels[chosen] == _INNER_TRANSITION, in_region[targets[chosen]], places[targets[chosen]])
            region_entries = in_region[sources[chosen]], ends, weights[chosen], channels[chosen]
            self._regions.append(
                _Region(places[states], region_entries, self.size + _TIME, self.width, form[:4], form[4])
            )

        self._symbolic: _SymbolicFactorisation | None = None
        # The last inputs and results of `_limits_at_points`, for each kind of question.
        self.last_limits: dict[tuple[bool, bool], tuple[object, NDArray[np.inexact]]] = {}
        # The last inputs of `_transformed_regions`, and its results.
        self._last_transformed: (
            tuple[
                object,
                NDArray[np.intp],
                NDArray[np.intp],
                list[Callable[[NDArray[np.complex128]], NDArray[np.complex128]]],
            ]
            | None
        ) = None

    def _symbolic_for(self, keys: NDArray[np.intp]) -> _SymbolicFactorisation:
        """Return a plan of elimination with room for these keys. It is made anew only if underflow had hidden some."""
        plan = self._symbolic
        if plan is not None:
            if plan.keys is keys or np.isin(keys, plan.keys, assume_unique=True).all():
                return plan
            keys = _sorted_distinct(np.r_[plan.keys, keys])
        self._symbolic = _SymbolicFactorisation(self.size, self.columns, keys, self._dissect)
        return self._symbolic

    def _factorise(
        self,
        keys: NDArray[np.intp],
        values: NDArray[np.inexact],
        discount: ArrayLike,
        keep: bool = False,
        watched: NDArray[np.bool_] | None = None,
    ) -> _NumericFactorisation:
        plan = self._symbolic_for(keys)
        if len(plan.keys) > len(keys):
            padded = np.zeros((len(values), len(plan.keys)), values.dtype)
            padded[:, np.searchsorted(plan.keys, keys)] = values
            values = padded
        return _NumericFactorisation(plan, values, discount, keep, watched)

    def _matrix(self, keys: NDArray[np.intp], values: NDArray[np.inexact]) -> _sparse.csr_array:
        return _sparse.csr_array((values, np.divmod(keys, self.width)), shape=(self.size, self.width))

    def _rows(
        self, weights: NDArray[np.inexact], laws: Sequence[_DeferredWeights], aged: bool
    ) -> list[tuple[NDArray[np.intp], NDArray[np.inexact]]]:
        """Return the keys of the equations' entries and their values at each point and, if `aged`, the aged ones too.

        A chain with clocks takes only one point at a time.
        """
        linear_parts = self._linear_parts if aged else self._linear_parts[:1]
        rows = [(keys, (to_values @ weights.T).T) for keys, to_values in linear_parts]
        sizes = [region.size for region in self._regions]
        for region, law in _with_progress(list(zip(self._regions, laws, strict=True)), sizes):
            for k, (new_keys, new_values) in enumerate(region.rows(weights[0], law, aged)):
                keys = np.r_[rows[k][0], new_keys]
                order = np.argsort(keys, kind="stable")
                rows[k] = keys[order], np.r_[rows[k][1][0], new_values][None, order]
        return rows

    def limits(
        self, weights: NDArray[np.inexact], laws: Sequence[_DeferredWeights], with_variance: bool
    ) -> NDArray[np.inexact]:
        """Return the columns per unit time or, for a passage, its probability, its mean and perhaps its variance.

        `weights` has a row for each point, and the same weights must be 0 in all rows. Where a derivative would open a
        closed class, all results are NaN.
        """
        # Progress has two phases: making the rows, which counts only with clocks, and eliminating them.
        phases = _with_progress(range(2), [1 if laws else 0, 1])
        next(phases)
        (keys, values), *aged_rows = self._rows(weights, laws, with_variance)
        next(phases)
        sources, targets = keys // self.width, keys % self.width
        is_nonzero = (values != 0).any(0)
        has_real_part = (values.real != 0).any(0)
        classes = _ClosedClasses(self.size, sources, targets, is_nonzero, is_nonzero)
        if (is_nonzero != has_real_part).any():
            without_derivatives = _ClosedClasses(self.size, sources, targets, has_real_part, is_nonzero)
            if without_derivatives.count != classes.count:
                return np.full((len(weights), self.output_count(with_variance)), np.nan * (1 + 1j))
        has_one_outcome = classes.count == (0 if self.passage else 1)
        watched = classes.is_reached if has_one_outcome else None
        values = classes.without_transient_rewards(values, self.passage)
        factors = self._factorise(keys, values, _TINY_DISCOUNT, with_variance and not classes.count, watched)
        next(phases, None)
        if not self.passage:
            return _long_run_averages(factors)
        matrices = []
        if with_variance:
            ((aged_keys, aged_values),) = aged_rows
            matrices = [self._matrix(keys, values[0]), self._matrix(aged_keys, aged_values[0])]
        return _passage_moments(factors, bool(classes.count), matrices)

    def output_count(self, with_variance: bool) -> int:
        """Return how many results `limits` has at each point."""
        if not self.passage:
            return self.columns
        return 3 if with_variance else 2

    def _transformed_regions(
        self, weights: NDArray[np.inexact], laws: Sequence[_DeferredWeights], horizon: float
    ) -> tuple[NDArray[np.intp], NDArray[np.intp], list[Callable[[NDArray[np.complex128]], NDArray[np.complex128]]]]:
        """Return all keys in rising order, the order that sorts them, and each region's transforms as a function of s.

        The last result is kept, since one inversion asks for it many times.
        """
        under_clocks = np.unique(self.entries[2][self.groups[self.entries[0]] >= 0])
        inputs = (weights[under_clocks].tobytes(), horizon, *laws)
        if self._last_transformed is None or self._last_transformed[0] != inputs:
            pairs = zip(self._regions, laws, strict=True)
            rows = [region.transformed_rows(weights.real, law, horizon) for region, law in pairs]
            keys = np.concatenate([self._linear_parts[0][0], *(region_keys for region_keys, _ in rows)])
            self._last_transformed = inputs, np.sort(keys), np.argsort(keys), [function for _, function in rows]
        return self._last_transformed[1:]

    def transforms(
        self, weights: NDArray[np.inexact], laws: Sequence[_DeferredWeights], horizon: float, s: NDArray[np.complex128]
    ) -> NDArray[np.inexact]:
        """Return the columns' Laplace transforms. Weights have a row for each s, but are constant under clocks."""
        keys, order, functions = self._transformed_regions(weights[0], laws, horizon)
        _, to_values = self._linear_parts[0]
        results = []
        for batch in _even_batches(np.arange(len(s)), self._symbolic_for(keys).points_at_once()):
            values = np.hstack([(to_values @ weights[batch].T).T + 0j, *(function(s[batch]) for function in functions)])
            results.append(self._factorise(keys, values[:, order], s[batch]).totals)
        return np.concatenate(results)

    def in_time(self, weights: NDArray[np.float64], times: NDArray[np.float64], averaged: bool) -> NDArray[np.float64]:
        """Return the expected columns of a Markov chain at these times, or their averages until then."""
        ((keys, values),) = self._rows(weights[None], (), aged=False)

        def factorise(rate: float) -> _NumericFactorisation:
            return self._factorise(keys, values, rate, keep=True)

        chain = _TransientChain(self._matrix(keys, values[0]), averaged)
        return chain.at(times, factorise, lambda: self._symbolic_for(keys))

    def points_at_once(self) -> int:
        return 1 if self._regions else self._symbolic_for(self._linear_parts[0][0]).points_at_once()


def _even_batches(items: NDArray[np.intp], most: int) -> list[NDArray[np.intp]]:
    """Split an array into the fewest batches of at most this length."""
    return np.array_split(items, (len(items) + most - 1) // most)


def _operand_table(operands: Sequence[_NodeValue], shape: tuple[int, ...]) -> NDArray[_NodeValue]:
    """Return a table with a row for each point of a broadcast shape, and a column for each operand."""
    columns = [np.broadcast_to(x, shape).reshape(-1) for x in operands] if shape else operands
    return np.array(columns).reshape(len(operands), int(np.prod(shape))).T


def _renew(chain: _Chain, mode: str, has_derivatives: bool, operands: Sequence[_NodeValue]) -> NDArray[np.inexact]:
    """Solve a chain at each point of the operands, and return the results along the first axis.

    The operands are the weights, the laws, and then what the mode needs:
    "limits": nothing. See `_Chain.limits`. "variance" is the same, with a passage's variance.
    "at" or "average": the time.
    "transform": a horizon, and s.
    If `has_derivatives`, the derivatives of all these operands follow, and the results are derivatives too.
    """
    shape = np.broadcast_shapes(*{np.shape(x) for x in operands})
    count = len(operands) // 2 if has_derivatives else len(operands)
    of_weights = slice(chain.weight_count)
    of_laws = slice(chain.weight_count, chain.weight_count + len(chain.forms))
    weights = _operand_table(operands[of_weights], shape)
    laws = _operand_table(operands[of_laws], shape)
    arguments = _operand_table(operands[of_laws.stop : count], shape)
    if has_derivatives:
        derivatives = operands[count:]
        weights = weights + _IMAGINARY_STEP * 1j * _operand_table(derivatives[of_weights], shape)
        for index, derivative in np.ndenumerate(_operand_table(derivatives[of_laws], shape).astype(np.object_)):
            if isinstance(derivative, _DeferredWeights):
                law: _DeferredWeights = laws.item(index)
                laws[index] = law.with_derivative(derivative)
    results: NDArray[np.inexact]
    if not len(weights):
        results = np.empty((0, max(chain.columns, chain.output_count(with_variance=True))))
    elif mode == "transform":
        # An inversion takes an unknown number of solves, so the progress of one says nothing.
        with _reporting_progress(None):
            results = chain.transforms(weights, laws[0], arguments[0, 0].real, arguments[:, 1])
    elif mode in ("at", "average"):
        results = np.full((len(weights), chain.columns), np.nan)
        for points in _with_progress(_equal_rows(weights, np.isfinite(weights).all(1))):
            results[points] = chain.in_time(weights[points[0]], arguments[points, 0], mode == "average")
    else:
        results = _limits_at_points(chain, weights, laws, mode == "variance", is_single=not shape)
    if has_derivatives:
        results = np.where(np.isfinite(results), results.imag / _IMAGINARY_STEP, np.nan)
    return results.T.reshape(results.shape[1], *shape)


def _equal_rows(rows: NDArray[np.generic], is_wanted: ArrayLike) -> list[NDArray[np.intp]]:
    """Return the positions of the wanted rows, in groups of equal rows."""
    groups: dict[bytes, list[np.intp]] = {}
    for position in np.flatnonzero(is_wanted):
        groups.setdefault(rows[position].tobytes(), []).append(position)
    return [np.array(positions) for positions in groups.values()]


def _limits_at_points(
    chain: _Chain, weights: NDArray[np.inexact], laws: NDArray[np.object_], with_variance: bool, is_single: bool
) -> NDArray[np.inexact]:
    """Return `chain.limits` at any points. Where floats fail, a single point is refused, and one of many is NaN.

    The last answer is kept, since a search over a cost asks for it again and again.
    """
    is_derivative = np.iscomplexobj(weights)
    question = with_variance, is_derivative
    inputs = weights.tobytes(), [law.key for law in laws.ravel()]
    last = chain.last_limits.get(question)
    if last is not None and last[0] == inputs:
        return last[1].copy()
    results = np.full((len(weights), chain.output_count(with_variance)), np.nan, weights.dtype)
    has_finite_laws = [all(np.isfinite(law.operands).all() for law in row) for row in laws]
    is_valid = np.isfinite(weights).all(1) & has_finite_laws
    # Points are solved together if the same weights are 0 at each.
    batches = []
    for points in _equal_rows(np.hstack([weights.real != 0, weights != 0]), is_valid):
        batches += _even_batches(points, 1 if with_variance or len(points) == 1 else chain.points_at_once())
    for batch in _with_progress(batches):
        limits = chain.limits(weights[batch], laws[batch[0]].tolist(), with_variance)
        results[batch] = limits if is_derivative else limits.real
    if np.isnan(results[is_valid]).any() and not is_derivative:
        cause = "some of its states are left only after a time of over 1e237 or so, too long for floating point"
        if is_single:
            raise _OutOfReachError(cause)
        warnings.warn(f"a value is missing: {cause}", _PointWarning, stacklevel=2)
    elif not (is_derivative and laws.size):  # A law's key does not cover its derivative.
        chain.last_limits[question] = inputs, results.copy()
    return results


def _unpacked(text: str, columns: int, forms: Sequence[tuple[int, int, int, bool, str]], passage: bool) -> _Chain:
    """Return a chain from its arrays as compressed text, which is how a generated module holds them."""
    data = io.BytesIO(zlib.decompress(base64.b85decode(text.replace("\n", ""))))
    entries = np.cumsum(np.load(data), 1)
    groups = np.load(data)
    return _Chain(entries, groups, columns, forms, passage)
