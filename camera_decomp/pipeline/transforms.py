"""The tree of frames that /tf and /tf_static describe, live or from a bag. Needs no tf2_ros."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..geometry.arrays import Array
from ..geometry.errors import CameraDecompError, MalformedInputError
from ..geometry.rotations import rotation_from_vector, rotation_from_xyzw, vector_from_rotation
from .message_readers import frame_name, stamp_ns

REWIND_NS = 10**9  # a stamp this far behind the newest is a clock that went back, not a late one
_HISTORY_NS = 10 * 10**9  # as tf2 keeps
_MOST_SAMPLES, _MOST_FRAMES = 2000, 4096
_UNIT_TOLERANCE = 0.01  # of a quaternion's squared length, as tf2 allows
_FARTHEST_M = 1e9  # past any map, and far short of overflow

Numbers = tuple[float, ...]  # x y z, then the quaternion's x y z w


class NoTransformError(CameraDecompError):
    """TF does not join two frames."""


@dataclass
class _Link:
    """A frame's places in its parent, oldest first. A static link has one, for all time."""

    parent: str
    static: bool
    stamps_ns: list[int] = field(default_factory=list)
    samples: list[Numbers] = field(default_factory=list)

    def add(self, stamp: int, sample: Numbers) -> None:
        stamps, samples = self.stamps_ns, self.samples
        if stamps and (self.static or stamp < stamps[-1] - REWIND_NS):
            del stamps[:], samples[:]
        place = bisect_left(stamps, stamp)
        if place == len(stamps) or stamps[place] != stamp:
            stamps.insert(place, stamp)
            samples.insert(place, sample)
        old = max(bisect_left(stamps, stamps[-1] - _HISTORY_NS), len(stamps) - _MOST_SAMPLES)
        del stamps[:old], samples[:old]

    def at(self, stamp: int) -> Array:
        """Interpolated, and held beyond the ends: a joint's state may come after the picture."""
        after = bisect_left(self.stamps_ns, stamp)
        if after in (0, len(self.samples)) or self.stamps_ns[after] == stamp:
            return as_matrix(self.samples[min(after, len(self.samples) - 1)])
        start, end = self.stamps_ns[after - 1 : after + 1]
        first, last = map(as_matrix, self.samples[after - 1 : after + 1])
        share = (stamp - start) / (end - start)
        turn = vector_from_rotation(last[:3, :3] @ first[:3, :3].T)
        first[:3, :3] = rotation_from_vector(share * turn) @ first[:3, :3]
        first[:3, 3] += share * (last[:3, 3] - first[:3, 3])
        return first


class TransformTree:
    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}
        self._refused: dict[str, str] = {}  # by child, why its latest transform was left out

    def add(self, transform: Any, static: bool) -> None:
        """Take a geometry_msgs/TransformStamped, or raise MalformedInputError as tf2 would."""
        parent, child = frame_name(transform.header.frame_id), frame_name(transform.child_frame_id)
        if not parent or not child or parent == child:
            raise MalformedInputError(
                f"a transform joins {parent!r} to {child!r}: give it two frames that differ"
            )
        is_new = child not in self._links and child not in self._refused
        if is_new and len(self._links) + len(self._refused) >= _MOST_FRAMES:
            raise MalformedInputError(f"TF is past the limit of {_MOST_FRAMES} frames: use fewer")
        try:
            stamp, motion = 0 if static else stamp_ns(transform.header), transform.transform
            what = f"the transform {parent} -> {child}"
            sample = pose_numbers(motion.translation, motion.rotation, what)
        except MalformedInputError as error:
            self._refused[child] = str(error)
            raise
        self._refused.pop(child, None)
        link = self._links.get(child)
        if link is None or (link.parent, link.static) != (parent, static):
            link = self._links[child] = _Link(parent, static)
        link.add(stamp, sample)

    def lookup(self, parent: str, child: str, stamp: int) -> Array:
        """`parent` from `child` as a 4x4 matrix, by way of any frames between them."""
        up, down = self._route(parent, child)
        matrix = np.eye(4)
        for link in up:
            matrix = link.at(stamp) @ matrix
        for link in reversed(down):
            matrix = inverse(link.at(stamp)) @ matrix
        return matrix

    def span_ns(self, parent: str, child: str) -> tuple[int, int] | None:
        """The first and last time at which every link between them is known; None if all are
        static."""
        up, down = self._route(parent, child)
        moving = [link.stamps_ns for link in up + down if not link.static]
        return (max(s[0] for s in moving), min(s[-1] for s in moving)) if moving else None

    def refusal(self, parent: str, child: str) -> str | None:
        """Why the latest transform of a link between them was left out, if one was."""
        between = set(self._ancestors(parent)) ^ set(self._ancestors(child))
        return next((why for frame, why in self._refused.items() if frame in between), None)

    def static_children(self, parent: str) -> dict[str, Array]:
        links = self._links.items()
        return {name: k.at(0) for name, k in links if k.static and k.parent == parent}

    def _route(self, parent: str, child: str) -> tuple[list[_Link], list[_Link]]:
        """The links from `child`, and from `parent`, up to the frame that is above both."""
        lines = self._ancestors(child), self._ancestors(parent)
        common = next((frame for frame in lines[0] if frame in lines[1]), None)
        if common is None:
            raise NoTransformError(self._why_apart(*lines))
        up, down = ([self._links[f] for f in line[: line.index(common)]] for line in lines)
        return up, down

    def _ancestors(self, frame: str) -> list[str]:
        """From the frame itself to its root, or to where a loop closes."""
        line = {frame: None}
        while frame in self._links and (frame := self._links[frame].parent) not in line:
            line[frame] = None
        return list(line)

    def _why_apart(self, *lines: list[str]) -> str:
        known = {*self._links, *(link.parent for link in self._links.values())}
        if missing := [line[0] for line in lines if line[0] not in known]:
            roots = sorted(known - self._links.keys())[:5]
            there = f", whose roots are {', '.join(roots)}" if roots else ""
            return f"{missing[0]} is not in TF{there}"
        return f"{lines[0][0]} and {lines[1][0]} are in different trees of TF"


def pose_numbers(position: Any, quaternion: Any, what: str) -> Numbers:
    """Of a message's two halves, checked. `what` names them in an error."""
    p, q = position, quaternion
    numbers = p.x, p.y, p.z, q.x, q.y, q.z, q.w
    if not math.hypot(*numbers) < _FARTHEST_M:
        raise MalformedInputError(f"{what} holds NaN or an absurd number: check its publisher")
    if abs(math.hypot(*numbers[3:]) ** 2 - 1) >= _UNIT_TOLERANCE:
        raise MalformedInputError(f"{what} has a quaternion whose length is not 1: normalise it")
    return numbers


def as_matrix(numbers: Numbers) -> Array:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation_from_xyzw(numbers[3:]), numbers[:3]
    return matrix


def inverse(matrix: Array) -> Array:
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = matrix[:3, :3].T, -matrix[:3, 3] @ matrix[:3, :3]
    return result
