"""An estimate in a few words, for rviz and the annotated image. Their fonts have only ASCII."""

import math
import re
from collections.abc import Iterable

from ..tracking.estimate import Estimate
from ..tracking.health import Level, Verdict

READY = "ready"


def delta_caption(estimate: Estimate) -> str:
    """A line for the frame's own delta, and one for the pooled, where each is known."""
    lines = []
    if estimate.delta is not None:
        lines.append(f"delta {angle_caption(estimate.delta, estimate.delta_sigma)}")
    if estimate.delta_pooled is not None:
        pooled = angle_caption(estimate.delta_pooled, estimate.delta_pooled_sigma)
        lines.append(f"pooled delta {pooled}")
    return "\n".join(lines) or "delta not observable"


def angle_caption(angle: float, sigma: float | None) -> str:
    spread = "" if sigma is None else f" +- {math.degrees(sigma):.2f}"
    return f"{round(math.degrees(angle), 2) + 0.0:.2f}{spread} deg"


def sigma_caption(estimate: Estimate) -> str:
    """Empty for a matrix, which says nothing of its errors."""
    if not estimate.covariance.any():
        return ""
    angle_deg = math.degrees(math.sqrt(abs(estimate.covariance[3:, 3:].trace())))
    return f"pose +- {1000 * estimate.position_sigma:.1f} mm, {angle_deg:.2f} deg"


def cure(message: str) -> str:
    """Our messages give the cause, and after the last colon or semicolon the cure."""
    return re.split("[:;] ", message)[-1]


def next_step(verdicts: Iterable[Verdict]) -> str:
    """The cure for the first verdict that is a fault, or READY."""
    faults = (v.message for v in verdicts if v.level in (Level.WARN, Level.ERROR))
    return cure(next(faults, READY))
