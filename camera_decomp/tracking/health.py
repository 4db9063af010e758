"""Verdicts on delta, the lens and the target, in words for the person watching."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from .frame.skew import SIGNIFICANT_SIGMAS
from .status import LensStatus, TargetStatus

_WELL_LEARNED = 0.01  # the focal length's relative sigma
_WELL_FOLDED = math.radians(0.3)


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
            message = "delta is not observable: the view is flat or too sparse"
            return Verdict(Level.OK, message, "not_observable")
        level = self.level(delta, sigma)
        if level is not Level.OK:
            return Verdict(
                level,
                f"the image axes are skewed by {math.degrees(delta):.2f} deg: look for a rolling "
                "shutter in fast motion, a target that is out of square, or a bad matrix",
                "skewed",
            )
        if math.degrees(abs(delta)) > self.warn_deg:
            return Verdict(level, "delta is within its noise", "within_noise")
        return Verdict(level, "the image axes are square", "square")


def lens_verdict(status: LensStatus) -> Verdict:
    if status.problem:
        using = "a learned lens stands in" if status.source == "learned" else "it is still in use"
        message = f"{status.problem}; {using}: calibrate again, or leave it out"
        return Verdict(Level.WARN, message, "wrong_calibration")
    if status.misfit_px is not None:
        return Verdict(
            Level.WARN,
            f"no lens model explains the views ({status.misfit_px:.1f} px are left, which the "
            "covariance allows for): check the target's description, or rectify the images",
            "unexplained_lens",
        )
    if status.source == "calibration":
        return Verdict(Level.OK, "using the given calibration", "calibrated")
    if status.source == "per_frame":
        return Verdict(Level.OK, "fitting the intrinsics afresh in each frame", "per_frame")
    if status.focal_sigma is None or status.focal_sigma > _WELL_LEARNED:
        message = "learning the lens: move round the target, and come closer"
        return Verdict(Level.WARN, message, "learning")
    return Verdict(Level.OK, "using the learned lens", "learned")


def target_verdict(status: TargetStatus, part_names: Sequence[str] = ()) -> Verdict:
    """What was learned of the target and the shutter. Lengths are taken to be in metres."""

    def name(part: int) -> str:
        return part_names[part] if 0 <= part < len(part_names) else f"part {part}"

    cure = "fix it in place, or correct the target's file"
    if status.strays:
        message = f"{name(status.strays[0])} is nowhere near its drawing, and is left out: {cure}"
        return Verdict(Level.WARN, message, "part_astray")
    if (worst := status.implausible) is not None:
        how = f"{math.degrees(worst.turn):.1f}° and {1e3 * worst.shift:.1f} mm"
        message = (
            f"{name(worst.part)} is {how} from its drawing, beyond any plausible build: {cure}"
        )
        return Verdict(Level.WARN, message, "part_implausible")
    facts = []
    known = [fold for fold in status.folds if fold.sigma < _WELL_FOLDED]
    for fold in sorted(known, key=lambda f: (not f.walls, -abs(f.built - f.drawn)))[:3]:
        one, other = fold.parts
        only = fold.walls and sum(f.walls for f in status.folds) == 1
        pair = "the walls" if only else f"{name(one)} and {name(other)}"
        facts.append(f"{pair} meet at {math.degrees(fold.built):.1f}°")
    if status.error is not None:
        facts.append(f"the target is {1e3 * status.error:.1f} mm from its drawing")
    if status.knocked:
        facts.append(f"{name(status.knocked[-1])} moved, and was learned again")
    if status.readout_s is not None:
        readout_ms = 1e3 * status.readout_s
        facts.append(f"readout {readout_ms:.0f} ms" if readout_ms else "no rolling shutter")
    if not facts:
        return Verdict(Level.OK, "nothing is learned of the target or the shutter", "as_drawn")
    return Verdict(Level.OK, "; ".join(facts), "measured")
