"""A separate solver for models of events with Erlang clocks: Python runs their rules, and every stage is a state."""

import re

import numpy as np

from tests.markov import Markov


def events(*rules, sizes=None, variables=None, failed="k == n", **keys):
    """Return the tables of a model. Each rule is an event's name, condition, rate and assignments."""
    listed = [dict(zip(("name", "when", "on", "then"), rule, strict=True)) for rule in rules]
    keys = {"parameters": {"a": 0.3, "b": 0.1, "mu": 1.5}, **keys}
    return {
        "sizes": sizes or {"n": 3},
        "variables": variables or {"k": 0},
        "status": {"failed": failed},
        "events": listed,
        **keys,
    }


def run(text, names):
    code = re.sub(r"\blambda\b", "lambda_", str(text)).replace("^", "**")
    return eval(code, {**names, "lambda_": names.get("lambda"), "__builtins__": {"min": min, "max": max}})


def stationary(generator):
    """Solve by eliminating states without subtraction, after dropping those that are left for ever."""
    reaches = (generator > 0) | np.eye(len(generator), dtype=bool)
    for _ in range(10):
        reaches = reaches.astype(float) @ reaches > 0
    recurrent = np.flatnonzero(reaches.all(0))
    assert len(recurrent), "several closed classes"
    rates = generator[np.ix_(recurrent, recurrent)].copy()
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    weights = np.ones(len(rates))
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k]
    whole = np.zeros(len(generator))
    whole[recurrent] = weights / weights.sum()
    return whole


class Events:
    """`laws` has the stages and the rate of each clock. A state is the variables' values and the stages done."""

    def __init__(self, tables, sizes, laws):
        self.tables, self.laws = tables, laws
        self.constants = {**tables["parameters"], **sizes}
        self.start = tuple(run(x, sizes) for x in tables["variables"].values()), (0,) * len(laws)
        self.chain = Markov(self.start, self.moves)
        self.weights = stationary(self.chain.generator())

    def value(self, text, values, **more):
        return run(text, {**self.constants, **dict(zip(self.tables["variables"], values, strict=True)), **more})

    def is_paused(self, clock, values):
        entry = self.tables["clocks"][clock]
        return isinstance(entry, dict) and self.value(entry.get("paused_when", 0), values)

    def weight(self, event, values, clock=None):
        if not self.value(event.get("when", 1), values) or (clock and self.is_paused(clock, values)):
            return 0
        without = dict.fromkeys(self.laws, 0)
        rate = self.value(event["on"], values, **without)
        return self.value(event["on"], values, **{**without, clock: 1}) - rate if clock else rate

    def runs(self, clock, values):
        return any(self.weight(event, values, clock) for event in self.tables["events"])

    def after(self, event, state, ended):
        values, done = state
        changes = dict(x.split("=", 1) for x in re.split(r",(?![^()]*\))\s*", event["then"].replace(" =", "=", 1)) if x)
        changes = {name.strip(): text for name, text in changes.items()}
        later = tuple(int(self.value(changes.get(x, x).strip(), values)) for x in self.tables["variables"])
        fresh = (ended, *event.get("restart", ()))
        keeps = (x not in fresh and (self.runs(x, later) or self.is_paused(x, later)) for x in self.laws)
        return later, tuple(stage * bool(kept) for stage, kept in zip(done, keeps, strict=True))

    def moves(self, state):
        values, done = state
        for event in self.tables["events"]:
            if rate := self.weight(event, values):
                yield self.after(event, state, None), rate, event["name"]
        for k, (clock, (stages, rate)) in enumerate(self.laws.items()):
            if done[k] + 1 < stages and self.runs(clock, values):
                yield (values, (*done[:k], done[k] + 1, *done[k + 1 :])), rate, None
            for event in self.tables["events"] if done[k] + 1 == stages else ():
                if weight := self.weight(event, values, clock):
                    yield self.after(event, state, clock), rate * weight, event["name"]

    def average(self, text):
        return self.weights @ self.chain.vector(lambda state: self.value(text, state[0]))

    def count(self, event):
        return self.weights @ self.chain.rates_of(event)

    def mean_time_to(self, text):
        def restarting(state):
            for target, rate, _ in self.moves(state):
                yield (self.start, rate, "end") if self.value(text, target[0]) else (target, rate, None)

        chain = Markov(self.start, restarting)
        return 1 / (stationary(chain.generator()) @ chain.rates_of("end"))

    def measure(self, name):
        failed = self.tables["status"]["failed"]
        texts = {"mtsf": f"mean_time_to({failed})", "availability": f"time(not ({failed}))"}
        text = (texts | {"unavailability": f"time({failed})"} | self.tables.get("measures", {}))[name]
        function, argument = re.fullmatch(r"(\w+)\((.*)\)", text).groups()
        return getattr(self, {"time": "average"}.get(function, function))(argument)
