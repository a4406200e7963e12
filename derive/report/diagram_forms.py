"""Lists the ways in which a diagram's transitions may be drawn: with frames, as a star, or plainly."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from derive.algebra.atoms import Expr
from derive.model.explicit import ExplicitModel
from derive.report.hubs import frames_for_hubs, with_shared_arrows
from derive.report.layout.frames import has_only_members
from derive.report.layout.records import Frames, StatePair
from derive.report.layout.scoring import is_planar

# A diagram of at most this many states is drawn plainly, if that leaves no fault.
_MOST_STATES_DRAWN_PLAINLY = 14
# The centre of a star has at least this many neighbours, and at least half of all states.
_LEAST_STAR_NEIGHBOURS = 10


class Form(NamedTuple):
    """A way to draw the transitions: with frames, as a star around an enlarged state, or plainly with neither."""

    labels: Mapping[StatePair, Expr]
    frames: Frames
    star_centre: str | None = None


def forms_of(model: ExplicitModel, labels: Mapping[StatePair, Expr], with_frames: bool) -> list[Form]:
    """Return the forms that a diagram may take, in the order in which they are tried."""
    pins = {name: complex(*state.at) for name, state in model.states.items() if state.at}
    frames = [members for members in frames_for_hubs(labels) if with_frames and has_only_members(members, pins)]
    forms = []
    if frames:
        forms.append(Form(*with_shared_arrows(labels, frames)))
    if len(frames) > 1:
        # Several frames may leave no good places, where the chief one alone does.
        forms.append(Form(*with_shared_arrows(labels, frames[:1])))
    centre = _star_centre(labels, len(model.states))
    # A ring cannot be fitted to a few given places. With all places given, as after a drag, the centre stays enlarged.
    if centre and len(pins) in (0, len(model.states)):
        forms.append(Form(labels, {}, centre))
    plain = Form(labels, {})
    if forms and len(model.states) <= _MOST_STATES_DRAWN_PLAINLY and is_planar(labels):
        return [plain, *forms]
    return [*forms, plain]


def _star_centre(pairs: Iterable[StatePair], state_count: int) -> str | None:
    """Return the state with most neighbours, if they are many, and the other arrows are few enough for a ring."""
    joined = dict.fromkeys((min(pair), max(pair)) for pair in pairs if pair[0] != pair[1])
    degrees = Counter(name for pair in joined for name in pair)
    least = max(_LEAST_STAR_NEIGHBOURS, state_count / 2, len(joined) - state_count)
    return next((name for name, degree in degrees.most_common(1) if degree >= least), None)
