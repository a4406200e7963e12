"""Confidence intervals for functions of simulated averages, by the delta method.

An interval is refused, with the reason, if the error is not close to normal or the function is not close to linear.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from derive.errors import DeriveError

# An event seen fewer times than this is rare: its frequency says too little about its probability.
FEWEST_EVENTS = 30
# The largest Lyapunov ratio, the sum of |error / standard error|^3, that is accepted. Even before the correction for
# skewness, a 95% interval loses only about a quarter of that ratio's square in coverage.
_MOST_LYAPUNOV = 0.25
# Terms of fewer standard errors than this reach that ratio only if they are so many that the sample would show them.
_HARMLESS = (_MOST_LYAPUNOV / FEWEST_EVENTS) ** (1 / 3)
# The most that a measure may depart from a straight line within its interval, as a share of the half-width.
_MOST_NONLINEARITY = 0.25
# The relative error of sums over thousands of steps, which is the only error if nothing is random.
_ROUNDING = 1e-11


class NoEstimateError(DeriveError):
    """The simulation cannot support an estimate. The message is shown in the place of the estimate."""


@dataclass(frozen=True, eq=False)
class Sample:
    """A set of independent replications, and the trials of rare events that go with it.

    An array of values for a sample has the replications first, and then the trials.
    """

    #: The number of replications.
    size: int
    #: For each trial, how often such an outcome is expected among all the replications.
    expected: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    #: For each trial, the name of its rare event.
    events: Sequence[str] = ()


@dataclass(frozen=True)
class Statistic:
    """An estimated value, with its error split into independent terms. A value without terms is exact."""

    value: float
    #: To first order, what each replication of a sample adds to the error, and what each trial would add.
    errors: Mapping[Sample, NDArray[np.float64]] = field(default_factory=dict)

    @property
    def observed_errors(self) -> NDArray[np.float64]:
        """The error terms of all the replications, without the trials."""
        return _joined(errors[: sample.size] for sample, errors in self.errors.items())

    @property
    def standard_error(self) -> float:
        return float(np.hypot.reduce(self.observed_errors, initial=0))


def linearised(value: float, terms: Iterable[tuple[float, Statistic]]) -> Statistic:
    """Return the statistic for a function of other statistics. Each term has a derivative and its statistic."""
    total: dict[Sample, NDArray[np.float64]] = {}
    for derivative, statistic in terms:
        if derivative:
            for sample, errors in statistic.errors.items():
                total[sample] = total.get(sample, 0) + derivative * errors
    return Statistic(value, total)


def average(values: ArrayLike, sample: Sample) -> Statistic:
    """Return the mean over the replications of a sample. The values of its trials count only as possible errors."""
    numbers = np.asarray(values, float)
    mean = float(numbers[: sample.size].mean())
    return Statistic(mean, {sample: (numbers - mean) / sample.size})


def interval(
    function: Callable[[NDArray[np.float64]], ArrayLike], statistics: Sequence[Statistic], confidence: float
) -> tuple[float, float, float]:
    """Return the value of a function of some statistics, and the two ends of its confidence interval.

    The function takes an array with a row for each statistic and a column for each point.
    """
    from scipy.special import ndtri

    centre = np.array([statistic.value for statistic in statistics]).reshape(-1, 1)

    def shifted(shifts: NDArray[np.float64]) -> NDArray[np.float64]:
        values = np.broadcast_to(function(centre + shifts), shifts.shape[1])
        if np.isnan(values).any():
            raise NoEstimateError("it has no value at these estimates")
        return values

    value = float(shifted(np.zeros_like(centre))[0])
    inexact_rows = [k for k, statistic in enumerate(statistics) if statistic.errors]
    if math.isinf(value) or not inexact_rows:
        return value, value, value
    inexact = [statistics[k] for k in inexact_rows]
    axes = np.eye(len(statistics))[:, inexact_rows]
    quantile = max(1, -ndtri((1 - confidence) / 2))
    # Differences over the whole interval also notice a kink within it.
    steps = np.array([max(quantile * x.standard_error, _ROUNDING * abs(x.value)) or _ROUNDING for x in inexact])
    derivatives = (shifted(axes * steps) - shifted(-axes * steps)) / (2 * steps)
    measure = linearised(value, zip(derivatives, inexact, strict=True))
    rounding = _ROUNDING * (abs(value) + float(np.abs(derivatives) @ np.abs(centre[inexact_rows, 0])))
    error = measure.standard_error
    _require_normal(measure, error + rounding)
    if error <= rounding:
        return value, value - error * quantile - rounding, value + error * quantile + rounding

    # The ends are taken where the statistics would be, had their errors moved the measure that far.
    standard_ends = _standard_ends(measure.observed_errors / error, confidence)
    direction = axes @ [_scaled_covariance(statistic, measure, error) for statistic in inexact]
    ends = shifted(np.outer(direction, standard_ends))
    nonlinearity = abs(ends - value - error * standard_ends)
    if not (nonlinearity <= _MOST_NONLINEARITY * error * abs(standard_ends).max() + rounding).all():
        raise NoEstimateError("unreliable: its formula is far from linear within the error of its parts")
    return value, float(ends[0] - rounding), float(ends[1] + rounding)


def _joined(arrays: Iterable[NDArray[np.float64]]) -> NDArray[np.float64]:
    """Concatenate arrays, of which there may be none."""
    return np.concatenate([np.zeros(0), *arrays])


def _scaled_covariance(first: Statistic, second: Statistic, divisor: float) -> float:
    """Return the covariance of two statistics over a divisor. Dividing first avoids overflow and underflow."""
    shared = (sample for sample in first.errors if sample in second.errors)
    return float(sum(first.errors[x][: x.size] @ (second.errors[x][: x.size] / divisor) for x in shared))


def _require_normal(measure: Statistic, standard_error: float) -> None:
    """Refuse a measure whose error may be far from normal, by Lyapunov's condition.

    A sum is close to normal if no term matters much: neither one that was observed, nor one that might have been.
    """
    observed = abs(measure.observed_errors) / standard_error if standard_error else np.zeros(0)
    trial_errors = _joined(abs(errors[sample.size :]) for sample, errors in measure.errors.items())
    expected = _joined(sample.expected for sample in measure.errors)
    # The size of each trial's term, in standard errors.
    sizes = np.where(np.isnan(trial_errors), np.inf, trial_errors / standard_error)
    sizes[trial_errors <= _HARMLESS * standard_error] = 0
    if sizes.any():
        # A sample with more large terms than expected has a wide error, and must not pass for that reason.
        # So the variance of the large terms that were observed is replaced by that of those expected.
        observed_variance = min(1, (observed[observed > _HARMLESS] ** 2).sum())
        sizes /= min(1, math.sqrt(1 - observed_variance + expected @ sizes**2)) or 1
    # Beyond one standard error, an event does its harm by staying away, which shifts the mean by its share.
    risks = expected * sizes * np.minimum(sizes, 1) ** 2
    if risks.sum() > _MOST_LYAPUNOV:
        events = [event for sample in measure.errors for event in sample.events]
        raise NoEstimateError(f"unreliable: it depends on {events[risks.argmax()]}, which is too rare")
    if not (observed**3).sum() <= _MOST_LYAPUNOV:
        raise NoEstimateError("unreliable: a few runs outweigh the rest, as with a heavy tail or a rare event")


def _standard_ends(errors: NDArray[np.float64], confidence: float) -> NDArray[np.float64]:
    """Return the ends of the interval in standard errors: Student's, with Hall's (1992) correction for skewness."""
    from scipy.special import stdtrit

    degrees_of_freedom = 2 / (errors**4).sum()
    skewness = (errors**3).sum()
    quantiles = stdtrit(degrees_of_freedom, (1 - confidence) / 2) * np.array([-1, 1]) - skewness / 6
    root = np.cbrt(1 + skewness * quantiles)
    ends: NDArray[np.float64] = -3 * quantiles / (root**2 + root + 1)
    return ends
