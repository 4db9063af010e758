"""Verdicts on delta and on the lens, in words for the person watching."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from .skew import SIGNIFICANT_SIGMAS
from .tracker import LensStatus

_WELL_LEARNED = 0.01  # the focal length's relative sigma


class Level(IntEnum):
    """The values are those of diagnostic_msgs/DiagnosticStatus."""

    OK = 0
    WARN = 1
    ERROR = 2
    STALE = 3


class Verdict(NamedTuple):
    """`code` names the kind of verdict for programs; `message` may be reworded."""

    level: Level
    message: str
    code: str = ""


@dataclass(frozen=True)
class SkewLimits:
    warn_deg: float = 0.5
    error_deg: float = 2.0

    def level(self, delta: float | None, sigma: float | None) -> Level:
        """Raised only for a delta that is both large and beyond what noise explains."""
        if delta is None or abs(delta) <= SIGNIFICANT_SIGMAS * (sigma or 0.0):
            return Level.OK
        size_deg = math.degrees(abs(delta))
        if size_deg > self.error_deg:
            return Level.ERROR
        return Level.WARN if size_deg > self.warn_deg else Level.OK

    def verdict(self, delta: float | None, sigma: float | None) -> Verdict:
        if delta is None:
            return Verdict(Level.OK, "delta is not observable: the view is flat or too sparse")
        level = self.level(delta, sigma)
        if level is not Level.OK:
            return Verdict(
                level,
                f"the image axes are skewed by {math.degrees(delta):.2f} deg: look for a rolling "
                "shutter in fast motion, a target that is out of square, or a bad matrix",
            )
        if math.degrees(abs(delta)) > self.warn_deg:
            return Verdict(level, "delta is within its noise")
        return Verdict(level, "the image axes are square")


def lens_verdict(status: LensStatus) -> Verdict:
    if status.problem:
        using = "a learned lens stands in" if status.source == "learned" else "it is still in use"
        return Verdict(Level.WARN, f"{status.problem}; {using}: calibrate again, or leave it out")
    if status.source == "calibration":
        return Verdict(Level.OK, "using the given calibration")
    if status.source == "per_frame":
        return Verdict(Level.OK, "fitting the intrinsics afresh in each frame")
    if status.focal_sigma is None or status.focal_sigma > _WELL_LEARNED:
        return Verdict(Level.WARN, "learning the lens: move round the target, and come closer")
    return Verdict(Level.OK, "using the learned lens")
