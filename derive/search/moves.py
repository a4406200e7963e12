"""The small rewritings that the search tries on each value of a network, for as long as one saves something."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

from derive.search.network import Network
from derive.search.splitting import Splitter, TooLongError
from derive.search.terms import CALL, PRIME, PRODUCT, SUM, Items, Kind, Term, unsigned
from derive.walks import reachable

#: New forms for some values, to be taken together.
_Option: TypeAlias = Sequence[Term]
# How to make a value from two others: the operation, and each with its sign or exponent.
_Pair: TypeAlias = tuple[Kind, Term, int, Term, int]
# Pairs are listed among so many named values at most. Longer sums and products are not searched for pairs of items.
_MOST_OPERANDS, _MOST_ITEMS = 40, 8
# A piece is multiplied out if it has this many symbols, in at most so many unknowns.
_FEWEST_SYMBOLS, _MOST_SYMBOLS, _MOST_UNKNOWNS = 5, 60, 14


class Rewriter:
    def __init__(self, network: Network, is_chance: Callable[[Term], bool], tried: dict[object, Term | None]) -> None:
        self.network, self._algebra, self._is_chance, self._tried = network, network.algebra, is_chance, tried
        self._parents: dict[int, list[int]] = {}
        self._pairs: dict[int, _Pair] = {}
        self._operands: list[Term] = []
        self._singles: dict[int, Term] = {}
        # Dear moves wait for the cheap ones. Each keeps the values where it has failed, until something changes nearby.
        stages = [
            (self._tidied, self._shared, self._regrouped),
            (self._recognised,),
            (self._rescaled,),
            (self._resolved,),
        ]
        self._stages = [{move: set[int]() for move in moves} for moves in stages]

    def polish(self, until: int, depth: int | None = None) -> Network:
        """Rewrite until nothing in the first stages helps, or the algebra has done so much work."""
        stage, stages = 0, self._stages[:depth]
        while stage < len(stages) and self._algebra.work < until:
            stage = 0 if self._round(stages[stage], until) else stage + 1
        return self.network

    def _round(self, moves: Mapping[Callable[[Term], Iterator[_Option]], set[int]], until: int) -> bool:
        network, before = self.network, self.network.cost
        self._parents, self._pairs = network.parents(), {}
        self._algebra.work += len(network.forms)
        for value in [form.value for form in network.in_order() if form.kind is not CALL]:
            for move, failed in moves.items():
                if value in network.forms and value not in failed and self._algebra.work < until:
                    failed.add(value)
                    if network.improve(move(network.forms[value])):
                        self._reconsider(network.touched)
        return network.cost < before

    def _reconsider(self, touched: Sequence[int]) -> None:
        self._parents = parents = self.network.parents()
        forms = self.network.forms
        near = {*touched, *(x for value in touched for x in parents.get(value, ()))}
        near |= {x for value in near for x in parents.get(value, ())}
        near |= {item.value for value in touched if value in forms for item, _ in forms[value].items}
        for moves in self._stages:
            for failed in moves.values():
                failed -= near

    def _built(self, kind: Kind, items: Items) -> Term:
        return self._algebra.total(items) if kind is SUM else self._algebra.product(items)

    def _replaced(self, parent: Term, value: int, term: Term) -> Term:
        """Return a form with one item written as another term, and its brackets opened."""
        core, sign = unsigned(term)
        items: list[tuple[Term, int]] = []
        for item, count in parent.items:
            if item.value != value:
                items.append((item, count))
            elif core.kind is parent.kind:
                items += [(x, count * k * (sign if core.kind is SUM else 1)) for x, k in core.items]
                items += [(self._algebra.minus_one, count)] if sign < 0 and core.kind is PRODUCT else []
            else:
                items.append((term, count))
        return self._built(parent.kind, items)

    def _users(self, form: Term) -> list[Term]:
        return [self.network.forms[value] for value in self._parents.get(form.value, ())]

    def _tidied(self, form: Term) -> Iterator[_Option]:
        """Open brackets: those that nothing else uses, those in which something cancels, or one in all its places."""
        network, kind = self.network, form.kind
        inner = [x for item, _ in form.items if (x := network.form(item)).kind is kind]
        if any(map(network.is_private, inner)):
            yield [self._built(kind, network.flat(form, kind))]
        yield from ([self._replaced(form, x.value, x)] for x in inner if not network.is_private(x))
        users = self._users(form)
        if len(users) > 1 and form.value not in network.roots and all(x.kind is kind for x in users):
            yield [self._replaced(user, form.value, form) for user in users]

    def _regrouped(self, form: Term) -> Iterator[_Option]:
        """Take common factors out of a sum, or move factors of a product into one."""
        network, algebra = self.network, self._algebra
        if form.kind is SUM:
            yield from self._refactored(form, form.items)
            for k, (item, sign) in enumerate(form.items):
                factors = network.inside(item)
                for total, count in factors if len(factors) > 1 else ():
                    if total.kind is SUM and count == 1 and network.is_private(total):
                        spread = self._spread(total, [x for x in factors if x[0] is not total])
                        rest = [*form.items[:k], *form.items[k + 1 :], *((x, sign * n) for x, n in spread)]
                        yield from self._refactored(form, rest)
            return
        for item, count in form.items:
            if (total := network.form(item)).kind is SUM and abs(count) == 1 and network.is_private(total):
                others = [(x, k) for x, k in form.items if x is not item]
                held = {(x.value, k > 0) for term, _ in total.items for x, k in network.flat(term, PRODUCT)}
                cancelling = [(x, k) for x, k in others if (x.value, k * count < 0) in held]
                groups = [[x] for x in cancelling] + [cancelling] * (len(cancelling) > 1)
                for group in groups + [others] * (len(others) > len(cancelling) or len(others) == 0):
                    inner = algebra.total(self._spread(total, [(x, k * count) for x, k in group]))
                    yield [algebra.product([(inner, count), *(x for x in others if x not in group)])]

    def _refactored(self, form: Term, items: Items) -> Iterator[_Option]:
        network, algebra = self.network, self._algebra
        splits = [network.inside]
        if any(not network.is_private(x) and network.form(x).kind is PRODUCT for x, _ in items):
            splits.append(lambda term: network.flat(term, PRODUCT))
        for split in splits:
            yield [algebra.factored(items, split, lambda term: term)]

    def _spread(self, total: Term, factors: Items) -> list[tuple[Term, int]]:
        """Return the terms of a sum, each times some factors."""
        network, found = self.network, []
        for term, sign in total.items:
            own = network.flat(term, PRODUCT)
            cancels = network.is_private(term) or any(
                x.value == y.value and k * n < 0 for x, k in own for y, n in factors
            )
            found.append((self._algebra.product([*(own if cancels else [(term, 1)]), *factors]), sign))
        return found

    def _shared(self, form: Term) -> Iterator[_Option]:
        """Give some items one name in all the places where they stand together, or nearly so."""
        network, kind = self.network, form.kind
        own = {item.value: (item, count) for item, count in form.items}
        neighbours: dict[int, dict[int, list[int]]] = {}
        for value, (_, count) in own.items():
            for user in self._parents.get(value, ()):
                if user != form.value and (other := network.forms[user]).kind is kind:
                    theirs = next(k for x, k in other.items if x.value == value)
                    neighbours.setdefault(user, {1: [], -1: []})[1 if theirs * count > 0 else -1].append(value)
        self._algebra.work += len(neighbours)
        groups = {tuple(values): None for ways in neighbours.values() for values in ways.values() if len(values) > 1}
        for group in groups:
            holders = [
                (network.forms[user], way)
                for user, ways in neighbours.items()
                for way, values in ways.items()
                if set(group) <= set(values)
            ]
            items = [(own[value][0], 1 if own[value][1] > 0 else -1) for value in group]
            for way in (1, -1) if kind is PRODUCT else (1,):
                part = self._built(kind, [(x, way * k) for x, k in items])
                found = []
                for holder, direction in ((form, 1), *holders):
                    if holder.value != unsigned(part)[0].value:
                        rest = [*holder.items, *((x, -direction * k) for x, k in items), (part, direction * way)]
                        found.append(self._built(kind, rest))
                yield found
        for user, ways in neighbours.items():
            other = network.forms[user]
            for way, values in ways.items():
                if 1 < len(values) < len(other.items) < 2 * len(values):
                    yield [self._built(kind, [*form.items, *((x, -way * k) for x, k in other.items), (other, way)])]

    def _rescaled(self, form: Term) -> Iterator[_Option]:
        """Move a factor into a named sum or out of it, in all its places at once."""
        network, algebra, users = self.network, self._algebra, self._users(form)
        if form.kind is not SUM or form.value in network.roots or any(x.kind is CALL for x in users):
            return
        inner = [(x, -1 if k > 0 else 1) for term, _ in form.items for x, k in network.flat(term, PRODUCT)]
        outer = []
        for user in users:
            if user.kind is PRODUCT:
                count = next(k for x, k in user.items if x.value == form.value)
                outer.append([(x, 1 if k * count > 0 else -1) for x, k in user.items if x.value != form.value])
        scales: list[Items] = [[x] for x in inner if x[0].value != 1] + [[x] for group in outer for x in group]
        scales += [[(x, -k) for x, k in network.flat(term, PRODUCT)] for term, _ in form.items] + outer
        for scale in {tuple((x.value, k) for x, k in scale): scale for scale in scales if scale}.values():
            scaled = algebra.total(self._spread(form, scale))
            whole = algebra.product([(scaled, 1), *((x, -k) for x, k in scale)])
            if unsigned(scaled)[0].value != form.value:
                yield (
                    [self._replaced(user, form.value, whole) for user in users]
                    if unsigned(whole)[0].kind is PRODUCT and all(user.kind is PRODUCT for user in users)
                    else [whole, *(self._replaced(user, form.value, whole) for user in users if user.kind is PRODUCT)]
                )

    def _list_pairs(self) -> None:
        network, inverse = self.network, self._algebra.inverse
        leaves = {x.value: x for form in network.forms.values() for x, _ in form.items if not x.items}
        named = [x for x in network.forms.values() if not network.is_private(x)]
        self._operands = [*({1: self._algebra.one} | leaves).values(), *named][-_MOST_OPERANDS:]
        self._algebra.work += len(self._operands) ** 2 // 2
        pairs = self._pairs
        for first, second in itertools.combinations(self._operands, 2):
            a, b = first.value, second.value
            pairs[(a + b) % PRIME] = SUM, first, 1, second, 1
            pairs[(a - b) % PRIME] = SUM, first, 1, second, -1
            pairs[(b - a) % PRIME] = SUM, first, -1, second, 1
            pairs[a * b % PRIME] = PRODUCT, first, 1, second, 1
            pairs[a * inverse(b) % PRIME] = PRODUCT, first, 1, second, -1
            pairs[b * inverse(a) % PRIME] = PRODUCT, first, -1, second, 1
        self._singles = {x.value: x for x in self._operands}

    def _recognised(self, form: Term) -> Iterator[_Option]:
        """Look for the value, or that of two of its items, among those of two or three values that are there."""
        network, algebra, value = self.network, self._algebra, form.value
        if not self._pairs:
            self._list_pairs()
        later = set(reachable([value], lambda x: self._parents.get(x, ())))
        is_least = form.own == 1 and not any(x.items and network.is_private(x) for x, _ in form.items)

        def known(wanted: int, kind: Kind | None) -> Items | None:
            single = network.forms.get(wanted) or self._singles.get(wanted)
            if single and wanted not in later:
                return [(single, 1)]
            pair = None if is_least else self._pairs.get(wanted)
            if pair is None or pair[1].value in later or pair[3].value in later:
                return None
            items = [(pair[1], pair[2]), (pair[3], pair[4])]
            return items if pair[0] is kind else [(self._built(pair[0], items), 1)]

        operands = {x.value: x for x in (*self._operands, *(item for item, _ in form.items)) if x.value not in later}
        algebra.work += 2 * len(operands)
        reciprocal, present = algebra.inverse(value), {x.value for x, _ in form.items}
        for other, x in operands.items():
            inverse = algebra.inverse(other)
            for kind, count, rest, way in (
                (SUM, 1, (value - other) % PRIME, 1),
                (SUM, 1, (other - value) % PRIME, -1),
                (SUM, -1, (value + other) % PRIME, 1),
                (PRODUCT, 1, value * inverse % PRIME, 1),
                (PRODUCT, 1, other * reciprocal % PRIME, -1),
                (PRODUCT, -1, value * other % PRIME, 1),
            ):
                if (rest in network.forms or rest in self._pairs or rest in self._singles) and (
                    found := known(rest, kind)
                ):
                    if not (kind is form.kind and other in present and all(y.value in present for y, _ in found)):
                        yield [self._built(kind, [(x, count), *((y, k * way) for y, k in found)])]
        for two in itertools.combinations(form.items, 2) if 2 < len(form.items) <= _MOST_ITEMS else ():
            (first, m), (second, n) = two
            if form.kind is SUM:
                joint = (m * first.value + n * second.value) % PRIME
            else:
                joint = pow(first.value, m, PRIME) * pow(second.value, n, PRIME) % PRIME
            algebra.work += 3
            for way, wanted in ((1, joint), (-1, PRIME - joint if form.kind is SUM else algebra.inverse(joint))):
                if (found := known(wanted, form.kind)) and not all(y.value in present for y, _ in found):
                    rest = [x for x in form.items if x not in two]
                    yield [self._built(form.kind, [*rest, *((y, k * way) for y, k in found)])]

    def _resolved(self, form: Term) -> Iterator[_Option]:
        """Multiply out what has a name, and write it anew: in the names that it uses, and in those that they use."""
        network = self.network
        if network.is_private(form):
            return
        later = set(reachable([form.value], lambda x: self._parents.get(x, ())))
        opened = {form.value}
        for _ in range(2):
            unknowns, symbols = self._frontier(form, opened)
            key = (form.value, frozenset(unknowns))
            if (
                key not in self._tried
                and _FEWEST_SYMBOLS <= symbols <= _MOST_SYMBOLS
                and len(unknowns) <= _MOST_UNKNOWNS
            ):
                self._tried[key] = None
                splitter = Splitter(list(unknowns.values()), network.form, self._is_chance)
                with contextlib.suppress(TooLongError, ZeroDivisionError):
                    for other in network.forms.values():
                        if (
                            other.value not in later
                            and not network.is_private(other)
                            and other.kind is SUM
                            and other.value not in unknowns
                            and self._frontier(other, {other.value} | opened)[0].keys() <= unknowns.keys()
                        ):
                            splitter.know(other)
                    self._tried[key] = splitter.term(*splitter.fraction(form))
            if found := self._tried.get(key):
                yield [found]
            more = {value for value, x in unknowns.items() if x.kind in (SUM, PRODUCT)}
            if not more:
                return
            opened |= more

    def _frontier(self, form: Term, opened: set[int]) -> tuple[dict[int, Term], int]:
        """Return the names and unknowns that a form is written in, and how often they occur."""
        network, found, symbols, pending = self.network, dict[int, Term](), 0, [form]
        while pending and symbols <= _MOST_SYMBOLS:
            term = network.form(pending.pop())
            if term.kind in (SUM, PRODUCT) and (term.value in opened or network.is_private(term)):
                pending += [item for item, _ in term.items]
            else:
                symbols += 1
                found |= {} if term.kind is Kind.NUMBER else {term.value: term}
        return found, symbols
