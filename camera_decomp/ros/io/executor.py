"""Runs one node's callbacks, for a fraction of what rclpy's executor costs."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.exceptions import InvalidHandle
from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node

_WAIT_NS = 100_000_000
_EVENTS_EVERY_S = 0.5


class LeanExecutor:
    """rclpy's executor builds two wait sets and a task for each message, which costs more than
    most of our callbacks. This waits once, and calls the timers and subscriptions itself.

    Services and QoS events are rare, and are left to rclpy's executor. All callbacks must be plain
    functions, and only they may destroy the node's timers and subscriptions.
    """

    def __init__(self, node: Node) -> None:
        self._node, self._rclpys = node, SingleThreadedExecutor()
        self._rclpys.add_node(node)
        self._events_due_s = 0.0

    def spin_once(self) -> None:
        """Wait a tenth of a second at most, and then give each ready callback one turn."""
        timers, subscriptions, has_request = self._wait()
        for timer in timers:
            self._attempt(_call, timer)
        for subscription in subscriptions:
            self._attempt(_deliver, subscription)
        if has_request or time.monotonic() > self._events_due_s:
            self._events_due_s = time.monotonic() + _EVENTS_EVERY_S
            self._attempt(self._rclpys.spin_once, 0)

    def close(self) -> None:
        """Left to the garbage collector, rclpy's executor may free its parts in the wrong order."""
        self._rclpys.shutdown()

    def _attempt(self, work: Callable[[Any], None], argument: Any) -> None:
        try:
            work(argument)
        except Exception as error:  # such as a string in a message that is not UTF-8
            self._node.get_logger().error(f"carrying on after {error!r}", throttle_duration_sec=5)

    def _wait(self) -> tuple[list[Any], list[Any], bool]:
        node = self._node
        subscriptions = [s for s in node.subscriptions if s.callback_group.can_execute(s)]
        timers, services = list(node.timers), list(node.services)
        sizes = len(subscriptions), 0, len(timers), 0, len(services), 0
        waits = rclpy_implementation.WaitSet(*sizes, node.context.handle)
        waits.clear_entities()
        for subscription in subscriptions:
            waits.add_subscription(subscription.handle)
        for timer in timers:
            waits.add_timer(timer.handle)
        for service in services:
            waits.add_service(service.handle)
        waits.wait(_WAIT_NS)
        due, heard = waits.get_ready_entities("timer"), waits.get_ready_entities("subscription")
        return (
            [timer for timer in timers if due and timer.handle.pointer in due],
            [each for each in subscriptions if heard and each.handle.pointer in heard],
            bool(waits.get_ready_entities("service")),
        )


def _call(timer: Any) -> None:
    try:
        with timer.handle:
            if not timer.handle.is_timer_ready():  # an earlier callback has cancelled or reset it
                return
            timer.handle.call_timer()
    except InvalidHandle:  # or has destroyed it
        return
    timer.callback()


def _deliver(subscription: Any) -> None:
    try:
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
    except InvalidHandle:  # an earlier callback has closed it
        return
    if taken is not None:
        subscription.callback(taken[0])
