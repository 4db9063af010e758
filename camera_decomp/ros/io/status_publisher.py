"""Statuses on /diagnostics: once a second, and at once when something goes wrong."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from ...tracking.health import Level, Verdict
from .status import Status

TICK_S = 0.25
_TICKS_PER_REPORT = 4
_MOST_URGENT_REPORTS = 5  # between two ticks, so that a flood of faults cannot flood the topic
_LOG_EVERY_S, _REPEAT_EVERY_S = 5.0, 60.0  # a status, and the very same words


def steady_timer(node: Node, period_s: float, callback: Callable[[], None]) -> Any:
    """A timer that runs even when simulated time is paused or has not begun."""
    return node.create_timer(period_s, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


class Diagnostics:
    """`on_tick` runs four times a second, just before the statuses are looked at."""

    def __init__(self, node: Node, names: list[str], on_tick: Callable[[], None]) -> None:
        self._node, self._on_tick = node, on_tick
        self._prefix = f"{node.get_namespace()}/{node.get_name()}".lstrip("/")
        self._statuses = {name: Status() for name in names}
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._ticks = self._urgent = 0
        self._logged: dict[str, tuple[float, str]] = {}
        steady_timer(node, TICK_S, self._tick)

    def __getitem__(self, name: str) -> Status:
        return self._statuses[name]

    def add(self, names: Iterable[str]) -> None:
        self._statuses |= {name: Status() for name in names if name not in self._statuses}

    def all_stale(self, message: str, code: str) -> None:
        for status in self._statuses.values():
            status.note(Verdict(Level.STALE, message, code))

    def flush(self) -> None:
        """Report now if there is news. Call it after a frame's outputs, which must not wait."""
        if self._urgent < _MOST_URGENT_REPORTS and any(s.is_news for s in self._statuses.values()):
            self._urgent += 1
            self._report()

    def _tick(self) -> None:
        self._on_tick()
        self._ticks, self._urgent = self._ticks + 1, 0
        if self._ticks % _TICKS_PER_REPORT == 0:
            self._report()
        else:
            self.flush()

    def _report(self) -> None:
        report = DiagnosticArray()
        report.header.stamp = self._node.get_clock().now().to_msg()
        for name, status in self._statuses.items():
            level, message, code = status.verdict
            values = {**status.values, "code": code}
            report.status.append(
                DiagnosticStatus(
                    level=bytes([level]),
                    name=f"{self._prefix}: {name}",
                    message=message,
                    hardware_id=self._prefix,
                    values=[KeyValue(key=k, value=_text(v)) for k, v in values.items()],
                )
            )
            status.mark_reported()
            if level in (Level.WARN, Level.ERROR):
                self._log(name, message)
        self._publisher.publish(report)

    def _log(self, name: str, message: str) -> None:
        now_s, (then_s, said) = time.monotonic(), self._logged.get(name, (-math.inf, ""))
        if now_s - then_s >= (_REPEAT_EVERY_S if message == said else _LOG_EVERY_S):
            self._logged[name] = now_s, message
            self._node.get_logger().warning(f"{name}: {message}")


def _text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
