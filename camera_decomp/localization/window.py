"""The latest keyframes, kept to be linearised again, so that an early mistake is taken back."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array
from . import twists
from .motion import ERRORS, STILL
from .odometry import Odometer
from .smoother import RigKeyframe, Smoother
from .state import CAMERA, OFFSET, POSE, RobotState

MOST_NODES, MOST_PARTS = 240, 36  # these bound the work for a frame, and the memory
_KEPT_NODES, _KEPT_PARTS = 100, 28  # once the window has been full
_RETIMED_S = 0.01  # a path is looked up again when the stamps' offset has moved by this
_NO_SWAY = np.zeros((POSE, POSE))


class Solved(NamedTuple):
    """`cost` is the nodes' evidence. `skews` has each camera's pooled delta and its sigma."""

    window: "KeyframeWindow"
    state: RobotState
    cost: float
    skews: dict[int, tuple[float, float]]
    steps: int


class KeyframeWindow(NamedTuple):
    """`prior` is of the first node, from all that went before it, and has every part seen."""

    prior: RobotState
    nodes: tuple[RigKeyframe, ...]

    @classmethod
    def at(cls, state: RobotState) -> "KeyframeWindow":
        return cls(state, (RigKeyframe(STILL, None, _NO_SWAY, state.pose, -math.inf, state.pose),))

    @property
    def is_full(self) -> bool:
        return len(self.nodes) > MOST_NODES or len(self.prior.parts) > MOST_PARTS

    def reopened(self, node: RigKeyframe) -> "KeyframeWindow":
        """A new window's first node becomes the keyframe `node`, for its frame to be added."""
        return self._replace(nodes=(node._replace(motion=STILL, seen=None, pose=self.prior.pose),))

    def without(self, part: int, before: float) -> "KeyframeWindow":
        """Without the part's quads in the frames before this stamp."""

        def cleared(node: RigKeyframe) -> RigKeyframe:
            if node.seen is None or node.stamp >= before or part not in node.seen.parts:
                return node
            kept = node.seen.parts != part
            return node._replace(seen=node.seen.only(kept) if kept.any() else None)

        return self._replace(nodes=tuple(map(cleared, self.nodes)))

    def loosened(self, stamp: float, covariance: Array) -> "KeyframeWindow | None":
        """With a slip on the way to the frame with this stamp; None if that has left the window."""
        for number, node in enumerate(self.nodes):
            if number and node.stamp == stamp:
                slipped = node._replace(motion=node.motion.loosened(covariance))
                return self._replace(
                    nodes=(*self.nodes[:number], slipped, *self.nodes[number + 1 :])
                )
        return None

    def solved(self, vector: Array, odometer: Odometer) -> Solved | None:
        """Linearises every node again, from `vector`. None if that does not settle."""
        nodes = [_retimed(node, vector, odometer) for node in self.nodes]
        try:
            smoother, steps = Smoother(self.prior, nodes, vector), 1
            while not smoother.step():
                steps += 1
            if not smoother.settled or not math.isfinite(smoother.best.cost):
                return None
            state, cost = smoother.posterior(), smoother.evidence_cost()
        except np.linalg.LinAlgError:
            return None
        moved = tuple(node._replace(pose=pose) for node, pose in zip(nodes, smoother.trial[0]))
        return Solved(KeyframeWindow(self.prior, moved), state, cost, smoother.skews(), steps)

    def trimmed(self, state: RobotState) -> "KeyframeWindow":
        """Folds the oldest nodes into the prior, and forgets the parts seen longest ago."""
        nodes, first, recent = self.nodes, len(self.nodes) - 1, dict[int, None]()
        by_age = [part for n in nodes[::-1] if n.seen is not None for part in n.seen.parts.tolist()]
        parts = tuple(dict.fromkeys([*by_age, *state.parts]))[:_KEPT_PARTS]
        while first > max(len(nodes) - _KEPT_NODES, 1):
            if (seen := nodes[first].seen) is not None:
                recent.update(dict.fromkeys(seen.parts.tolist()))
            if len(recent) > _KEPT_PARTS:
                break
            first -= 1
        try:
            smoother = Smoother(self.prior, nodes[: first + 1], state.vector, skew_free=True)
            smoother.step()
            prior = smoother.posterior()
        except np.linalg.LinAlgError:
            return KeyframeWindow.at(state.only(parts))
        return KeyframeWindow(
            prior.only(parts), (nodes[first]._replace(seen=None), *nodes[first + 1 :])
        )

    def aged(self, drift: Array) -> "KeyframeWindow":
        """With `drift` added to the covariance of the odometry's errors and the cameras."""
        return self._replace(prior=self.prior.widened(slice(POSE, POSE + len(drift)), drift))


def _retimed(node: RigKeyframe, vector: Array, odometer: Odometer) -> RigKeyframe:
    if (seen := node.seen) is None:
        return node
    offset = vector.item(ERRORS + CAMERA * seen.cameras.item(0) + OFFSET)
    time = node.stamp + offset
    if (
        abs(offset - seen.offsets.item(0)) < _RETIMED_S
        or not odometer.times[0] < time < odometer.now
    ):
        return node
    path = twists.inverted(node.odometry) @ odometer.pose_at(time)
    paths, rates = (
        np.tile(path, (seen.size, 1, 1)),
        np.tile(odometer.rate_at(time)[0], (seen.size, 1)),
    )
    timed = seen._replace(paths=paths, rates=rates, offsets=np.full(seen.size, offset))
    return node._replace(seen=timed)
