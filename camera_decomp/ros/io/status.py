"""One diagnostic status over time: raised at once, and lowered only after a quiet second."""

import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ...tracking.health import Level, Verdict

QUIET_S = 1.0


@dataclass
class _Noted:
    verdict: Verdict
    values: Mapping[str, Any]
    size: float
    last_s: float  # when its level was last met
    reported: bool = False


class Status:
    """Shows the worst recent verdict, so that a one-frame fault is neither missed nor a flicker."""

    def __init__(self, clock_s: Callable[[], float] = time.monotonic) -> None:
        self._clock_s = clock_s
        self._reported = Verdict(Level.STALE, "starting", "starting")
        self._by_rank = {-1: _Noted(self._reported, {}, 0, clock_s(), reported=True)}

    @property
    def verdict(self) -> Verdict:
        return self._worst.verdict

    @property
    def values(self) -> Mapping[str, Any]:
        return self._worst.values

    @property
    def _worst(self) -> _Noted:
        return self._by_rank[max(self._by_rank)]

    def note(
        self, verdict: Verdict, values: Mapping[str, Any] | None = None, size: float = 0
    ) -> None:
        """Among one level's verdicts since the last report, the greatest `size` is kept, and else
        the latest. With no `values`, those on show stay."""
        now_s, rank = self._clock_s(), -1 if verdict.level is Level.STALE else int(verdict.level)
        values = self.values if values is None else values
        self._by_rank = {r: n for r, n in self._by_rank.items() if now_s - n.last_s < QUIET_S}
        kept = self._by_rank.get(rank)
        if kept is None or kept.reported or size >= kept.size:
            self._by_rank[rank] = _Noted(verdict, values, size, now_s)
        else:
            kept.last_s = now_s

    def mark_reported(self) -> None:
        self._reported = self.verdict
        for noted in self._by_rank.values():
            noted.reported = True

    @property
    def is_news(self) -> bool:
        now, before = self.verdict, self._reported
        if now.level != before.level:
            return True
        return now.level is not Level.OK and _gist(now.message) != _gist(before.message)


def _gist(message: str) -> str:
    return re.sub(r"[-\d.]+", "", message)
