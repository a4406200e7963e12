"""Keeps a derivation symmetric in two like units: pairs steps with their mirror images, and counts what has none."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cache

from derive.simplify.special_points import SpecialPoints
from derive.simplify.terms import Term, within
from derive.solvers.symbolic.derivations.catalogue import Catalogue, Step


class Mirror:
    """Pairs the quantities and the steps of a catalogue. `swapped` gives each unknown the value of its partner."""

    def __init__(self, catalogue: Catalogue, swapped: Mapping[int, int]) -> None:
        self.point = SpecialPoints([swapped])
        self.point.definitions |= catalogue.definitions
        self._images_within = cache(lambda line: {x.value: self.image(x) for x in within([line])})
        #: The partner of each quantity that has one. What concerns both units alike is its own partner.
        self.partners = {
            key: self.image(leaf)
            for key, leaf in catalogue.quantities.items()
            if self.image(leaf) in catalogue.quantities
        }
        self._images: dict[Step, Step] = {}
        for key, partner in self.partners.items():
            by_operands = {frozenset(step.keys): step for step in reversed(catalogue.steps[partner])}
            for step in catalogue.steps[key] if key != partner else ():
                if image := by_operands.get(frozenset(self.partners.get(operand, 0) for operand in step.keys)):
                    self._images[step] = image

    def image(self, term: Term) -> int:
        """Return the value of a term with the two units swapped."""
        return self.point.values(term)[0] or 0

    def completed(self, steps: Mapping[int, Step]) -> dict[int, Step]:
        """Return some steps with their mirror images. Of two partners, the earlier decides."""
        completed: dict[int, Step] = {}
        for key, step in steps.items():
            if key not in completed:
                completed[key] = step
                if step in self._images:
                    completed.setdefault(self.partners[key], self._images[step])
        return completed

    def unpaired(self, lines: Iterable[Term]) -> int:
        """Count the subexpressions of some lines whose mirror image is in none of them."""
        images: dict[int, int] = {}
        for line in lines:
            images |= self._images_within(line)
        return sum(image not in images for image in images.values())
