"""Draws with Matplotlib, in black and white: plots as PNG, PDF or SVG, and the state diagram as PNG."""

from __future__ import annotations

import io
import itertools
import math
import re
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.mathtext import MathTextParser
from matplotlib.offsetbox import AnnotationBbox, HPacker, TextArea
from matplotlib.path import Path

from derive.printing.escape import is_foreign
from derive.printing.labels import TextSpan
from derive.printing.width import width
from derive.report.diagram import Drawing, DrawnArrow, Shape
from derive.report.fonts import fonts_for
from derive.report.layout.records import INCH, LABEL_SIZE, NAME_SIZE, Position
from derive.report.plots import Plot

_FONT_FAMILY = "STIXGeneral"
_RC_PARAMS = {
    "mathtext.fontset": "stix",
    "font.size": 11,
    "pdf.fonttype": 42,
    "svg.hashsalt": "derive",
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
}
# Matplotlib's settings are global, so two threads at once would restore each other's.
_SETTINGS_LOCK = threading.Lock()
_MATH_SPACE = "\\ "
# The resolution that journals ask for, in dots per inch.
_RESOLUTION = 300
# The widths of lines, in points.
_THIN = 0.7
_THICK = 1.6
_FRAME_LINE = 0.9

_LINE_STYLES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv"
# The width and height of a figure with one plot, in inches.
_ONE_PLOT_SIZE = (4.8, 3.4)
# The width and height of a row of two plots across the page, in inches.
_ROW_SIZE = (7, 2.7)
# The ems of a legend's text that fit into an inch.
_LEGEND_EMS_PER_INCH = 6.5
# The width of a curve's sample in the legend, in ems.
_LEGEND_HANDLE_EMS = 5

# In a state with a caption: how far the name is above the centre, and the caption below it, in points.
_NAME_RISE = 6.5
_CAPTION_DROP = 5.5
# The distance from the centre of a legend's shape to its text, in points.
_LEGEND_INDENT = 11
# The radius of the dot at which an arrow leaves a frame, in points.
_START_DOT_RADIUS = 1.5
_ARROWHEAD = {"arrowstyle": "-|>", "color": "black", "linewidth": _THIN, "shrinkA": 0, "shrinkB": 0}


@contextmanager
def _report_settings(texts: Iterable[str]) -> Iterator[None]:
    """Replace the user's Matplotlib settings by the report's for a while, with fonts for the letters of some texts."""
    fonts = fonts_for(filter(is_foreign, {letter for text in texts for letter in text}))
    settings: dict[Any, Any] = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    settings |= _RC_PARAMS
    settings["font.family"] = [_FONT_FAMILY, *(font.family for font in fonts)]
    with _SETTINGS_LOCK, matplotlib.rc_context(settings), warnings.catch_warnings():
        # `non_latin.with_fonts` warns of the letters that no font has, when the LaTeX report is made.
        warnings.filterwarnings("ignore", "Glyph .* missing", UserWarning)
        for font in fonts:
            if font.family not in fontManager.get_font_names():
                fontManager.addfont(font.file)
        yield


def _mathtext(latex: str, fallback: str) -> str:
    """Return a label in the part of LaTeX that Matplotlib knows, or else the plain text."""
    if not latex.isascii():
        return _literal(fallback)
    known = re.sub(r"\\text(rm|it)\{([^{}]*)\}", lambda x: rf"\math{x[1]}{{{x[2].replace(' ', _MATH_SPACE)}}}", latex)
    text = "$" + re.sub(r"\\big[lr]|\\!", "", known) + "$"
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return _literal(fallback)
    return text


def _literal(text: str) -> str:
    """Escape a text, so that Matplotlib takes no part of it for mathematics."""
    return text.replace("$", r"\$")


def _file_content(figure: Figure, suffix: str) -> bytes:
    """Return a figure as a file in the format that `suffix` names. The file holds no date, so it is reproducible."""
    file = io.BytesIO()
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(suffix)
    backend = "agg" if suffix == "png" else suffix
    figure.savefig(file, format=suffix, backend=backend, dpi=_RESOLUTION, metadata=undated)
    return file.getvalue()


def plot_picture(plots: Sequence[Plot], suffix: str) -> bytes:
    """Return the plots as panels of one figure, in PDF, PNG or SVG."""
    columns = 1 if len(plots) == 1 else 2
    rows = math.ceil(len(plots) / columns)
    size = _ONE_PLOT_SIZE if len(plots) == 1 else (_ROW_SIZE[0], _ROW_SIZE[1] * rows)
    texts = [name for plot in plots for name in plot.names] + [curve.text for plot in plots for curve in plot.curves]
    with _report_settings(texts):
        figure = Figure(size, layout="constrained")
        for position, plot in enumerate(plots, 1):
            axes = figure.add_subplot(rows, columns, position)
            _draw_plot(axes, plot)
            if not any(curve.points for curve in plot.curves):
                axes.text(0.5, 0.5, "infinite throughout", ha="center", transform=axes.transAxes)
            elif position == 1 and plot.curves[0].label:
                _add_legend(figure, plot, most_columns=2 + columns)
        return _file_content(figure, suffix)


def _draw_plot(axes: Axes, plot: Plot) -> None:
    for curve, line_style, marker in zip(plot.curves, itertools.cycle(_LINE_STYLES), itertools.cycle(_MARKERS)):
        axes.plot(
            *zip(*curve.points, strict=True),
            label=_mathtext(curve.label, curve.text) if curve.label else None,
            color="black",
            linestyle=line_style,
            linewidth=1,
            marker=marker,
            markersize=4,
            markerfacecolor="white",
            markevery=curve.marker_step,
        )
    for x in plot.marks:
        axes.axvline(x, color="black", linestyle=":", linewidth=_THIN)
    axes.set_xlabel(_mathtext(plot.x_label, plot.names[0]))
    axes.set_ylabel(_mathtext(plot.y_label, plot.names[1]))
    axes.set_xscale("log" if plot.x_is_logarithmic else "linear")
    axes.set_yscale("log" if plot.y_is_logarithmic else "linear")
    axes.grid(color="0.88", linewidth=0.5)


def _add_legend(figure: Figure, plot: Plot, most_columns: int) -> None:
    """Put the legend of a plot above the whole figure, in as many columns as fit."""
    entry_ems = max(width(curve.label) + _LEGEND_HANDLE_EMS for curve in plot.curves)
    fitting = int(_LEGEND_EMS_PER_INCH * figure.get_figwidth() / entry_ems)
    columns = max(1, min(len(plot.curves), most_columns, fitting))
    figure.legend(loc="outside upper center", ncols=columns, frameon=False, handlelength=3)


def diagram_picture(drawing: Drawing) -> bytes:
    """Return the state diagram as a PNG file."""
    texts = [state.name + state.label for state in drawing.states] + [arrow.text for arrow in drawing.arrows]
    with _report_settings(texts):
        left, bottom, right, top = drawing.bounds
        figure = Figure(figsize=((right - left) / INCH, (top - bottom) / INCH))
        axes = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
        axes.set_axis_off()
        for frame in drawing.frames:
            _draw_frame(axes, frame)
        for state in drawing.states:
            _draw_state(axes, state)
        for dot in drawing.dots:
            axes.add_patch(patches.Circle(dot, drawing.dot_radius, color="black", linewidth=0))
        for arrow in drawing.arrows:
            _draw_arrow(axes, arrow)
        for item in drawing.legend:
            _draw_legend_item(axes, item)
        return _file_content(figure, "png")


def _draw_state(axes: Axes, state: Shape) -> None:
    _draw_outline(axes, state)
    x, y = state.centre
    title = [*state.title, TextSpan(" •")] if state.regenerative else state.title
    if state.caption:
        _draw_spans(axes, (x, y + _NAME_RISE), title, NAME_SIZE)
        _draw_spans(axes, (x, y - _CAPTION_DROP), state.caption, LABEL_SIZE)
    else:
        _draw_spans(axes, (x, y), title, NAME_SIZE)


def _draw_arrow(axes: Axes, arrow: DrawnArrow) -> None:
    curve = Path(arrow.points, [Path.MOVETO] + [Path.CURVE4] * (len(arrow.points) - 1))
    axes.add_patch(patches.PathPatch(curve, fill=False, linewidth=_THIN))
    axes.annotate("", arrow.tip, arrow.points[-1], arrowprops=_ARROWHEAD)
    if arrow.is_shared:
        axes.add_patch(patches.Circle(arrow.points[0], _START_DOT_RADIUS, color="black", linewidth=0))
    label = _mathtext(arrow.latex, arrow.text.replace(".pdf(", "(").replace("*", "·"))
    axes.text(*arrow.label_at, label, ha="center", va="center", fontsize=LABEL_SIZE)


def _draw_legend_item(axes: Axes, item: Shape) -> None:
    x, y = item.centre
    if item.status == "frame":
        _draw_frame(axes, item)
    elif item.status:
        _draw_outline(axes, item)
    else:
        axes.text(x, y, "•", ha="center", va="center", fontsize=NAME_SIZE)
    axes.text(x + _LEGEND_INDENT, y, item.name, ha="left", va="center", fontsize=LABEL_SIZE)


def _draw_frame(axes: Axes, frame: Shape) -> None:
    rounded = f"round, pad=0, rounding_size={frame.radius}"
    border = patches.FancyBboxPatch(frame.corners[0], frame.width, frame.height, boxstyle=rounded)
    border.set(edgecolor="0.55", fill=False, linewidth=_FRAME_LINE)
    axes.add_patch(border)


def _draw_outline(axes: Axes, shape: Shape) -> None:
    corners = shape.corners
    outline = patches.Polygon(corners) if corners else patches.Ellipse(shape.centre, shape.width, shape.height)
    fill = "0.88" if shape.status == "failed" else "white"
    outline.set(edgecolor="black", facecolor=fill, linewidth=_THICK if shape.initial else _THIN)
    axes.add_patch(outline)


def _draw_spans(axes: Axes, centre: Position, spans: Sequence[TextSpan], size: float) -> None:
    """Draw a line of text and mathematics, centred on a point.

    Matplotlib takes no other fonts in a text that has mathematics, so each span is a text of its own.
    """
    texts = (_mathtext(x.latex, x.text) if x.latex else _literal(x.text) for x in spans)
    line = HPacker(children=[TextArea(x, textprops={"fontsize": size}) for x in texts], align="baseline", pad=0, sep=0)
    axes.add_artist(AnnotationBbox(line, centre, frameon=False, pad=0))
