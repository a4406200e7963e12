"""Double-precision routines. Generated Python modules carry copies, so these use NumPy alone."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np


def _in_blocks(routine: Any, arguments: Any, block: int) -> Any:
    """Run a routine on broadcast arguments, a cache-sized block at a time."""
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    size = int(np.prod(shape))
    flat = [np.broadcast_to(x, shape).reshape(-1) if np.ndim(x) else x for x in arguments]
    results = np.empty((0, size))
    with np.errstate(all="ignore"):
        for start in range(0, max(size, 1), block):
            values = routine(*(x[start : start + block] if np.ndim(x) else x for x in flat))
            if not start:
                results = np.empty((len(values), size))
            for result, value in zip(results, values, strict=True):
                result[start : start + block] = value
    return [result.reshape(shape)[()] for result in results]


def _number(name: str, value: Any) -> Any:
    if value is None:
        raise ValueError(f"{name} has no value in the model, so it must be given")
    number = np.asarray(value, dtype=float)
    if not np.isfinite(number).all():
        raise ValueError(f"{name} must be a finite number")
    return number[()]


def _law(name: str, law: Any) -> Any:
    if not all(hasattr(law, method) for method in ("pdf", "sf", "cdf", "support", "ppf")):
        raise ValueError(f"{name} must be given as a frozen continuous SciPy distribution")
    if np.ndim(law.support()[0]) or not law.support()[0] >= 0:
        raise ValueError(f"{name} must be one distribution, of a time that is never negative")
    return law


def _highest(law: Any) -> Any:
    """Return where a law ends or, if it does not, where its tail begins."""
    return law.support()[1] if np.isfinite(law.support()[1]) else law.ppf(0.999)


def _require(holds: Any, message: str) -> None:
    if not holds.all():
        raise ValueError(message)


def _finite(x: Any) -> Any:
    return np.where(np.isfinite(x), x, 0.0)


def _convolve(a: Any, b: Any, time: Any) -> Any:
    """Return (exp(-a t) - exp(-b t))/(b - a), also where a is near b."""
    swap = np.real(a) > np.real(b)
    slow, gap = np.where(swap, b, a), np.where(swap, a - b, b - a)
    spread = gap * time
    return np.exp(-slow * time) * np.where(np.abs(spread) < 1e-30, time, -np.expm1(-spread) / gap)


def _integrate(integrand: Any, captured: Any, outermost: bool) -> Any:
    """Integrate over the real line with y = π sinh(u), halving the step until every result has settled."""
    shape = np.broadcast_shapes(*map(np.shape, captured))
    chunk = max(1, 2**14 // max(1, int(np.prod(shape))))

    def terms(nodes: Any) -> Any:
        for start in range(0, len(nodes), chunk):
            u = nodes[start : start + chunk].reshape(-1, *[1] * len(shape))
            values = integrand(np.pi * np.sinh(u), *captured)
            yield (
                np.stack([np.broadcast_to(value, (len(u), *shape)) for value in values], 1)
                * np.pi
                * np.cosh(u)[:, None]
            )

    step, nodes = 0.25, np.linspace(-6, 6, 49)
    first = np.concatenate(list(terms(nodes)))
    total, mass = first.sum(0), np.abs(first).sum(0)
    tails = (np.abs(first[0]) + np.abs(first[-1])) * step
    matters = nodes[(np.abs(first) >= 1e-18 * mass).reshape(len(nodes), -1).any(1)]
    low, high = max(-6, matters.min(initial=0) - step), min(6, matters.max(initial=0) + step)
    while True:
        before = total * step
        for values in terms(np.arange(low + step / 2, high, step)):
            total, mass = total + values.sum(0), mass + np.abs(values).sum(0)
        step /= 2
        change, size = np.abs(total * step - before), mass * step + 1e-280
        if step <= 2**-4 and ((change <= 1e-10 * size).all() or step <= (2**-13 if outermost else 2**-10)):
            break
    error = (change + tails) / size
    if outermost and (error > 2e-10).any():
        warnings.warn(
            f"an integral did not settle; its relative error may be {error.max():.0e}", RuntimeWarning, stacklevel=2
        )
        return np.where(error > 1e-4, np.nan, total * step)
    return total * step


def _propagate(groups: Any, places: Any, wanted: Any, operands: Any) -> Any:
    """Return entries of exp(A t), each to full relative accuracy.

    The operands are t, the leak of each state, and the entry of A at each of the places. While
    squaring, each group of states is rescaled to conserve probability, which keeps rounding errors
    from doubling at each step.
    """
    size, shape = len(groups), np.broadcast_shapes(*map(np.shape, operands))
    table = np.stack([np.broadcast_to(x, shape).reshape(-1) for x in operands], 1)
    same, identity = np.equal.outer(groups, groups), np.eye(size)
    (rows, columns), results = np.reshape(places, (-1, 2)).T.astype(int), []
    for part in np.array_split(table, 1 + len(table) * size**2 // 2**18):
        time, leaks = part[:, 0].real, part[:, 1 : size + 1]
        matrix = np.zeros((len(part), size, size), table.dtype)
        matrix[:, rows, columns] = part[:, size + 1 :]
        exits = leaks + (matrix * same).sum(2)
        steps = np.maximum(8 * np.abs(exits).max(1) * time, 4 * size)
        squarings = np.ceil(np.log2(np.nan_to_num(steps, nan=1))).astype(int)
        span = np.ldexp(time, -squarings)[:, None, None]
        matrix, series = (matrix - exits[:, :, None] * identity) * span, identity
        for order in range(12, 1, -1):
            series = identity + matrix @ series / order
        power, lost = identity + matrix @ series, (series * same) @ (leaks[:, :, None] * span)
        for done in range(squarings.max(initial=0)):
            active = slice(None) if done < squarings.min() else np.nonzero(squarings > done)[0]
            old, gone = power[active], lost[active]
            new, gone = old @ old, gone + (old * same) @ gone
            kept = np.where(gone.real < 0, 1, (new * same).sum(2, keepdims=True) + gone)
            power[active], lost[active] = np.where(same, new / kept, new), gone / kept
        results.append(power[:, *np.transpose(wanted)])
    return np.concatenate(results).T.reshape(len(wanted), *shape)


def _invert(transform: Any, captured: Any, operands: Any) -> Any:
    """Invert Laplace transforms. The operands are t, the most terms, the shortest typical time, and the delays."""
    shape = np.broadcast_shapes(*map(np.shape, (*captured, *operands)))
    results = []
    for index in np.ndindex(shape):
        here, (time, most, shortest, *delays) = (
            [np.broadcast_to(x, shape)[index] if np.ndim(x) else x for x in group] for group in (captured, operands)
        )

        def sample(s: Any, here: Any = here, most: Any = most) -> Any:
            parts = np.array_split(s, 1 + len(s) // min(2**12, int(most) // 16))
            return np.concatenate([np.broadcast_arrays(part, *transform(part, *here))[1:] for part in parts], 1)

        if time == 0:
            # The initial value theorem. Two values of s tell a limit from a tail that tends to 0 or grows.
            near, far = (s * sample(np.array([s]))[:, 0].real for s in (1e30, 1e40))
            results.append(np.where(far < 0.99 * near, 0, np.where(far > 1.01 * near, np.inf, far)))
            continue
        delays = sorted({float(delay) for delay in delays if 0 < delay < 2 * time})
        value, error = _fourier_series(sample, float(time), int(most), float(shortest), delays)
        if not (error <= (1e-6 if delays else 1e-8) * np.maximum(1, np.abs(value))).all():
            warnings.warn(f"the value at t = {time:g} may be off by {error.max():.0e}", RuntimeWarning, stacklevel=2)
        results.append(np.where(np.abs(value) < np.minimum(error, 1e-6 if delays else 1e-8), 0, value))
    return np.transpose(results).reshape(-1, *shape)


def _fourier_series(sample: Any, time: float, most: int, shortest: float, delays: Any) -> Any:
    """Sum the Bromwich integral as a Fourier series of period 4t. Return the values and their estimated errors."""
    damping, spacing = 6.5 / time, np.pi / (2 * time)
    side, room = _clear_side(time, delays)
    least = min(most, max(256 if delays else 128, min(16 * time / shortest, 8192), 70 * time / room))
    s, terms = np.empty(0, complex), None
    while True:
        fresh = damping + 1j * spacing * np.arange(len(s), max(2 * len(s), 2 ** np.ceil(np.log2(least))))
        weights = np.exp(6.5) / (2 * time) * np.array([1, 1j, -1, -1j])[np.arange(len(fresh)) % 4]
        weights[0] /= 1 if len(s) else 2
        s, new = np.concatenate([s, fresh]), sample(fresh) * weights
        terms = new if terms is None else np.concatenate([terms, new], 1)
        value, error = _one_sided(terms, s, time, side) if delays else _filtered(terms)
        noise = 2e-16 * np.abs(terms).sum(1)
        if len(s) >= most or (error <= (1e-7 if delays else 1e-10) * np.abs(value) + 30 * noise).all():
            break
    if delays and 35 * time / len(s) > room:
        # The nearest kinks are not resolved: the other side must agree, and no faster oscillation may remain.
        error = error + np.abs(value - _one_sided(terms, s, time, -side)[0]) + np.abs(value - _filtered(terms)[0])
        periods = np.add.outer([0, *delays], delays).reshape(-1)
        if len(unseen := 2j * np.pi / periods[periods * len(s) < 16 * time]):
            error = error + 4 * damping * np.abs(sample(damping + unseen) - sample(2 * damping + unseen)).max(1)
    return value, error + 30 * noise


def _filtered(terms: Any) -> Any:
    """Sum with a smooth filter, which converges fast where the function is smooth."""
    order = np.arange(terms.shape[1]) / terms.shape[1]
    fine, coarse = (terms.real @ np.exp(-36 * (order / share) ** 8) for share in (1, 0.7))
    return fine, np.abs(fine - coarse)


def _one_sided(terms: Any, s: Any, time: float, side: int) -> Any:
    """Average over narrow bells on one side of t, and extrapolate to width 0. A kink or jump at t does no harm."""
    widths = 5 * time / len(s) * 1.26 ** np.arange(7 if len(s) >= 1024 else 5)
    table = [(terms @ np.exp(7.5 * side * width * s + (width * s) ** 2 / 2)).real for width in widths]
    value, error = table[0], np.full(len(terms), np.inf)
    for order in range(1, len(widths)):
        ratio = 1.26**order
        better = [(ratio * table[k] - table[k + 1]) / (ratio - 1) for k in range(len(table) - 1)]
        change = np.maximum(np.abs(better[0] - table[0]), np.abs(better[0] - better[1]) if better[1:] else 0)
        value, error, table = np.where(change < error, better[0], value), np.minimum(change, error), better
    return value, error


def _clear_side(time: float, delays: Any) -> Any:
    """Kinks lie at sums of the delays. Return the side of t with more room before one, and that room."""
    kinks = np.zeros(1)
    for delay in reversed(delays):
        if len(kinks) * time / delay > 1e6:
            return 1, min(delays) / 1e3
        kinks = np.add.outer(kinks, delay * np.arange(time // delay + 3)).reshape(-1)
        kinks = kinks[kinks < time + 2 * delay]
    after = kinks > time * (1 + 1e-13)
    right, left = kinks[after].min(initial=2 * time) - time, time - kinks[~after].max()
    return (1, right) if right >= left else (-1, left)
