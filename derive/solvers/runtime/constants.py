"""Tolerances, settings and a warning class that the numerical routines share, in NumPy and in other arithmetics.

The templates of C and MATLAB read the constants by name. Importing this module loads no NumPy.
"""

_FEW_ROUNDINGS = 1e-15  # Two numbers within this share of each other may differ by rounding alone.
_NO_SPREAD = 1e-30  # Below this x, (1 - exp(-x))/x is 1 in floating point, but may come out as 0/0.
_TINY = 1e-280  # Added to a size, since a number near the least float has too few digits to converge.
_GAMMA_TERMS = 200, 12  # The incomplete gamma takes a + b √shape terms, since the law's width grows as that root.
_PROMISED_SHARE = 1e-6  # The relative error that is promised for a value at a time.
_AIMED_SHARE = 3e-7  # The relative error that a method aims at. It is smaller, since errors are only estimated.
_NOT_SMALL = 0.1  # From this size of a value on, a method may promise an absolute error instead.
_PARAMETER_LIMIT = 1e15  # A formula is run for parameters below this, and for positive ones from its reciprocal on.
# The operations that `scipy.special` supplies, with their names there.
SPECIAL = {
    "erfc": "erfc",
    "digamma": "digamma",
    "lgamma": "gammaln",
    "gamma_tail": "gammaincc",
    "gamma_head": "gammainc",
}


class _PointWarning(RuntimeWarning):
    """The value at one point is missing or inexact. A search over many points may ignore this warning."""


class _Quadrature:
    """The settings of double-exponential quadrature: the trapezoidal rule in u, where y = π sinh(u)."""

    FIRST_STEP = 0.25  # The distance between the first nodes.
    REACH = 6  # The largest |u|. There exp(y) is 1e275, close to the largest float.
    NEGLIGIBLE = 1e-18  # Ends where each term is below this share of the sum are lost in rounding, so not refined.
    COARSEST_STEP = 2**-4  # Coarser sums are not trusted, since they may agree by chance.
    FINEST_STEP = 2**-13  # An outermost integral is refined no further.
    FINEST_INNER_STEP = 2**-10  # An inner integral gives up sooner, since it is taken at every node.
    TOLERANCE = 1e-10  # The relative error that is aimed at.
    WARNING = 2e-10  # A larger relative error gives a warning.
    FAILURE = 1e-4  # A larger relative error makes the result NaN.


class _Trapezoid:
    """The settings of the fixed rule of a closed form."""

    END_WEIGHT = 1000  # The error counts the terms at both ends this many times, for those that lie beyond.


class _Squaring:
    """The settings of the matrix exponential by scaling and squaring."""

    STEPS_PER_EXIT = 8  # The steps in the mean sojourn of the fastest state, so that |A| times a step is at most 2/8.
    ORDER = 12  # The order of the Taylor series, which then misses less than rounding does.
    STEPS_PER_STATE = 4  # Rare paths need many steps before they are seen at all.
