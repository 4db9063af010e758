"""How each point is moving across the image, which a rolling shutter turns into an error."""

import math

import numpy as np

from ...estimation.model import Model
from ...estimation.observation import Observation
from ...estimation.parts import matched
from ...geometry.arrays import Array, Mask
from ...geometry.linear import solve

LONGEST_GAP_S = 0.21  # a hand changes its course too much in any longer
_LONGEST_JUMP = 0.25  # of the image's height
_USUAL_SPEED = 0.3  # image heights a second, where nothing better is known
_PHOTO_SPEED = 0.08  # of a camera that is held still for a photograph
_MEMORY = 0.9  # the share of the past's squared misses that is kept at each frame
_JOLT, _JOLT_SPEED = 30.0, 0.1  # times the usual squared miss, plus so many heights a second
_NOT_RIGID_PX, _NOT_RIGID = 2.0, 0.2  # what a rigid motion may leave, plus this share of the move
_FIRST_MISS = 0.5  # the share of a speed that is in doubt, with no speed before it


class Motion:
    """Compares each frame's pixels with the last one's. No model is involved, so none can lag."""

    def __init__(self, size: tuple[int, int]) -> None:
        self._size, self._height = np.array(size, float), min(size)
        self._last: tuple[float, Observation, Mask] | None = None  # stamp, view and inliers
        self._twist: tuple[float, Array] | None = None  # the interval before, and its motion
        self._mean_square_miss = 0.0
        self._found: tuple[tuple[float, Array], float] | None = None

    def timed(self, observation: Observation, stamp: float, rolling: bool) -> Observation:
        """With its rows' delays, and its velocities as yet unknown.

        Photographs taken apart are thought to be nearly still, unless video has shown the shutter
        to be `rolling`.
        """
        apart = self._last is not None and not 0 < stamp - self._last[0] <= LONGEST_GAP_S
        speed = _USUAL_SPEED * self._height if rolling or not apart else _PHOTO_SPEED * self._height
        delays = np.minimum(np.maximum((observation.uv + 0.5) / self._size, 0.0), 1.0) - 0.5
        self._found = None
        return observation.in_motion(delays[:, ::-1], observation.velocities, speed)

    def sweep(self, observation: Observation, model: Model) -> Array | None:
        """(N, 6): the step of the pose at each point's row, if the last frame's motion goes on."""
        if self._twist is None or not model.readout_s:
            return None
        return (observation.delays @ model.readouts_s)[:, None] * self._twist[1]

    def moving(
        self, observation: Observation, stamp: float, by_pose: Array, inliers: Mask
    ) -> Observation:
        """With its velocities, if the last frame shows them. `by_pose` is (N, 2, 6)."""
        if self._last is None or not 0 < (gap_s := stamp - self._last[0]) <= LONGEST_GAP_S:
            return observation
        _, last, last_inliers = self._last
        places, found = matched(last.keys, observation.keys)
        both = inliers & found & last_inliers[places]
        moves = (observation.uv - last.uv.take(places, 0)).compress(both, 0).ravel()
        if len(moves) < 8:
            return observation
        # Fitting a rigid motion takes out most of the noise, and serves points that are new.
        rows = by_pose.compress(both, 0).reshape(-1, 6)
        twist = solve(rows.T.dot(rows), moves.dot(rows))
        left = moves - rows.dot(twist)
        reach = math.sqrt(moves.dot(moves) / len(moves))
        if not (
            reach < _LONGEST_JUMP * self._height
            and left.dot(left) < len(moves) * (_NOT_RIGID_PX + _NOT_RIGID * reach) ** 2
        ):
            return observation
        twist = now = twist / gap_s
        miss = (_FIRST_MISS * reach / gap_s) ** 2
        if self._twist is not None:
            # That is the motion half a frame ago: carry it on, and doubt it by as much.
            before_s, before = self._twist
            ahead = (twist - before) * (gap_s / (gap_s + before_s))
            now, change = twist + ahead, rows.dot(ahead)
            miss = float(change.dot(change)) / len(change)
            if miss > _JOLT * self._mean_square_miss + (_JOLT_SPEED * self._height) ** 2:
                # No hand does that. More likely the lens or the target changed between the frames.
                return observation.in_motion(
                    observation.delays, by_pose @ before, 2 * math.sqrt(miss)
                )
            miss = max(miss, _MEMORY * self._mean_square_miss + (1 - _MEMORY) * miss)
        self._found = (gap_s, twist), miss
        return observation.in_motion(observation.delays, by_pose @ now, math.sqrt(miss))

    def remember(self, observation: Observation, stamp: float, inliers: Mask) -> None:
        self._last = stamp, observation, inliers
        had, self._twist = self._twist, self._found and self._found[0]
        if had and self._found:
            self._mean_square_miss += (1 - _MEMORY) * (self._found[1] - self._mean_square_miss)
