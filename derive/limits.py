"""Limits on the size of input, models and formulas, and related thresholds. docs/method.md lists them for users."""

FILE_BYTES, TABLE_BYTES = 150_000_000, 5_000_000
# The size of a model in the browser page's editor, and of one HTTP request, in which some characters are escaped.
EDITED_BYTES, REQUEST_BYTES = 2_000_000, 5_000_000
# This limit also applies after laws are replaced by their stages.
STATES = 500_000
TRANSITIONS = 3_000_000
# For a system that is given by events: the number of events, and the number of states times the number of variables.
EVENTS, VALUES_OF_VARIABLES = 50_000, 50_000_000
# The largest value of a state variable, which is kept in four bytes.
VARIABLE_VALUE = 2**31 - 1
NAME_LENGTH = 100
EXPRESSION_LENGTH = 50_000
NESTING = 50
EXPONENT = 1000
EXPANDED_SIZE = 100_000
# For a published formula: the terms of all its sums, products and parts at one size, and how deeply parts nest.
UNROLLED_TERMS, NESTED_PARTS = 5000, 100
# The largest n in its n! and binomial(n, k), and the highest order of a moment or of a transform's derivative.
FACTORIAL, ORDER = 1000, 99
SWEEP_POINTS = 1_000_000
REPORT_POINTS = 2000
# Each combination of sizes is a model of its own.
SIZES_TRIED = 1000
TIME_POINTS = 10_000
DIGITS = 1000

# The stages of one Erlang law, and of a law with all its parts.
STAGES, STAGES_IN_ALL = 1000, 50_000
# The states that one non-exponential clock runs through: their matrix is dense.
STATES_UNDER_A_CLOCK = 500
# The states of a Markov chain that is solved in time by a dense matrix exponential. Larger chains use other methods.
DENSE_MATRIX_STATES = 150
NESTED_INTEGRALS = 3
# Where clocks differ in age: the clocks that have an age when one starts (that one included), and the number of states.
AGES, STATES_WITH_AGES = 3, 1000
# The operations of a scalar graph, and of formulas that are derived without being asked for in layers.
OPERATIONS, SHOWN_OPERATIONS = 3_000_000, 250_000
# The estimated operations of generated C and MATLAB code, which has one statement for every few operations.
CODE_OPERATIONS = 300_000

# Budgets count products of polynomial terms, not seconds, so that output is reproducible.
FRACTION_WORK = 300_000_000
FRACTION_TERMS = 100_000
REPORT_FRACTION_WORK = 5_000_000
REPORT_FRACTION_TERMS = 220
EXPANSION_TERMS = 20
# The most roots that are named: of a cycle of rates under a clock, and of a function of time.
ROOTS_OF_A_CYCLE, ROOTS_IN_TIME = 6, 60
# A measure whose plain elimination has more operations than this is not searched for a short form.
SEARCHED_OPERATIONS = 600
# The same limit for the search among derivations.
DERIVED_OPERATIONS = 4000
# A kernel with more entries than this is not listed, and no single fraction of it is short.
REPORT_ENTRIES = 130

# A derivation makes millions of small objects and almost no garbage, so garbage is collected rarely.
COLLECTION_THRESHOLDS = 200_000, 50, 100
