"""Gathers the content of the sections with formulas, from the notation to the measures in time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from derive import limits
from derive.algebra.atoms import MatrixEntry, s
from derive.kernel.periods import Kernel
from derive.model.manuscript import Manuscript
from derive.report.sections.ages import age_section
from derive.report.sections.approximations import approximations, expansions
from derive.report.sections.correlation import correlations
from derive.report.sections.derived_measures import derived_measures
from derive.report.sections.displays import Displays
from derive.report.sections.kernel import KernelWriter, pause_transforms
from derive.report.sections.measures import AnalysisWriter
from derive.report.sections.notation_and_states import setting
from derive.report.sections.particular_case import particular_case
from derive.report.sections.supplementary import SupplementaryWriter, why_no_supplementary
from derive.report.sections.time_functions import inverses, time_functions
from derive.solution import Solution

# The kernel of more states would fill too many pages.
_MOST_REGENERATIVE_STATES = 30
#: What the templates read of a section that is left out.
LEFT_OUT: Mapping[str, Any] = {
    **dict.fromkeys(("ages", "rate_sums", "returns", "kolmogorov", "entries", "supplementary", "any_size")),
    **dict.fromkeys(("correlations", "analyses", "derived", "particular", "approximations"), ()),
    **dict.fromkeys(("in_time", "in_time_at_values", "without_inverse", "inverses"), ()),
}


def _can_be_listed(kernel: Kernel) -> bool:
    """Tell whether a report can list a kernel's entries and mean times.

    The mean times have no formula if a matrix depends on s, as that of a cycle under a paused clock does.
    """
    if kernel.size > limits.REPORT_ENTRIES or len(kernel.states) > _MOST_REGENERATIVE_STATES:
        return False
    if not kernel.space.has_pauses:
        return True
    entries = (entry for row in kernel.rows().values() for entry in row.values())
    return not any(x.has(s) for entry in entries for x in entry.atoms(MatrixEntry))


class Derivation:
    """The derivation of one solution, which can be laid out in several ways."""

    def __init__(self, solution: Solution, titles: Mapping[str, str], names_rate_sums: bool) -> None:
        """`titles` are the `measure_titles`. `names_rate_sums` tells that the kernel's template can define those."""
        self.solution = solution
        self._titles = titles
        self._names_rate_sums = names_rate_sums
        self._is_listed = all(map(_can_be_listed, solution.formulas.most_general.kernels))
        self._expansions = cache(lambda: expansions(solution))
        self._inverses = cache(lambda: inverses(solution))

    def content(self, displays: Displays, manuscript: Manuscript) -> dict[str, Any]:
        """Return the values that the templates read.

        The sections are laid out in the author's order, so that each named part is defined before its use.
        """
        solution = self.solution
        forms = solution.formulas.most_general
        kernel = forms.kernel
        with_equations = [x for x in manuscript.sections if x in ("kernel", "mtsf", "availability", "passages")]
        names_rate_sums = self._names_rate_sums and with_equations[:1] == ["kernel"]
        kernel_writer = KernelWriter(solution, displays, names_rate_sums) if self._is_listed else None
        is_supplementary = manuscript.method == "supplementary" and not why_no_supplementary(solution)
        supplementary = None
        if is_supplementary:
            supplementary = SupplementaryWriter(
                kernel_writer or KernelWriter(solution, displays, names_rate_sums=False)
            )
        analysis_writer = AnalysisWriter(solution, displays, kernel_writer, supplementary)
        complement = solution.model.complement_name
        content: dict[str, Any] = {
            **LEFT_OUT,
            "brief": None,
            "is_supplementary": is_supplementary,
            "is_general": solution.formulas.top_level == "general",
            "regenerative_count": len(kernel.states),
            "has_stages": any(kernel.space.stages),
            "setting": setting(solution, displays, self._titles),
            "has_passage_kernel": bool(
                kernel.why_not_regenerative and self._is_listed and any(x.space.goals for x in forms.kernels)
            ),
            "has_pauses": any(x.space.has_pauses for x in forms.kernels),
            "unavailability": solution.latex.symbols.name(complement) if complement else "",
        }

        def analyses(section: str) -> Callable[[], dict[str, Any]]:
            return lambda: {"analyses": (*content["analyses"], *analysis_writer.analyses(section))}

        writers: dict[str, Callable[[], dict[str, Any]]] = {
            "kernel": lambda: self._kernel(displays, analysis_writer, supplementary),
            **{section: analyses(section) for section in ("mtsf", "availability", "passages")},
            "profit": lambda: {"derived": derived_measures(solution, displays)},
            "particular": lambda: {"particular": particular_case(solution, displays)},
            "approximations": lambda: {"approximations": approximations(solution, displays, self._expansions())},
            "time": lambda: self._time(displays),
        }
        for section in filter(writers.__contains__, manuscript.sections):
            content |= writers[section]()
        return content

    def _kernel(
        self, displays: Displays, analysis_writer: AnalysisWriter, supplementary: SupplementaryWriter | None
    ) -> dict[str, Any]:
        """Return the content of the sections on the equations of the whole process."""
        solution = self.solution
        writer = analysis_writer.kernel_writer
        if supplementary:
            rate_sums = writer.rate_sums() if writer else None
            return {"rate_sums": rate_sums, "supplementary": supplementary.section(is_solved=self._is_listed)}
        # A process that is not Markov regenerative has a kernel only for some first passages.
        if not writer or writer.kernel.why_not_regenerative:
            return {"ages": age_section(solution, displays, self._is_listed)}
        return {
            "rate_sums": writer.rate_sums(),
            "returns": pause_transforms(solution, displays),
            "kolmogorov": writer.kolmogorov(),
            "entries": writer.used_entries(analysis_writer.used) if displays.is_short else writer.entries(),
            "correlations": correlations(solution, displays, writer.forms),
        }

    def _time(self, displays: Displays) -> dict[str, Any]:
        functions = time_functions(self.solution, displays, self._inverses())
        return {
            "in_time": functions.closed_forms,
            "in_time_at_values": functions.at_values,
            "without_inverse": functions.without_inverse,
            "inverses": functions.closed_forms.whole,
        }
