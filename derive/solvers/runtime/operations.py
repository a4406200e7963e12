"""Adaptive quadrature, the matrix exponential and the smaller operations of a compiled graph, on NumPy arrays.

`_integrate` is double-exponential quadrature, and `_propagate` is scaling and squaring. C, MATLAB and ball arithmetic
have their own versions of both. This file also runs a compiled graph in blocks of points, and checks the numbers and
the SciPy distributions that a caller gives to it.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from derive.solvers.runtime.broadcasting import _broadcast_shape, _flat_arguments, _NodeValue, _Subroutine
from derive.solvers.runtime.constants import _FEW_ROUNDINGS, _NO_SPREAD, _TINY, _PointWarning, _Quadrature, _Squaring

_ATOM_PROBES = 0.3, 0.7  # Every quantile of a discrete law is an atom, so any two tell it from a continuous one.
_TAIL_START = 0.999  # Integrals are split at this quantile, so that the bulk of a law lies in a bounded piece.
_NODES_AT_ONCE = 2**13  # This bounds the memory of an integrand.
_ENTRIES_AT_ONCE = 2**18  # This bounds the memory of a stack of matrices.
_RateType = TypeVar("_RateType", bound=np.inexact)


def _in_blocks(routine: _Subroutine, arguments: Sequence[_NodeValue], block: int) -> list[NDArray[np.float64]]:
    """Run a routine on broadcast arguments, a cache-sized block at a time."""
    shape = _broadcast_shape(arguments)
    size = int(np.prod(shape))
    flat = _flat_arguments(arguments, shape)
    results = np.empty((0, size))
    with np.errstate(all="ignore"):
        for start in range(0, max(size, 1), block):
            values = routine(*(x[start : start + block] if np.ndim(x) else x for x in flat))
            if not start:
                results = np.empty((len(values), size))
            for result, value in zip(results, values, strict=True):
                result[start : start + block] = value
    return [result.reshape(shape)[()] for result in results]


def _number(name: str, value: ArrayLike | None) -> NDArray[np.float64]:
    """Check the value given for a parameter, and return it as a float or an array of floats."""
    if value is None:
        raise ValueError(f"{name} has no value in the model, so it must be given")
    number = np.asarray(value, dtype=float)
    if not np.isfinite(number).all():
        raise ValueError(f"{name} must be a finite number")
    return number[()]


class _FrozenAdapter:
    """One of SciPy's newer distributions, with the method names of a frozen distribution."""

    def __init__(self, law: Any) -> None:
        self.pdf = law.pdf
        self.cdf = law.cdf
        self.sf = law.ccdf
        self.ppf = law.icdf
        self.support = law.support


def _law(name: str, law: Any) -> Any:
    """Check the SciPy distribution given for a clock, and return it with the methods of a frozen distribution."""
    if all(hasattr(law, method) for method in ("pdf", "cdf", "ccdf", "icdf", "support")):
        # SciPy's newer distributions give an infinite density at an atom.
        is_discrete = np.all([np.isinf(law.pdf(law.icdf(share))) for share in _ATOM_PROBES])
        law = None if is_discrete else _FrozenAdapter(law)
    has_methods = all(hasattr(law, method) for method in ("pdf", "sf", "cdf", "support", "ppf"))
    if not has_methods or getattr(law, "numargs", False):
        raise ValueError(f"{name} must be given as a continuous SciPy distribution, with its parameters")
    if np.ndim(law.support()[0]) or not law.support()[0] >= 0:
        raise ValueError(f"{name} must be one distribution, of a time that is never negative")
    return law


def _highest(law: Any) -> float:
    """Return where a SciPy distribution ends or, if it is unbounded, where its tail begins."""
    end: float = law.support()[1]
    if not np.isfinite(end):
        end = law.ppf(_TAIL_START)
    return end


def _require(holds: NDArray[np.bool_], message: str) -> None:
    if not holds.all():
        raise ValueError(message)


def _finite(x: NDArray[np.inexact]) -> NDArray[np.inexact]:
    """Return x with 0 in the place of each infinity and NaN."""
    return np.where(np.isfinite(x), x, 0.0)


def _gap(a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a - b, or 0 if that is no more than a few roundings."""
    return np.where(np.abs(a - b) < _FEW_ROUNDINGS * np.abs(a), 0.0, a - b)


def _convolve(a: NDArray[np.inexact], b: NDArray[np.inexact], time: NDArray[np.float64]) -> NDArray[np.inexact]:
    """Return (exp(-a t) - exp(-b t))/(b - a), also where a is near b."""
    swap = np.real(a) > np.real(b)
    slow = np.where(swap, b, a)
    gap = np.where(swap, a - b, b - a)
    spread = gap * time
    return np.exp(-slow * time) * np.where(np.abs(spread) < _NO_SPREAD, time, -np.expm1(-spread) / gap)


def _weighted_samples(
    integrand: _Subroutine, flat: Sequence[_NodeValue], points: NDArray[np.intp], nodes: NDArray[np.float64]
) -> Iterator[NDArray[np.inexact]]:
    """Yield the integrand times dy/du at some points of its flat inputs, in chunks, by node, result and point."""
    inputs = [x[points] if np.ndim(x) else x for x in flat]
    chunk = max(1, _NODES_AT_ONCE // max(1, len(points)))
    for start in range(0, len(nodes), chunk):
        u = nodes[start : start + chunk, None]
        values = [np.broadcast_to(x, (len(u), len(points))) for x in integrand(np.pi * np.sinh(u), *inputs)]
        yield np.stack(values, 1) * (np.pi * np.cosh(u[:, None]))


def _error_scales(mass: NDArray[np.float64], paired: bool) -> NDArray[np.float64]:
    """Return what the error of each integral is relative to, from the integrals of the absolute values."""
    scales = mass + _TINY
    if paired:
        sizes = mass[len(mass) // 2 :]
        scales += np.concatenate([sizes, sizes])
    return scales


def _integrate(
    integrand: _Subroutine, captured: Sequence[_NodeValue], outermost: bool, paired: bool, finest: float = 0
) -> NDArray[np.inexact]:
    """Integrate over the real line with y = π sinh(u), halving the step at each point until its results converge.

    If `paired`, the later half of the results are sizes, by which the errors of the earlier half are measured too.
    If an outermost result does not converge there is a warning, and if it is far off it is NaN.
    """
    shape = _broadcast_shape(captured)
    flat = _flat_arguments(captured, shape)
    active: NDArray[np.intp] = np.arange(int(np.prod(shape)))
    step = _Quadrature.FIRST_STEP
    reach = _Quadrature.REACH
    if not finest:
        finest = _Quadrature.FINEST_STEP if outermost else _Quadrature.FINEST_INNER_STEP

    nodes = np.arange(-reach, reach + step, step)
    first = np.concatenate([*_weighted_samples(integrand, flat, active, nodes)]) * step
    total: NDArray[np.inexact] = first.sum(0)
    mass = np.abs(first).sum(0)
    error = np.abs(first[0]) + np.abs(first[-1])
    is_significant = (np.abs(first) >= _Quadrature.NEGLIGIBLE * mass) & (mass > 0)
    # Where the first nodes saw nothing at all, an outermost integral is refined over the whole range.
    is_unseen = ~mass.any(0) & outermost
    significant = nodes[(is_significant | is_unseen).any((1, 2))]
    low = max(-reach, significant.min(initial=0) - step)
    high = min(reach, significant.max(initial=0) + step)

    while len(active):
        added = added_mass = 0
        for values in _weighted_samples(integrand, flat, active, np.arange(low + step / 2, high, step)):
            added = added + values.sum(0)
            added_mass = added_mass + np.abs(values).sum(0)
        step /= 2
        change = added * step - total[:, active] / 2
        total[:, active] += change
        mass[:, active] = mass[:, active] / 2 + added_mass * step
        if step <= max(_Quadrature.COARSEST_STEP, finest):
            tolerance = _Quadrature.TOLERANCE * _error_scales(mass[:, active], paired)
            done = (np.abs(change) <= tolerance).all(0) | (step <= finest)
            error[:, active[done]] += np.abs(change[:, done])
            active = active[~done]

    if outermost:
        relative_error = error / _error_scales(mass, paired)
        if (relative_error > _Quadrature.WARNING).any():
            message = f"an integral did not settle; its relative error may be {relative_error.max():.0e}"
            warnings.warn(message, _PointWarning, stacklevel=2)
            total = np.where(relative_error > _Quadrature.FAILURE, np.nan, total)
    return total.reshape(len(total), *shape)


def _propagate(
    groups: Sequence[int],
    places: Sequence[tuple[int, int]],
    wanted: Sequence[tuple[int, int]],
    operands: Sequence[_NodeValue],
) -> NDArray[np.inexact]:
    """Return the `wanted` entries of exp(A t).

    The operands are t, the leak of each state, and the entry of A at each of the `places`. See `_exponentials`.
    """
    size = len(groups)
    shape = _broadcast_shape(operands)
    table = np.stack([np.broadcast_to(x, shape).reshape(-1) for x in operands], 1)
    rows, columns = np.reshape(places, (-1, 2)).T.astype(int)
    results = []
    for part in np.array_split(table, 1 + len(table) * size**2 // _ENTRIES_AT_ONCE):
        rates = np.zeros((len(part), size, size), table.dtype)
        rates[:, rows, columns] = part[:, size + 1 :]
        powers = _exponentials(groups, rates, part[:, 1 : size + 1], part[:, 0].real)
        results.append(powers[:, *np.transpose(wanted)])
    return np.concatenate(results).T.reshape(len(wanted), *shape)


def _exponentials(
    groups: ArrayLike, rates: NDArray[_RateType], leaks: NDArray[_RateType], times: NDArray[np.float64]
) -> NDArray[_RateType]:
    """Return exp(A t) at each time, with each entry to full relative accuracy. Each time may have its own A.

    A has the `rates` off its diagonal. Each state belongs to one of the `groups`, and its *leak* is the rate at which
    it loses probability from that group. While squaring, each group is rescaled to conserve probability, which keeps
    rounding errors from doubling at each step.
    """
    same_group = np.equal.outer(groups, groups)
    size = len(same_group)
    identity = np.eye(size)
    exits = leaks + (rates * same_group).sum(-1)
    steps_for_exits = _Squaring.STEPS_PER_EXIT * np.abs(exits).max(-1) * times
    steps = np.maximum(steps_for_exits, _Squaring.STEPS_PER_STATE * size)
    squarings = np.ceil(np.log2(np.nan_to_num(steps, nan=1))).astype(int)
    step = np.ldexp(times, -squarings)[:, None, None]
    scaled = (rates - exits[..., None] * identity) * step
    series = identity
    for order in range(_Squaring.ORDER, 1, -1):
        series = identity + scaled @ series / order
    power: NDArray[_RateType] = identity + scaled @ series
    lost = (series * same_group) @ (leaks[..., None] * step)
    for done in range(squarings.max(initial=0)):
        active = slice(None) if done < squarings.min() else np.nonzero(squarings > done)[0]
        half, lost_in_half = power[active], lost[active]
        whole = half @ half
        lost_in_whole = lost_in_half + (half * same_group) @ lost_in_half
        row_sums = np.where(lost_in_whole.real < 0, 1, (whole * same_group).sum(2, keepdims=True) + lost_in_whole)
        power[active] = np.where(same_group, whole / row_sums, whole)
        lost[active] = lost_in_whole / row_sums
    return power
