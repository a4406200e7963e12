"""The plots of a sweep, as curves and axes that pgfplots, SVG and Matplotlib can each draw."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from derive.errors import DeriveError
from derive.readers.grids import Grid, clocks_in, round_step
from derive.report.tables import LabelledSweep, aligned_numbers, plain_setting

#: More curves than this would crowd a plot.
MOST_CURVES = 12
# A long curve has only about this many markers, so that they do not hide its line.
_MARKERS_PER_CURVE = 10
# The most steps between the ticks of an axis.
_MOST_STEPS = 5
# Values that differ by less than this share of their size are too close for TeX's arithmetic.
_TOO_CLOSE_FOR_TEX = 1e-3
# Values that differ by less than this share of their size count as one value.
_SAME_VALUE = 1e-13
# An axis may be logarithmic if its largest value is more than this many times its smallest.
_LOGARITHMIC_RATIO = 500
# The x axis is logarithmic only if, besides, its largest value is more than this many times the median.
_UNEVEN_RATIO = 5
# The margin at each end of an axis is its range divided by this.
_MARGIN_DIVISOR = 20
# The axis of a constant reaches to each side by the constant divided by this.
_CONSTANT_RANGE_DIVISOR = 10


@dataclass(frozen=True)
class Curve:
    """The points of one line of a plot, with its label in the legend as mathematics."""

    label: str
    points: Sequence[tuple[float, float]]
    #: The label as plain text.
    text: str = ""

    @property
    def marker_step(self) -> int:
        """The number of points from one marker to the next."""
        return max(1, len(self.points) // _MARKERS_PER_CURVE)


@dataclass(frozen=True)
class PlotScale:
    """The ends of an axis, and its ticks with their labels. On a logarithmic axis, these are exponents of ten."""

    low: float
    high: float
    ticks: Sequence[float]
    labels: Sequence[str]
    is_logarithmic: bool

    def tick_share(self, tick: float) -> float:
        """Return how far along the axis a tick lies, from 0 to 1."""
        return (tick - self.low) / (self.high - self.low)

    def share(self, value: float) -> float:
        """Return how far along the axis a value lies, from 0 to 1."""
        return self.tick_share(math.log10(value) if self.is_logarithmic else value)

    def options(self, name: str, offset: float) -> str:
        """Return pgfplots' options for the axis `name`, x or y, whose values are plotted less an offset."""
        if self.is_logarithmic:
            return f"{name}mode=log"
        places = ",".join(f"{x - offset:.8g}" for x in self.ticks)
        labels = ",".join(f"${x}$" for x in self.labels)
        ends = f"{name}min={self.low - offset:.8g}, {name}max={self.high - offset:.8g}"
        return f"{ends}, {name}tick={{{places}}}, {name}ticklabels={{{labels}}}"


@dataclass(frozen=True)
class Plot:
    """A plot of one measure against one parameter. Labels are mathematics; `names` are their plain equivalents."""

    x_label: str
    y_label: str
    names: tuple[str, str]
    curves: Sequence[Curve]
    x_is_logarithmic: bool
    y_is_logarithmic: bool
    #: Values of x at which a vertical line is drawn.
    marks: Sequence[float] = ()

    @cached_property
    def _y_offset(self) -> float:
        """The amount that is subtracted from each y for pgfplots.

        TeX keeps few digits, so values that differ only in their later digits are plotted relative to the lowest.
        """
        low, high = _limits([y for curve in self.curves for _, y in curve.points])
        return low if high - low < _TOO_CLOSE_FOR_TEX * abs(high) and not self.y_is_logarithmic else 0.0

    def plotted(self, y: float) -> float:
        """Return the coordinate that pgfplots is given for a value."""
        return y - self._y_offset

    @cached_property
    def x_scale(self) -> PlotScale:
        return _scale([x for curve in self.curves for x, _ in curve.points], self.x_is_logarithmic)

    @cached_property
    def y_scale(self) -> PlotScale:
        return _scale([y for curve in self.curves for _, y in curve.points], self.y_is_logarithmic)

    @property
    def x_axis(self) -> str:
        """The options of the x axis, for pgfplots."""
        return self.x_scale.options("x", 0.0)

    @property
    def y_axis(self) -> str:
        """The options of the y axis, for pgfplots."""
        return self.y_scale.options("y", self._y_offset)


def _limits(values: Sequence[float]) -> tuple[float, float]:
    """Return the least and the greatest value, moved apart if the values are all the same."""
    low, high = min(values, default=0.0), max(values, default=1.0)
    if high - low > _SAME_VALUE * abs(high):
        return low, high
    margin = abs(high) / _CONSTANT_RANGE_DIVISOR or 1
    return low - margin, high + margin


def _scale(values: Sequence[float], is_logarithmic: bool) -> PlotScale:
    """Return an axis with round ticks, whose labels have all the digits they need."""
    low, high = _limits([math.log10(x) for x in values] if is_logarithmic else values)
    step = round_step(high - low, _MOST_STEPS)
    are_counts = all(isinstance(x, int) for x in values) and len(set(values)) > 1
    if is_logarithmic or are_counts:
        step = max(step, 1)
    margin = (high - low) / _MARGIN_DIVISOR
    low, high = low - margin, high + margin
    ticks = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    labels = [f"10^{{{x:.0f}}}" for x in ticks] if is_logarithmic else aligned_numbers(ticks, exact=True)
    return PlotScale(low, high, ticks, labels, is_logarithmic)


def spans_decades(values: Sequence[float]) -> bool:
    """Tell whether values are positive, and spread widely enough for a logarithmic axis."""
    return bool(values) and min(values) > 0 and max(values) > _LOGARITHMIC_RATIO * min(values)


def plot_axis(grid: Grid) -> str:
    """Return the name that goes along the axis of a plot: the first that is no clock. It is empty if there is none."""
    return next((name for name in grid if name not in clocks_in(grid)), "")


def why_no_plot(grid: Grid) -> str:
    """Say why a grid cannot be plotted. The text is empty if it can."""
    axis = plot_axis(grid)
    if not axis:
        return "the laws are a plot's curves, so vary a parameter or t too, or write a table"
    curve_count = math.prod(len(values) for name, values in grid.items() if name != axis)
    if len(grid) - len(clocks_in(grid)) > 2 or curve_count > MOST_CURVES:
        return f"a plot varies one parameter along its axis, and at most {MOST_CURVES} values of a second, or laws"
    return ""


def _curve_labels(labelled: LabelledSweep, names: Sequence[str]) -> list[tuple[str, str]]:
    """Return the label of each combination of the values of some names, as mathematics and as plain text."""
    labels = []
    for values in product(*(labelled.sweep.grid[name] for name in names)):
        settings = list(zip(names, values, strict=True))
        latex = r",\;".join(labelled.setting(name, x) for name, x in settings)
        text = ", ".join(plain_setting(name, x) for name, x in settings)
        labels.append((latex, text))
    return labels


def plots_of(labelled: LabelledSweep) -> list[Plot]:
    """Return a plot for each measure, with a curve for each value of the second parameter, and for each law."""
    sweep, headings, _ = labelled
    if cause := why_no_plot(sweep.grid):
        raise DeriveError(cause)
    parameter = plot_axis(sweep.grid)
    others = [name for name in sweep.grid if name != parameter]
    order = [list(sweep.grid).index(name) for name in (*others, parameter)]
    xs = sweep.grid[parameter]
    labels = _curve_labels(labelled, others)
    is_uneven = len(xs) > 2 and sorted(xs)[len(xs) // 2] < max(xs) / _UNEVEN_RATIO
    plots = []
    for measure, values in sweep.values.items():
        columns = values.transpose(order).reshape(-1, len(xs)).tolist()
        curves = [
            Curve(label, sorted((x, y) for x, y in zip(xs, ys, strict=True) if math.isfinite(y)), text)
            for (label, text), ys in zip(labels, columns, strict=True)
        ]
        all_ys = [y for curve in curves for _, y in curve.points]
        plot = Plot(
            x_label=headings[parameter],
            y_label=headings[measure],
            names=(parameter, measure),
            curves=curves,
            x_is_logarithmic=spans_decades(xs) and is_uneven,
            y_is_logarithmic=spans_decades(all_ys) and parameter != "t",
        )
        plots.append(plot)
    return plots
