"""How old the stamps are when they arrive, and whether that means a wrong clock."""

import math
from collections import deque

from ...tracking.health import Level, Verdict

PERSISTENT_S = 3.0
_FEWEST = 3
_AHEAD_S = 0.1  # /clock may tick as seldom as this
_FAR_S = 60.0  # no delay is this long
_DATE_S = 1e9  # in 2001; simulators' and devices' clocks start near zero


class StampAges:
    """Judges by the best recent stamp: a queue makes some late, and a wrong clock makes all."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, float]] = deque()  # arrival on a steady clock, and age
        self._stamp_s = self._now_s = 0.0

    def record(self, stamp_s: float, now_s: float, steady_s: float) -> None:
        """`now_s` is on the node's clock. A stamp of zero is none, and starts the watch afresh."""
        self._stamp_s, self._now_s, recent = stamp_s, now_s, self._recent
        if not stamp_s:
            recent.clear()
            return
        recent.append((steady_s, now_s - stamp_s))
        while len(recent) > _FEWEST and steady_s - recent[1][0] >= PERSISTENT_S:
            recent.popleft()

    @property
    def age_s(self) -> float:
        return self._recent[-1][1] if self._recent else math.nan

    def verdict(self, max_age_s: float | None) -> Verdict | None:
        """With no `max_age_s`, only another clock is a fault."""
        recent = self._recent
        if len(recent) < _FEWEST or recent[-1][0] - recent[0][0] < PERSISTENT_S:
            return None
        least_s, most_s = min(age for _, age in recent), max(age for _, age in recent)
        if least_s > _FAR_S and self._stamp_s > _DATE_S:  # a date long past: a recording
            return None
        if least_s > _FAR_S or most_s < -_FAR_S:
            return Verdict(
                Level.WARN,
                f"the stamps are on another clock ({self._stamp_s:.0f} s, while this node's reads "
                f"{self._now_s:.0f} s): set use_sim_time alike in every node, and check /clock "
                "and the driver's time source",
                "stamps_on_another_clock",
            )
        if max_age_s is None:
            return None
        if least_s > max_age_s:
            return Verdict(
                Level.WARN,
                f"the stamps are persistently old, by {least_s:.2f} s or more: usb_cam 0.8.1 "
                "stamps up to 1 s early, so use another driver or set stamp_offset_s; else check "
                "use_sim_time, the machines' clocks and their load",
                "stamps_old",
            )
        if most_s < -_AHEAD_S:
            return Verdict(
                Level.WARN,
                f"the stamps are in the future, by {-most_s:.2f} s or more: check use_sim_time, "
                "stamp_offset_s and the machines' clocks",
                "stamps_in_the_future",
            )
        return None
