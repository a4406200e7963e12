"""Forward-mode automatic differentiation of an expression graph, substitution of nodes, and propagation of errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import partial

from derive.advice import Remedy
from derive.errors import DeriveError, TooLargeError
from derive.graph.exponentials import Position, convolution, generator, propagator, propagator_parts
from derive.graph.nodes import Binding, Graph, Node, ancestors
from derive.graph.quadrature import finite, integrate

# Rounding leaves noise of about 1e-16 of a value in its derivative per relative change of the variable. An
# integral converges to 1e-10 of its size, so a size of at least this share of the value keeps the noise in tolerance.
NOISE_FLOOR = Fraction(1, 10**4)
# Two derivatives that differ by less count as equal. This is 100 times the tolerance for two instants to be equal.
_DERIVATIVE_ROUNDING = Fraction(1, 10**13)

# The operations that have a method of `Graph` which folds constants.
_FOLDING: dict[str, Callable[..., Node]] = {
    name: getattr(Graph, name) for name in ("add", "subtract", "multiply", "divide", "exp", "where")
}


def per_relative_change(variable: Node) -> Node:
    """Return 1/|variable|, or 1 at 0. A value times this factor is the size of a derivative whose elasticity is 1."""
    graph = variable.graph
    size = graph.node("abs", variable)
    return 1 / graph.where(graph.less(graph.zero, size), size, graph.one)


def differentiate(outputs: Sequence[Node], variable: Node, side: int = 1) -> list[Node]:
    """Return the one-sided derivatives of the outputs, as an input rises or, if `side` is -1, as it falls.

    Two times that are equal now will not be equal once the input has changed. So each comparison that is a tie is
    decided by the derivatives of its two sides, and every node that depends on the comparison is rebuilt.
    The derivatives are undefined if the change opens an exit from a closed class of states.
    """
    graph = variable.graph
    # The keys of these dictionaries are the original nodes.
    derivatives: dict[Node, Node] = {variable: graph.one}
    rebuilt: dict[Node, Node] = {}
    # For an operation with several results: a function from the index of a result to its derivative.
    item_derivatives: dict[Node, Callable[..., Node]] = {}
    floor = NOISE_FLOOR * per_relative_change(variable)
    opens_a_class = graph.zero

    def current(nodes: Sequence[Node]) -> list[Node]:
        return [rebuilt.get(node, node) for node in nodes]

    def derivatives_of(nodes: Sequence[Node]) -> list[Node]:
        return [derivatives.get(node, graph.zero) for node in nodes]

    for original in ancestors(outputs):
        op = original.op
        node = original
        if any(arg in rebuilt for arg in original.args):
            node = rebuilt[original] = _with_arguments(original, current(original.args))
        if op == "item":
            if original.args[0] in item_derivatives:
                derivatives[original] = item_derivatives[original.args[0]](original.data)
            continue
        arg_derivatives = derivatives_of(original.args)
        if all(derivative is graph.zero for derivative in arg_derivatives):
            continue
        args = current(original.args)
        if op == "less":
            if arg_derivatives[0] is not arg_derivatives[1]:
                a, b = args
                # As the input falls, the side with the greater derivative becomes the lesser.
                directed = arg_derivatives if side > 0 else arg_derivatives[::-1]
                rebuilt[original] = graph.precedes(a, b, _has_lesser_derivative(a, b, directed, variable))
        elif op == "negligible":
            exit_rate = args[0]
            grows = graph.less(graph.zero, arg_derivatives[0] * side)
            # Such a test inside an integral is repeated outside it, where the integral's variable has no meaning.
            if not original.scope:
                opens = graph.where(graph.less(graph.zero, exit_rate), graph.zero, grows)
                opens_a_class = graph.either(opens_a_class, opens)
        elif op == "finite" and original.args[0].op == "multiply":
            # An empty piece of an integral may widen. That term counts even if the integrand's derivative is NaN.
            factors = original.args[0].args
            a, b = current(factors)
            da, db = derivatives_of(factors)
            derivatives[original] = finite(da * b) + finite(a * db)
        elif op == "integrate":
            item_derivatives[original] = _integral_derivatives(node, arg_derivatives, floor).__getitem__
        elif op == "defer":
            derivatives[original] = graph.node("defer", *arg_derivatives, data=node.data)
        elif op == "renew":
            item_derivatives[original] = partial(graph.item, _renewal_derivatives(node, arg_derivatives))
        elif op == "propagate":
            item_derivatives[original] = _propagator_derivatives(node, arg_derivatives)
        else:
            derivatives[original] = _chain_rule(op, node, args, arg_derivatives)
    return [graph.where(opens_a_class, graph.undefined, derivative) for derivative in derivatives_of(outputs)]


def _has_lesser_derivative(a: Node, b: Node, derivatives: Sequence[Node], variable: Node) -> Node:
    """Return the condition that the first of two equal values has the lesser of the two derivatives."""
    graph = a.graph
    lead = graph.gap(*derivatives)
    if not lead.scope:
        return graph.less(lead, graph.zero)
    # In an integral, rounding can make a time equal to the end of its piece while their derivatives differ a little.
    time = next((x.args[0] for x in (a, b) if x.op == "gap"), a)
    usual_size = graph.minimum(graph.one, graph.node("abs", time) * per_relative_change(variable))
    return graph.less(lead, -_DERIVATIVE_ROUNDING * usual_size)


def _integral_derivatives(node: Node, arg_derivatives: Sequence[Node], floor: Node) -> list[Node]:
    """Return the derivative of each result of an "integrate" node, by differentiating under the integral sign.

    A derivative that is 0 leaves only noise to integrate, which would never converge. So each is paired with a size,
    `floor` times the original integrand, against which its error is measured.
    """
    graph = node.graph
    variable, results, paired = node.data
    count = results // 2 if paired else results
    varying = [k for k in range(count) if arg_derivatives[k] is not graph.zero]
    # An integral over an empty range has no size of its own, and gets a bell-shaped curve of area 1.
    bell = 1 / (2 + graph.exp(variable) + graph.exp(-variable))
    sizes = []
    for k in varying:
        is_nonzero = graph.less(graph.zero, graph.node("abs", graph.item(node, k)))
        size = graph.where(is_nonzero, node.args[k], bell)
        if paired:
            size += node.args[k + count]
        sizes.append(floor * size)
    binding = Binding(variable, 2 * len(varying), paired=True)
    integral = graph.node("integrate", *(arg_derivatives[k] for k in varying), *sizes, data=binding)
    return [graph.item(integral, varying.index(k)) if k in varying else graph.zero for k in range(count)]


def _renewal_derivatives(node: Node, arg_derivatives: Sequence[Node]) -> Node:
    """Return the node whose results are the derivatives of the results of a "renew" node.

    The sparse solver carries only one derivative beside each number, so this can be done only once.
    """
    chain, mode, has_derivatives = node.data
    if has_derivatives:
        raise TooLargeError("a derivative of a derivative is available only for a smaller model")
    return node.graph.node("renew", *node.args, *arg_derivatives, data=(chain, mode, True))


def _chain_rule(op: str, node: Node, args: Sequence[Node], arg_derivatives: Sequence[Node]) -> Node:
    """Return the derivative of an operation that has one result, `node`.

    Below, a is the first argument and b is the last, and da and db are their derivatives.
    """
    graph = node.graph
    a, b = args[0], args[-1]
    da, db = arg_derivatives[0], arg_derivatives[-1]
    match op:
        case "add":
            return da + db
        case "subtract" | "gap":
            return da - db
        case "abs":
            return graph.where(graph.less(a, graph.zero), -da, da)
        case "negate":
            return -da
        case "multiply":
            return da * b + a * db
        case "divide":
            return (da - node * db) / b
        case "power":
            return b * graph.node("power", a, b - 1) * da + finite(node * graph.node("log", a)) * db
        case "exp":
            return node * da
        case "expm1":
            return graph.exp(a) * da
        case "log":
            return da / a
        case "log1p":
            return da / (1 + a)
        case "sqrt":
            return da / (2 * node)
        case "erfc":
            return -2 * graph.exp(-(a * a)) * da / graph.node("sqrt", graph.node("pi"))
        case "lgamma":
            return graph.node("digamma", a) * da
        case "finite":
            return da if da is graph.zero else graph.node("finite", da)
        case "where":
            branches = zip(args[1:], arg_derivatives[1:], strict=True)
            return graph.where(a, *(graph.undefined if x is graph.infinity else dx for x, dx in branches))
        case "convolve":
            return _convolution_derivative(node, args, arg_derivatives)
        case "gamma_tail" | "gamma_head":
            by_shape = graph.zero if da is graph.zero else _gamma_tail_by_shape(a, b) * da
            tail_derivative = by_shape - _gamma_density(a, b) * db
            return tail_derivative if op == "gamma_tail" else -tail_derivative
        case "pdf" | "cdf" | "sf":
            raise DeriveError("this derivative needs the law of every clock", Remedy.GIVE_ANY_LAW)
    raise DeriveError("a second derivative in the shape of a gamma law is not available")


def _convolution_derivative(node: Node, args: Sequence[Node], arg_derivatives: Sequence[Node]) -> Node:
    """Return the derivative of the convolution of exp(-a t) and exp(-b t)."""
    graph = node.graph
    a, b, time = args
    da, db, dtime = arg_derivatives
    by_rates = convolution([a, a, b], time) * da + convolution([a, b, b], time) * db
    is_b_slower = graph.less(b, a)
    slow = graph.where(is_b_slower, b, a)
    fast = graph.where(is_b_slower, a, b)
    return (graph.exp(-(fast * time)) - slow * node) * dtime - by_rates


def _gamma_density(shape: Node, x: Node) -> Node:
    """Return the density at x of the gamma law with this shape and the rate 1."""
    graph = x.graph
    return graph.exp((shape - 1) * graph.node("log", x) - x - graph.node("lgamma", shape))


def _gamma_tail_by_shape(shape: Node, x: Node) -> Node:
    """Return the derivative of the regularised upper incomplete gamma function with respect to its shape."""
    graph = x.graph

    def density_by_shape(u: Node, _remaining: Node) -> list[Node]:
        return [(graph.node("log", u) - graph.node("digamma", shape)) * _gamma_density(shape, u)]

    # The integral over all u is 0, so either side of x gives the result. Less cancels on the side without the peak.
    with graph.inside(shape, x):
        head = integrate(density_by_shape, graph.zero, graph.minimum(x, shape), ())[0]
        tail = integrate(density_by_shape, graph.maximum(x, shape), None, ())[0]
    return graph.where(graph.less(x, shape), -head, tail)


def _propagator_derivatives(node: Node, arg_derivatives: Sequence[Node]) -> Callable[[Position], Node]:
    """Return a function that gives the derivative of each entry of a matrix exponential.

    The derivative of exp(A t) is the upper right block of exp([[A, A'], [0, A]] t), plus exp(A t) A t'.
    """
    graph = node.graph
    groups, positions = node.data
    size = len(groups)
    time, leaks, rates = propagator_parts(node)
    time_derivative, leak_derivatives, rate_derivatives = propagator_parts(node, arg_derivatives)

    def nonzero_entries(leaks: list[Node], rates: list[Node]) -> dict[Position, Node]:
        entries = generator(dict(zip(positions, rates, strict=True)), leaks, groups)
        return {position: entry for position, entry in entries.items() if entry is not graph.zero}

    matrix = nonzero_entries(leaks, rates)
    matrix_derivative = nonzero_entries(leak_derivatives, rate_derivatives)
    doubled = {(i + k, j + k): rate for k in (0, size) for (i, j), rate in zip(positions, rates, strict=True)}
    doubled |= {(i, j + size): entry for (i, j), entry in matrix_derivative.items()}
    doubled_groups = [*groups, *(group + max(groups) + 1 for group in groups)]
    doubled_exponential = propagator(doubled, leaks * 2, doubled_groups, time)

    def entry_derivative(position: Position) -> Node:
        row, column = position
        inflow = graph.total(graph.item(node, (row, k)) * entry for (k, j), entry in matrix.items() if j == column)
        derivative = inflow * time_derivative
        if matrix_derivative:
            derivative += graph.item(doubled_exponential, (row, column + size))
        return derivative

    return entry_derivative


def substitute(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Rebuild the outputs with some of the nodes that they depend on replaced."""
    rebuilt = dict(replacements)
    for node in ancestors(outputs):
        if node not in replacements and any(arg in rebuilt for arg in node.args):
            rebuilt[node] = _with_arguments(node, [rebuilt.get(arg, arg) for arg in node.args])
    return [rebuilt.get(output, output) for output in outputs]


def propagated_error(value: Node, errors: Mapping[Node, Node]) -> Node:
    """Estimate the error of a value from the errors of some nodes that it depends on.

    Each of those nodes is moved up and down by its error, and the larger changes of the value are added up.
    """
    if value in errors:
        return errors[value]
    graph = value.graph
    total = graph.zero
    for node, error in errors.items():
        limits = (node + error, node - error)
        changes = [graph.node("abs", substitute([value], {node: limit})[0] - value) for limit in limits]
        total += graph.maximum(*changes)
    return total


def _with_arguments(node: Node, args: Sequence[Node]) -> Node:
    """Return the operation of a node applied to other arguments."""
    if node.op in _FOLDING:
        return _FOLDING[node.op](node.graph, *args)
    if node.op == "negate":
        return -args[0]
    return node.graph.node(node.op, *args, data=node.data)
