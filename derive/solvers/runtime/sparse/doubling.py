"""Computes exp(At), and its integrals against the law of some clocks, by scaling and squaring, which suits stiff A.

A panel's integral is a combination of the *moments*: the integrals of exp(Au) against Legendre polynomials. The moments
for one width follow from those for half the width. The *level* of a width is its logarithm to base 2. Matrices come in
stacks, and their last state stands for having left. A `rate` is a bound on the states' exit rates.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.constants import _Squaring
from derive.solvers.runtime.effort import _with_progress
from derive.solvers.runtime.panels import (
    _GAUSS_NODES,
    _GAUSS_WEIGHTS,
    _PANEL_TERMS,
    _TO_LEGENDRE,
    _JointLaw,
    _LawPiece,
)

# Products of large matrices go by tiles of this many rows.
_TILE = 128
# A Legendre term below this share of the first term is rounding, and so is such a relative change in a square.
_NEGLIGIBLE_TERM = 5e-14


def _tile_spans(matrix: NDArray[np.inexact]) -> NDArray[np.intp]:
    """Return, for each tile of rows, the first column that is not 0, and the column after the last such one."""
    size = matrix.shape[-1]
    spans = []
    for row in range(0, size, _TILE):
        is_filled = np.any(matrix[..., row : row + _TILE, :], -2).reshape(-1, size).any(0)
        spans.append((is_filled.argmax(), size - is_filled[::-1].argmax()) if is_filled.any() else (size, 0))
    return np.array(spans)


def _banded_product(left: NDArray[np.inexact], right: NDArray[np.inexact]) -> NDArray[np.inexact]:
    """Multiply square matrices, skipping the zeros at both ends of their rows.

    Such zeros are common: transitions that form no cycle make a matrix triangular, and a short time makes it a band.
    """
    size = left.shape[-1]
    if size <= 3 * _TILE:
        return left @ right
    total = np.zeros(np.broadcast_shapes(left.shape, right.shape), np.result_type(left, right))
    right_spans = _tile_spans(right)
    for row, (first, last) in zip(range(0, size, _TILE), _tile_spans(left), strict=True):
        spans = right_spans[first // _TILE : (last - 1) // _TILE + 1]
        rows = slice(row, row + _TILE)
        columns = slice(spans[:, 0].min(initial=size), spans[:, 1].max(initial=0))
        np.matmul(left[..., rows, first:last], right[..., first:last, columns], out=total[..., rows, columns])
    return total


def _taylor_terms(step: NDArray[np.inexact]) -> NDArray[np.inexact]:
    """Return the terms of the Taylor series of exp(step)."""
    terms: list[NDArray[np.inexact]] = [np.broadcast_to(np.eye(step.shape[-1]), step.shape)]
    for order in range(1, _Squaring.ORDER + 1):
        terms.append(_banded_product(terms[-1], step) / order)
    return np.array(terms)


def _has_stopped_changing(new: NDArray[np.float64], old: NDArray[np.float64]) -> bool:
    return bool((np.abs(new - old) <= _NEGLIGIBLE_TERM * np.abs(new)).all())


def _repeated_squares(power: NDArray[np.inexact]) -> Iterator[NDArray[np.inexact]]:
    """Yield a stochastic matrix and its repeated squares, until they stop changing. Rows are rescaled to sum to 1."""
    while True:
        yield power
        before = power
        power = _banded_product(power, power)
        power /= power.sum(-1, keepdims=True)
        if _has_stopped_changing(power.real, before.real) and (
            not np.iscomplexobj(power) or _has_stopped_changing(power.imag, before.imag)
        ):
            return


def _taylor_level(rate: float, typical_time: float, size: int) -> int:
    """Return the level of a step that is short enough for the Taylor series."""
    step = typical_time / (_Squaring.STEPS_PER_STATE * size)
    if rate:
        step = min(step, 1 / (_Squaring.STEPS_PER_EXIT * rate))
    return int(np.floor(np.log2(step)))


def _transition_matrix(generator: NDArray[np.inexact], rate: float, time: float) -> NDArray[np.inexact]:
    """Return exp(generator * time)."""
    level = _taylor_level(rate * time.real, 1, generator.shape[-1])
    squares = _repeated_squares(_taylor_terms(generator * (time * 2.0**level)).sum(0))
    return deque(islice(squares, 1 - level), maxlen=1).pop()


def _base_level(piece: _LawPiece, rate: float, size: int) -> int:
    """Return the level from which the doubling starts in a piece. The median of its mass is the typical time."""
    order = np.argsort(piece.lefts)
    masses = np.cumsum(np.abs(piece.masses[:, order]), 1)
    median = order[(masses > masses[:, -1:] / 2).any(0).argmax()]
    return _taylor_level(rate * piece.length.real, piece.lefts[median] + piece.widths[median], size)


def _series_by_level(piece: _LawPiece, base: int) -> dict[int, dict[int, NDArray[np.inexact]]]:
    """Return the panels' Legendre series, by level and then by index (the left end over the width).

    Panels below the base level are joined into panels at that level, which have the same moments.
    """
    by_level: dict[int, dict[int, NDArray[np.inexact]]] = {}
    for k, (left, width) in enumerate(zip(piece.lefts, piece.widths, strict=True)):
        level = max(int(np.log2(width)), base)
        index = int(left / 2.0**level)
        values = piece.values[:, k]
        if width == 2.0**level:
            series = values @ _TO_LEGENDRE.T
        else:
            nodes = (2 * (left - index * 2.0**level) + width * (1 + _GAUSS_NODES)) / 2.0**level - 1
            moments = values * _GAUSS_WEIGHTS @ np.polynomial.legendre.legvander(nodes, _PANEL_TERMS - 1)
            series = moments * (np.arange(_PANEL_TERMS) + 0.5) * (width / 2.0**level)
        panels = by_level.setdefault(level, {})
        panels[index] = panels.get(index, 0) + series
    return by_level


def _doubling_cost(joint_law: _JointLaw, rate: float, slowest_rate: float, size: int) -> tuple[float, float]:
    """Return about how many products of matrices `_integrals_by_doubling` takes, and how many matrices it holds."""
    doublings = [np.log2(2 + _Squaring.STEPS_PER_STATE * size + rate * time.real) for time, _ in joint_law.atoms]
    products = np.sum(doublings)
    for piece in joint_law.pieces:
        if not len(piece.lefts):
            continue
        # No transient outlasts the slowest rate by much, unless several rare transitions must come in a row.
        steady_from = size * 1e3 / (slowest_rate * piece.length.real) if piece.length.real else 1
        end = min(steady_from, (piece.lefts + piece.widths).max())
        doublings.append(max(1, np.log2(end) - _base_level(piece, rate, size)))
        panels = (piece.lefts < end).sum()
        products += doublings[-1] * (2 + min(_PANEL_TERMS, 2 * panels)) + joint_law.channel_count * panels
    return products + 2 * _Squaring.ORDER, max(doublings) + 4 * _PANEL_TERMS


def _terms_in_use(series: NDArray[np.inexact]) -> int:
    """Return how many Legendre terms matter, in series by panel and channel."""
    in_use = [(np.abs(x) > _NEGLIGIBLE_TERM * np.abs(x[:, :, :1])).any((0, 1)) for x in (series.real, series.imag)]
    return 1 + int(np.flatnonzero(np.r_[True, np.any(in_use, 0)[1:]]).max())


def _integrals_over_piece(generator: NDArray[np.inexact], rate: float, piece: _LawPiece) -> NDArray[np.inexact]:
    """Return the integral of exp(At) against each channel of a piece, with t counted from the start of the piece."""
    base = _base_level(piece, rate, generator.shape[-1])
    by_level = _series_by_level(piece, base)
    series = np.array([x for panels in by_level.values() for x in panels.values()])
    count = _terms_in_use(series)

    def polynomials(nodes: NDArray[np.floating]) -> NDArray[np.floating]:
        return np.polynomial.legendre.legvander(nodes, count - 1).T

    # These write the polynomials of a panel in terms of the polynomials of each of its halves.
    left_half, right_half = (polynomials((_GAUSS_NODES + side) / 2) @ _TO_LEGENDRE[:count].T for side in (-1, 1))
    terms = _taylor_terms(generator * (piece.length * 2.0**base))
    powers = np.vander((1 + _GAUSS_NODES) / 2, len(terms), increasing=True)
    moments = np.tensordot(polynomials(_GAUSS_NODES) * _GAUSS_WEIGHTS @ powers * 2.0 ** (base - 1), terms, 1)
    end_level = int(np.ceil(np.log2((piece.lefts + piece.widths).max())))
    squares = list(islice(_repeated_squares(terms.sum(0)), 1 + end_level - base))
    total = np.zeros((series.shape[1], *generator.shape), np.result_type(series, moments))
    # Once the squares no longer change, a panel counts only by its mass.
    steady_from = 1 << (len(squares) - 1)
    for level, panels in by_level.items():
        steady = [index for index in panels if index << (level - base) >= steady_from]
        for index in steady:
            total += np.multiply.outer(panels.pop(index)[:, 0] * 2.0**level, squares[-1])
    top = max((level for level, panels in by_level.items() if panels), default=base)
    for level in _with_progress(range(base, top + 1)):
        square = min(level - base, len(squares) - 1)
        if by_level.get(level):
            total += _sum_panels(by_level[level], moments, squares[square:])
        if level < top:
            later = _banded_product(squares[square], np.tensordot(right_half, moments, 1))
            moments = np.tensordot(left_half, moments, 1) + later
    return total


def _sum_panels(
    panels: Mapping[int, NDArray[np.inexact]], moments: NDArray[np.inexact], squares: Sequence[NDArray[np.inexact]]
) -> NDArray[np.inexact]:
    """Add up the integrals of the panels of one width by Horner's rule. `squares` start with the step of that width."""
    indices = sorted(panels, reverse=True)
    total: NDArray[np.inexact] = np.zeros((), moments.dtype)
    for start in range(0, len(indices), _PANEL_TERMS // 4):
        batch = indices[start : start + _PANEL_TERMS // 4]
        integrals = np.tensordot(np.array([panels[index][:, : len(moments)] for index in batch]), moments, 1)
        for index, earlier_index, integral in zip(batch, [*indices[start + 1 :], 0], integrals, strict=False):
            total = total + integral
            gap = index - earlier_index
            for bit in range(gap.bit_length()):
                if gap >> bit & 1:
                    total = _banded_product(squares[bit], total)
    return total


def _integrals_by_doubling(generator: NDArray[np.inexact], rate: float, joint_law: _JointLaw) -> NDArray[np.inexact]:
    """Return the integral of exp(At) against each channel."""
    total: NDArray[np.inexact] = np.zeros((), generator.dtype)
    for time, masses in joint_law.atoms:
        total = total + np.multiply.outer(masses, _transition_matrix(generator, rate, time))
    for piece in _with_progress([piece for piece in joint_law.pieces if len(piece.lefts)]):
        part = _integrals_over_piece(generator, rate, piece)
        if piece.start:
            part = _banded_product(_transition_matrix(generator, rate, piece.start), part)
        total = total + part
    return total
