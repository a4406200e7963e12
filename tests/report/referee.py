"""Checks every equation that a report prints against a Markov chain of the clocks' Erlang stages.

The chain gives the measures, and the transforms of all functions of time. Any other symbol is defined by the first
equation that has it on the left. An equation in time is checked by its Laplace transform.
"""

import math
import re
from functools import partial

import numpy as np

from derive.api.model import solution_of
from derive.printing.measure_letters import ANY_MEASURE
from tests.report.latex_reader import Name, equations_in, free_terms_in, name_of, parsed
from tests.stage_solver import StageSolver
from tests.support import close

# The values of the Laplace variable, of the age and of the time at which equations are checked.
S, AGE, TIME = 0.7, 0.9, 1.3
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_EDGES = np.array([0, 0.25, 1, 3, 7, 14, 25, 45, 80])
_ENTRIES = {"q": "q", "Q": "q", r"\hat{q}": r"\hat{q}", r"\hat{Q}": r"\hat{q}"}


def integral(function, high=None, depth=0):
    """Integrate from 0 to `high`, or over all time. The function's other variables are arrays of at most this depth."""
    edges = _EDGES if high is None else np.array([0, 0.05, 0.3, 0.7, 0.95, 1])
    halves = np.diff(edges)[:, None] / 2
    shape = (-1,) + (1,) * depth
    scale = 1 if high is None else high
    nodes = (edges[:-1, None] + halves * (1 + _POINTS)).reshape(shape) * scale
    return ((halves * _WEIGHTS).reshape(shape) * scale * function(nodes)).sum(axis=0)


class Chain:
    """The separate solution of a model whose clocks have two exponential stages, each at its rate in `rates`."""

    def __init__(self, model, rates):
        self.model = model
        number = lambda x: float(model.value_of(x))  # noqa: E731
        restarts = tuple(rates) if model.semi_markov else ()
        moves = [(x.source, x.target, number(x.weight), x.clock, (*x.restart, *restarts)) for x in model.transitions]
        self.events = dict(zip(moves, model.transitions, strict=True))
        self.start = {name: number(x) for name, x in model.initial.items()}
        self.solver = StageSolver(
            {
                "statuses": {name: state.status for name, state in model.states.items()},
                "initial": dict.fromkeys(model.states, 0) | self.start,
                "clocks": {name: (2, rate, model.clocks[name].paused_in) for name, rate in rates.items()},
                "moves": moves,
            }
        )
        self.states = np.array([state for state, _ in self.solver.order])

    def origin(self, state=None):
        """Return the distribution after a regeneration in a state, or else at the start."""
        return self.solver.start if state is None else np.eye(len(self.states))[list(self.model.states).index(state)]

    def rewards(self, query):
        if query.is_passage:
            return ~np.isin(self.states, query.names)
        rewards = np.array([float(query.state_rewards.get(state, 0)) for state in self.states])
        for source, _, rate, move in self.solver.arrows:
            names = move and (f"{move[0]} -> {move[1]}", move[3], self.events[move].event)
            rewards[source] += rate * sum(name in query.events for name in names or ())
        return rewards

    def occupancy(self, s, state=None, goals=()):
        """Return the transform of the probability of each stage, until some goals are reached."""
        kept = ~np.isin(self.states, goals)
        generator = self.solver.generator[kept][:, kept]
        result = np.zeros(len(kept))
        result[kept] = np.linalg.solve((s * np.eye(kept.sum()) - generator).T, self.origin(state)[kept])
        return result

    def transform(self, query, s, state=None):
        return self.occupancy(s, state, query.goals) @ self.rewards(query)

    def value(self, query):
        return self.transform(query, 0) if query.is_passage else self.solver.long_run() @ self.rewards(query)

    def restarts(self, occupancy, state):
        """Return the flow into a state by transitions that start its clock anew."""
        clocks = {x.clock for x in self.model.transitions if x.source == state and x.clock}

        def keeps_age(move):
            running = {x.clock for x in self.model.transitions if x.source == move[0]}
            live = running | {name for name in clocks if move[0] in self.model.clocks[name].paused_in}
            return clocks & live - {move[3], *move[4]}

        arrows = (x for x in self.solver.arrows if x[3] and x[3][1] == state and not keeps_age(x[3]))
        return sum(occupancy[source] * rate for source, _, rate, _ in arrows)


class Referee:
    def __init__(self, built, rates):
        solution = solution_of(built)
        self.model, self.symbols = solution.model, solution.latex.symbols
        self.chain = Chain(self.model, rates)
        self.queries = {x: query for query, x in solution.measures.labels.items() if x != "unavailability"}
        #: What the chain and the laws give: constants, functions of time, and Laplace transforms by their plain names.
        self.constants = {name_of(self.symbols.name(x)): float(value) for x, value in self.model.values.items()}
        self.in_time, self.transforms = {}, {}
        #: What the report defines: by name and number of variables, the variables and the formula.
        self.defined = {}
        #: How many equations were checked, by the letter on their left.
        self.checked = {}
        for clock, rate in rates.items():
            self._add_clock(clock, rate)
        for label, query in self.queries.items():
            self._add_measure(label, query)
        self._add_states()

    def _add_clock(self, clock, rate):
        symbols = self.symbols
        density = name_of(symbols.density(clock))
        survival = lambda t: (1 + rate * t) * np.exp(-rate * t)  # noqa: E731
        self.in_time[density] = lambda t: rate**2 * t * np.exp(-rate * t)
        self.in_time[name_of(symbols.distribution(clock, survival=True))] = survival
        self.in_time[name_of(symbols.distribution(clock))] = lambda t: 1 - survival(t)
        if self.model.report.manuscript.method == "supplementary":
            self.in_time[name_of(symbols.hazard(clock))] = lambda t: rate**2 * t / (1 + rate * t)
        self.transforms[density] = lambda s, n=0: (-1) ** n * math.factorial(n + 1) * rate**2 / (s + rate) ** (n + 2)
        self.constants[name_of(symbols.mean(clock))] = 2 / rate

    def _add_measure(self, label, query):
        symbols = self.symbols
        letter = symbols.functions[label][0]

        def transform(s, state=None):
            value = self.chain.transform(query, s, state)
            if label not in symbols.stieltjes_labels:
                return value
            return 1 / s - value if query.is_passage else value / s

        self.constants[name_of(symbols.query(query))] = self.chain.value(query)
        whole = symbols.reliability() if label == "mtsf" else symbols.query(query)
        self.transforms[name_of(whole)] = partial(self.chain.transform, query)
        self.transforms[name_of(letter.at(r"\circ"))] = transform
        for state in self.model.states:
            self.transforms[name_of(letter.at(symbols.index(state)))] = partial(transform, state=state)

    def _add_states(self):
        self.states = {Name(self.symbols.letter("state"), self.symbols.index(x)): x for x in self.model.states}
        for name, state in self.states.items():
            self.transforms.setdefault(name, lambda s, x=state: self.chain.occupancy(s)[self.chain.states == x].sum())

    def value(self, tree, variables):
        """Evaluate a formula. Where `t` is None, a function of time stands for its transform."""
        kind, *parts = tree
        if kind == "number":
            return parts[0]
        if kind == "name":
            return self._named(*parts, variables)
        if kind == "sum":
            return sum(sign * self.value(term, variables) for sign, term in parts[0])
        if kind == "integral":
            integrand, variable, high = parts
            depth = max(np.ndim(x) for x in variables.values())
            limit = high and self.value(high, variables)
            return integral(lambda x: self.value(integrand, variables | {variable: x}), limit, depth)
        first, *second = (self.value(part, variables) for part in parts)
        if kind == "exp":
            return np.exp(first)
        if kind in ("/", "^"):
            return first / second[0] if kind == "/" else first ** second[0]
        return first * second[0] * (variables["s"] if kind == r"\circledS" else 1)

    def _named(self, name, arguments, variables):
        s = variables["s"]
        if name.letter in variables and name == Name(name.letter):
            return variables[name.letter]
        if name.letter == r"\partial":
            return variables[f"d/d{name.subscript}"]
        if not arguments and name in self.constants:
            return self.constants[name]
        values = [self.value(x, variables) for x in arguments]
        if arguments == (("number", 0),) and (name, "at 0") in self.defined:
            return self.value(self.defined[name, "at 0"][1], {"s": 0})
        if len(values) == 2:
            return self._density(name.plain, values[0], s)
        if name.stars or (values and values[0] is None):
            return self.transform(name, values[0] if values and values[0] is not None else s)
        if name in self.in_time and values:
            return self.in_time[name](*values)
        if (name, len(values)) in self.defined:
            letters, formula = self.defined[name, len(values)]
            return self.value(formula, {"s": s} | dict(zip(letters, values, strict=True)))
        # A symbol without its star stands for its value at s = 0.
        assert not values, name
        return self.transform(name._replace(stars=1), 0)

    def _density(self, name, age, s):
        """Return the transform of a state's density in the age."""
        if np.ndim(age) == 0 and age == 0:
            state = self.states[name]
            return self.chain.restarts(self.chain.occupancy(s), state) + self.chain.start.get(state, 0)
        letters, formula = self.defined[name._replace(stars=1), 2]
        return self.value(formula, dict(zip(letters, (age, s), strict=True)))

    def transform(self, name, s):
        """Return the Laplace transform of a function, its derivative or, with two stars, its Stieltjes transform."""
        plain, starred = name.plain, name.plain._replace(stars=1)
        if name.letter in _ENTRIES and (name.letter not in _ENTRIES.values() or np.all(s == 0)):
            density = starred._replace(letter=_ENTRIES[name.letter])
            if np.all(s == 0):
                return self._named(plain._replace(letter=density.letter.replace("q", "p")), (), {"s": 0})
            return self.transform(density, s) / (1 if name.stars else s)
        if name.stars == 2:
            if (name, 1) in self.defined:
                return self.value(self.defined[name, 1][1], {"s": s})
            return s * self.transform(starred, s)
        if name.primes and not name.stars:
            return s * self.transforms[plain](s) - self.chain.start.get(self.states[plain], 0)
        if plain in self.transforms:
            return self.transforms[plain](s, *[name.primes] * bool(name.primes))
        if name.letter == self.symbols.letter("delta"):
            return 1
        if np.all(s == 0) and (plain, 0) in self.defined:
            return self.value(self.defined[plain, 0][1], {"s": 0})
        for key, divisor in (((starred, 0), 1), ((starred, 1), 1), ((plain._replace(stars=2), 1), s)):
            if key in self.defined:
                return self.value(self.defined[key][1], {"s": s}) / divisor
        return self.laplace(
            ("name", plain, (("name", Name("t"), ()),)) if plain in self.in_time else self.defined[plain, 1][1], s
        )

    def laplace(self, tree, s):
        """Return the transform of a formula in t."""
        terms = [term for _, term in tree[1]] if tree[0] == "sum" else [tree]
        if all(term[0] == "name" and term[2] and term[1] not in self.in_time for term in terms):
            return self.value(tree, {"s": s, "t": None})
        return integral(lambda t: np.exp(-s * t) * self.value(tree, {"s": s, "t": t}))

    def _define(self, left, right, again):
        """Record an equation as a definition, unless its left side is known. Tell whether it was recorded."""
        if left[0] == "sum" and left[1][0][1][1] == Name(self.symbols.letter("D"), "1", primes=1):
            # Of D'(0) - N'(0), only the difference is given and used.
            (_, first), (_, second) = left[1]
            return self._define(first, right, again) and self._define(second, ("number", 0), again)
        if left[0] != "name":
            return False
        _, name, arguments = left
        is_known = name.plain in self.transforms and len(arguments) == 1 if arguments else name in self.constants
        is_any = name.letter == self.symbols.functions[ANY_MEASURE][0].head
        if is_known or is_any or (len(arguments) == 2 and (not name.stars or arguments[0][0] == "number")):
            return False
        key = (name, "at 0" if arguments == (("number", 0),) else len(arguments))
        if key in self.defined and not again:
            return False
        self.defined[key] = ([x[1].letter for x in arguments if x[0] == "name"], right)
        return True

    def _check(self, left, right, latex):
        function = left[2] if left[0] == "*" else left
        variables = (
            {"s": S, "t": None, self.symbols.letter("age"): AGE}
            if left[0] == "*" or "(t)" in latex[0] or "t)" in latex[0]
            else {"s": S}
        )
        if left[0] == "*" and function[0] == "name" and function[1].plain in self.states:
            variables |= self._derivatives(function, variables)
        found, expected = self.value(left, variables), self.value(right, variables)
        scale = self.value(function, variables) if right == ("number", 0) and left[0] == "*" else 0
        assert found + scale == close(expected + scale, 1e-7), " = ".join(latex)
        letter = function[1].letter if function[0] == "name" else ""
        self.checked[letter] = self.checked.get(letter, 0) + 1

    def _derivatives(self, function, variables):
        """Return the factors by which the derivatives in time and in the age multiply a state's transform."""
        age = self.symbols.letter("age")
        value = self.value(function, variables)
        # The complex step gives a derivative without cancellation.
        slope = np.imag(self.value(function, variables | {age: AGE + 1e-30j})) / 1e-30
        start = self.chain.start.get(self.states[function[1].plain], 0) if len(function[2]) == 1 else 0
        return {"d/dt": S - start / value, f"d/d{age}": slope / value}

    def read(self, report, unread=r"pmatrix|\\sum"):
        """Check a report, except the equations that match `unread`. Return the counts of those that were checked."""
        general, _, particular = report.partition(r"\section{Particular case}")
        pending = self._defined_in(general, unread, again=False)
        function, free_term = self.symbols.functions[ANY_MEASURE]
        shared = [x for x in pending if x[0][0] == "name" and x[0][1].letter == function.head]
        others = [x for x in pending if x not in shared]
        for heading, cells in free_terms_in(general).items():
            for index in (*map(self.symbols.index, self.model.states), r"\circ"):
                self.transforms[Name(function.head, index)] = self.transforms[
                    name_of(heading)._replace(subscript=index)
                ]
                self.transforms[Name(free_term.head, index)] = partial(self.laplace, parsed(cells.get(index, "0")))
            for equation in shared:
                self._check(*equation)
        for equation in others:
            self._check(*equation)
        # The particular case changes parts, so the results that it does not repeat are checked again.
        results = {left[1]: (left, *rest) for left, *rest in others if left[0] == "name" and not left[2]}
        changed = self._defined_in(particular, unread, again=True)
        results |= {left[1]: (left, *rest) for left, *rest in changed}
        for equation in results.values() if particular else ():
            self._check(*equation)
        return self.checked

    def _defined_in(self, text, unread, again):
        """Record the definitions in a text, and return its other equations."""
        pending = []
        for latex in equations_in(text):
            if not re.search(unread, "=".join(latex)):
                *lefts, right = map(parsed, latex)
                pending += [(left, right, latex) for left in lefts if not self._define(left, right, again)]
        return pending
