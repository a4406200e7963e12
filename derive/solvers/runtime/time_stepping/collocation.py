"""Builds and solves one time step of the Markov renewal equations, by collocation with polynomials.

An *entry* is a state of a subordinated chain in which its clocks start. The unknowns are the *flows*: the rates of
entering the entries. The nodes are the start of the step and the Radau points, so a step may be far longer than a
repair. Every kernel is positive, and each flow is solved for at its own size, so a rare flow is as accurate as a
common one.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from derive.solvers.runtime.effort import _Effort
from derive.solvers.runtime.time_stepping.epochs import _MarchBudget, _SubordinatedChain
from derive.solvers.runtime.time_stepping.histories import _AgeHistory, _CompetingRisks
from derive.solvers.runtime.time_stepping.legendre import (
    _composite_gauss_rule,
    _gauss_rule_on_intervals,
    _legendre_basis,
)

# What a subordinated chain holds: a distribution of age or, if it has no clock, the probability of each state.
_ChainContent = _AgeHistory | NDArray[np.float64]


class _CollocationNodes:
    """The collocation nodes on [0, 1], and the Lagrange polynomials through them."""

    def __init__(self, terms: int) -> None:
        self.terms = terms
        radau = np.polynomial.legendre.legroots([0] * (terms - 2) + [-1, 1]).real
        self.points: NDArray[np.float64] = np.r_[0, (1 + np.sort(radau)[:-1]) / 2, 1]
        (self._gauss_points,), (self._gauss_weights,) = _composite_gauss_rule(np.array([0.0, 1.0]), terms)
        #: The matrices that give a Legendre series from its values at the nodes, and at the Gauss points.
        self.to_series = np.linalg.inv(_legendre_basis(2 * self.points - 1, terms))
        self.gauss_to_series = np.linalg.inv(_legendre_basis(2 * self._gauss_points - 1, terms))

    def value_weights(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the weight of each node in the value at each of these points."""
        return _legendre_basis(2 * points - 1, self.terms) @ self.to_series

    def integral_weights(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the weight of each node in the integral from 0 to each of these points."""
        means: NDArray[np.float64] = self._gauss_weights @ self.value_weights(points[:, None] * self._gauss_points)
        return points[:, None] * means


class _LocalKernel:
    """The kernel of a subordinated chain: the outputs that follow at each age from a flow into one of its entries.

    The *outputs* are the flows into all entries, the columns, and then the probability of each state of the chain.
    """

    def __init__(
        self, chain: _SubordinatedChain, risks: _CompetingRisks, nodes: _CollocationNodes, budget: _MarchBudget
    ) -> None:
        self.chain = chain
        self.risks = risks
        self._nodes = nodes
        self._budget = budget
        self.fastest_rate = float((chain.rates.sum(1) + chain.exit_rates).max())
        in_state = np.zeros((len(chain.rewards), *chain.rates.shape))
        in_state[0] = np.eye(len(chain.rates))
        self._rewards = np.concatenate([chain.rewards, in_state], 2)
        #: By the ends of a panel, its part of the result of `_on_panels`.
        self._panels: dict[tuple[float, float], NDArray[np.float64]] = {}

    def _doubling_ages(self, end: float) -> NDArray[np.float64]:
        """Return the powers of 2 below an end between which exp(At) is smooth."""
        if not (self.fastest_rate and end):
            return np.zeros(0)
        ages: NDArray[np.float64] = 2.0 ** np.arange(np.floor(-np.log2(self.fastest_rate)), np.log2(end))
        return ages[ages < end]

    def _from_entries(self, ages: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the entries' rows of exp(At) at each age."""
        rows = self.chain.exponentials(ages.ravel(), self._budget)[:, self.chain.entries]
        return rows.reshape(*ages.shape, *rows.shape[1:])

    def _on_panels(self, edges: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the Gauss nodes between these ages, and the kernel at the nodes times their weights."""
        panels = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
        if missing := [panel for panel in panels if panel not in self._panels]:
            ages, weights = _gauss_rule_on_intervals(np.array(missing), self._nodes.terms)
            rewards = np.tensordot(self.risks.channels(ages) * weights, self._rewards, (0, 0))
            self._panels |= zip(missing, self._from_entries(ages) @ rewards, strict=True)
        ages, _ = _composite_gauss_rule(edges, self._nodes.terms)
        return ages.ravel(), np.concatenate([self._panels[panel] for panel in panels])

    def response(self, width: float) -> NDArray[np.float64]:
        """Return the convolution with the kernel on a step, as a linear map from the flows to the outputs.

        Its axes are the entry, the node of its flow, the output, and the node of the output.
        """
        nodes, risks = self._nodes, self.risks
        times = width * nodes.points
        response = np.zeros((nodes.terms, nodes.terms, len(self.chain.entries), self._rewards.shape[2]))
        if not len(self.chain.entries):
            return response.transpose(2, 1, 3, 0)
        if end := min(width, risks.greatest_age):
            starts = [0, *risks.kinks]
            edges = np.concatenate([risks.edges, times, *(start + self._doubling_ages(end) for start in starts)])
            ages, kernel = self._on_panels(np.unique(np.minimum(edges, end)))
            self._budget.spend(50 * _Effort.CALL + len(ages) * (3000 + 2 * response.size * _Effort.FLOP))
            entry_times = times[:, None] - ages
            weights = nodes.value_weights(np.maximum(entry_times, 0) / width) * (entry_times > 0)[..., None]
            response += np.tensordot(weights, kernel, (1, 0))
        # At these nodes, a fixed clock may end that started within the step.
        is_due = risks.ages_due_at(times) < 0
        if is_due.any():
            (probabilities,) = self._from_entries(np.array([risks.fixed_time]))
            outputs = probabilities @ np.tensordot(risks.masses_at_fixed_time(), self._rewards, 1)
            weights = nodes.value_weights((times[is_due] - risks.fixed_time) / width)
            response[is_due] += np.multiply.outer(weights, outputs)
        return response.transpose(2, 1, 3, 0)

    def new_densities(self, width: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return cells of age after a step, and the density that the flow at each entry and node leaves on them."""
        nodes = self._nodes
        end = min(width, self.risks.greatest_age)
        edges = np.r_[0, self._doubling_ages(end)[1:], end]
        ages, _ = _composite_gauss_rule(edges, nodes.terms)
        weights = nodes.value_weights(1 - ages / width)
        probabilities = self._from_entries(ages)
        # k is a term, q a Gauss point, c a cell, m a node, g an entry, and n a state.
        densities = np.einsum("kq,cqm,cqgn->gmckn", nodes.gauss_to_series, weights, probabilities, optimize=True)
        return edges, densities.reshape(len(densities) * nodes.terms, *densities.shape[2:])


class _CollocationStep:
    """The linear equations of a step of one width, for the kernels of all chains of an epoch.

    The unknowns are the flows into each entry at each node.
    """

    def __init__(
        self, kernels: Sequence[_LocalKernel], width: float, nodes: _CollocationNodes, budget: _MarchBudget
    ) -> None:
        self.times = width * nodes.points
        self._kernels = kernels
        sizes = [len(kernel.chain.entries) * nodes.terms for kernel in kernels]
        self._unknowns = sum(sizes)
        #: The range of each chain's unknowns.
        self._spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        # The flows and the columns are the outputs that all chains share.
        shared = kernels[0].chain.rewards.shape[2]
        budget.spend(self._unknowns**3 * 4 * _Effort.FLOP + self._unknowns * shared * nodes.terms * 10 * _Effort.ENTRY)
        responses = [kernel.response(width) for kernel in kernels]
        self._response = np.concatenate([x[:, :, :shared].reshape(-1, shared * nodes.terms) for x in responses])
        equations = np.eye(self._unknowns) - self._response[:, : self._unknowns]
        self._inverse = _block_gauss_jordan_inverse(equations, nodes.terms)
        exponentials = [kernel.chain.exponentials(self.times, budget) for kernel in kernels]
        #: For each chain, the maps from its states at the start to the shared outputs, and to its states at the end.
        self._states_to_outputs = [
            matrices @ kernel.chain.rewards[:, None] for matrices, kernel in zip(exponentials, kernels, strict=True)
        ]
        self._states_to_states = [matrices[-1] for matrices in exponentials]
        #: For each chain, the maps from its flows to its states at the end and, if it has clocks, to its densities.
        self._flows_to_states = [x[:, :, shared:, -1].reshape(-1, x.shape[2] - shared) for x in responses]
        self._flows_to_densities = {
            k: kernel.new_densities(width) for k, kernel in enumerate(kernels) if kernel.chain.laws
        }

    def solve(self, contents: Sequence[_ChainContent]) -> NDArray[np.float64]:
        """Return a row for each flow and then for each column, with its values at the nodes."""
        from_the_past = sum(
            np.einsum("cin,cino->oi", content.channels_at(self.times), to_outputs)
            if isinstance(content, _AgeHistory)
            else (content @ to_outputs[0]).T
            for content, to_outputs in zip(contents, self._states_to_outputs, strict=True)
        )
        flows = np.ravel(from_the_past)[: self._unknowns] @ self._inverse
        solution: NDArray[np.float64] = from_the_past + (flows @ self._response).reshape(np.shape(from_the_past))
        return solution

    def advance(self, contents: Sequence[_ChainContent], solution: NDArray[np.float64]) -> list[_ChainContent]:
        """Return what the chains hold at the end of the step. Histories are changed in place."""
        advanced: list[_ChainContent] = []
        for k, content in enumerate(contents):
            flows = solution.ravel()[self._spans[k]]
            if isinstance(content, _AgeHistory):
                edges, densities = self._flows_to_densities[k]
                content.change_states(self._states_to_states[k])
                content.advance(self.times[-1], edges, np.tensordot(flows, densities, 1))
                advanced.append(content)
            else:
                advanced.append(content @ self._states_to_states[k] + flows @ self._flows_to_states[k])
        return advanced


def _block_gauss_jordan_inverse(matrix: NDArray[np.float64], block_size: int) -> NDArray[np.float64]:
    """Invert a matrix by Gauss-Jordan elimination in blocks.

    Pivots are chosen only inside each block, so that no large flow swamps a small one.
    """
    matrix = matrix.copy()
    for start in range(0, len(matrix), block_size):
        block = slice(start, start + block_size)
        pivot_inverse = np.linalg.inv(matrix[block, block])
        column = matrix[:, block].copy()
        matrix[:, block] = 0
        matrix[block, block] = np.eye(block_size)
        row = pivot_inverse @ matrix[block]
        matrix -= column @ row
        matrix[block] = row
    return matrix
