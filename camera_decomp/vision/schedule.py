"""Which search each frame of a video gets. Work is spread by count, never by the clock."""

from collections.abc import Callable
from typing import NamedTuple

from .search import FULL, QUICK, SOFT, THOROUGH, Pass

_LOOK_EVERY = 5  # frames, while a part is missing
_SWEEP_EVERY = 15  # frames at most, between searches for missing parts that were not predicted
_FULL_EVERY = 30  # frames, between looks at every pixel while parts are followed
_CLOSE_EVERY = 15  # frames, between searches for markers that the lens bends, while all is lost
_WHILE_LOST = (FULL[0], QUICK, FULL[1], SOFT, FULL[2])  # one a frame


class Plan(NamedTuple):
    """One search. `close` adds markers that the lens bends; `blurred`, boards that show none."""

    looks: list[Pass]
    close: bool = False
    blurred: bool = False

    @property
    def complete(self) -> bool:
        """Whether every pixel is looked at."""
        return bool(self.looks) and self.looks[0].complete

    @property
    def broad(self) -> bool:
        """Whether it finds most markers in view. Any other search only adds to what is known."""
        return bool(self.looks) and self.looks[0] in (THOROUGH, FULL[0], QUICK, SOFT)


class Schedule:
    """`frame` counts from 1. `lost_frames` counts those in a row in which nothing was followed."""

    def __init__(self, has_tags: bool) -> None:
        self.frame = self.lost_frames = 0
        self.last_full = 0  # the last frame with a look at every pixel
        self._has_tags = has_tags
        self._owed: list[Pass] = []  # the rest of a thorough search
        self._last_look = self._last_sweep = self._last_close = self._last_blurred = 0
        self._watch_until = 0

    @property
    def watching(self) -> bool:
        return self.frame < self._watch_until

    @property
    def busy(self) -> bool:
        """Whether this frame has had its share of the work."""
        return self.frame > 1 and (self.watching or self._last_blurred == self.frame)

    def watch(self) -> None:
        """Something was lost in plain view, and is often back at once."""
        self._watch_until = self.frame + _LOOK_EVERY

    def owe_other_windows(self) -> None:
        self._owed = list(FULL[1:])

    def while_lost(self) -> Plan:
        if self.watching:
            owed = [self._owed.pop()] if self._owed and self._has_tags else []
            return Plan([FULL[0], *owed], blurred=True)
        look = _WHILE_LOST[(self.lost_frames - 1) % len(_WHILE_LOST)]
        close = look in FULL and self._since(self._last_close) >= _CLOSE_EVERY
        return Plan([look], close, blurred=look == QUICK)

    def while_following(
        self, missing: bool, shaken: bool, copies: bool, looks: Callable[[bool], list[Pass]]
    ) -> Plan | None:
        """At most one costly look a frame.

        Args:
            missing: something is wanted that is not followed.
            shaken: a board has lost many of its corners.
            copies: a marker was seen in two places.
            looks: gives the cheap looks for what is missing, when told if a sweep is due.
        """
        full = FULL[0 if copies else (self.frame // _FULL_EVERY - 1) % len(FULL)]
        full_due = self._since(self.last_full) >= _FULL_EVERY and (missing or self._has_tags)
        if self.watching and (missing or shaken):
            return Plan([FULL[0]])
        if full_due and full == FULL[0]:
            return Plan([full])
        if missing and self._since(self._last_look) >= _LOOK_EVERY:
            self._last_look = self.frame
            cheap = looks(self._since(self._last_sweep) >= _SWEEP_EVERY)
            return Plan(cheap) if cheap else None
        # The frame after a start is costly already, since nothing's speed is known.
        if missing and self._owed and self._since(self._last_sweep) > 1:
            return Plan([self._owed.pop()])
        if full_due:
            return Plan([full])
        if self._has_tags and self._since(self._last_close) >= _FULL_EVERY:
            return Plan([], close=True)
        return None

    def done(self, plan: Plan) -> None:
        if plan.close:
            self._last_close = self.frame
        if plan.blurred:
            self._last_blurred = self.frame
        if plan.complete:
            self.last_full = self.frame
        if plan.broad:
            self._last_look = self._last_sweep = self.frame

    def _since(self, frame: int) -> int:
        return self.frame - frame
