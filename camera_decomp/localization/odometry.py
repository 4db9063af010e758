"""The robot's odometry: made continuous, and summed from one keyframe to the next."""

import math
from bisect import bisect_left
from collections import deque
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array
from . import twists
from .motion import DRIFT_SIGMAS, ERRORS, STILL, Displacement, loose

CLOCK_BACK_S = 1.0  # a stamp that is older by less than this is only late
LATEST_FRAME_S = 2.0  # a frame that is further than this from the odometry is on another clock
RATE_SPAN_S = 0.1  # to each side of a time; over less, a velocity is mostly the odometry's noise
_BRIEF_S, _ABRUPT = 0.02, 0.1  # a shorter span, for a rate that changes by this much
_MOST_SAMPLES = 3000  # a minute's at 50 Hz
SAMPLE_S = 0.009  # of a quicker odometry, not every sample is kept
_KNOT_S = 0.095  # a step this short is an arc
_LEVEL = 2e-4  # metres and radians: a wheel odometry's z, roll and pitch vary by rounding alone
# A step is a jump if it leaves the last velocity by more than this: a least size, then what a
# robot's acceleration, and its whole range of speed, allow. Each is in radians, then metres.
_JUMP, _ACCELERATION, _SPEED = (0.15, 0.15), (40.0, 20.0), (6.0, 3.0)
_JOLT = 0.02  # metres or radians; a lesser jump than that stays in the path, but is doubted
_BEATS, _JITTER_A_CHANGE = 16, 0.6  # intervals; a stamp's sigma over their median change
_COASTS_S = 0.2  # how long a velocity is a better guess than standing still
_GLITCH = 0.5  # metres or radians; a shorter jump may be true motion, a longer is a new origin
_GAP_S, _AT_ORIGIN_M = 1.5, 0.05  # after a longer silence, odometry at its origin has restarted
_UNSEEN_SPEED, _UNSEEN_S = 0.5, 8.0  # in metres and radians a second, while odometry was away


class Knot(NamedTuple):
    """A sample of the odometry, and the motion to it from the last keyframe."""

    time: float
    pose: Array
    motion: Displacement


class Odometer:
    """Times are seconds from `epoch`, and never go back. `poses` have the jumps taken out.

    Attributes:
        errors, variances: as last learned; new steps are corrected by them, and drift by them.
        raw: the latest pose as it was given.
        wheels: whether z, roll and pitch have never changed.
        jitter_s: how far its stamps stray from a steady beat, and so from the truth.
        velocity: the latest twist a second.
        upset: the time and kind ("jumped", "restarted", "clock_back") of the latest upset.
    """

    def __init__(self, stamp: float, pose: Array) -> None:
        self.epoch, self.stamp, self.wheels = stamp, stamp, True
        self.errors, self.variances = np.zeros(ERRORS), np.array([*DRIFT_SIGMAS.values()]) ** 2
        self.times, self.poses, self.raw = [0.0], [pose], pose
        self.knots = deque([Knot(0.0, pose, STILL)])
        self.upset: tuple[float, str] | None = None
        self.upsets, self.jitter_s, self._intervals = 0, 0.0, deque[float](maxlen=_BEATS)
        self._jumps: list[tuple[float, Array]] = []  # their times and covariances
        self._smooth_from_raw, self.velocity = np.eye(4), np.zeros(6)
        self._level = pose[2].tolist()

    @property
    def now(self) -> float:
        return self.times[-1]

    @property
    def up(self) -> Array:
        """The odometry's z axis, in the base's frame."""
        return self.raw[2, :3]

    @property
    def beat_s(self) -> float:
        """The usual time between samples."""
        return float(np.median(self._intervals)) if self._intervals else 0.0

    def add(self, stamp: float, raw: Array) -> bool:
        """Returns false if the clock went back and the pose jumped: the robot may be anywhere."""
        seconds = stamp - self.stamp
        if -CLOCK_BACK_S < seconds <= 0:
            return True
        if clock_back := seconds < 0:
            seconds = _COASTS_S
            self.epoch = stamp - self.now - seconds
        time, step = stamp - self.epoch, twists.log(twists.inverted(self.raw) @ raw)
        if not clock_back:
            self._beat(seconds)
        kind = self._take_step(time, seconds, step, raw)
        if kind or clock_back:
            self.upset, self.upsets = (time, "clock_back" if clock_back else kind), self.upsets + 1
        if self.wheels:
            self.wheels = math.dist(raw[2].tolist(), self._level) < _LEVEL
        self.raw, self.stamp = raw, stamp
        if len(self.times) > 1 and self.times[-1] - self.times[-2] < SAMPLE_S:
            del self.times[-1], self.poses[-1]
        self.times.append(time)
        self.poses.append(self._smooth_from_raw @ raw)
        if len(self.times) > 1.25 * _MOST_SAMPLES:
            del self.times[:-_MOST_SAMPLES], self.poses[:-_MOST_SAMPLES]
        if kind or time > self.knots[-1].time + _KNOT_S:
            self.knots.append(self._knot(self.knots[-1], -1))
            while self.knots[1].time < time - 2 * LATEST_FRAME_S:
                self.knots.popleft()
        return not (clock_back and kind)

    def _beat(self, seconds: float) -> None:
        """Measure the sample interval by its median, which ignores a dropped sample or a pause."""
        self._intervals.append(seconds)
        beats = [*self._intervals]
        changes = sorted(abs(later - earlier) for earlier, later in zip(beats, beats[1:]))
        self.jitter_s = _JITTER_A_CHANGE * changes[(len(changes) - 1) // 2] if changes else 0.0

    def _take_step(self, time: float, seconds: float, step: Array, raw: Array) -> str:
        """Takes a jump out of the path, and leaves doubt in its place. Returns its kind."""
        expected = self.velocity * min(seconds, _COASTS_S)
        miss = (step - expected).tolist()
        sizes = math.hypot(*miss[:3]), math.hypot(*miss[3:])
        at_origin = seconds > _GAP_S and np.abs(raw[:2, 3]).max() < _AT_ORIGIN_M < sizes[1]
        allowed = [
            min(acceleration * seconds / 2, speed) * seconds + speed * self.jitter_s
            for acceleration, speed in zip(_ACCELERATION, _SPEED)
        ]
        beyond = sizes[0] - allowed[0], sizes[1] - allowed[1]
        if not at_origin and beyond[0] < _JUMP[0] and beyond[1] < _JUMP[1]:
            self.velocity = step / max(seconds, 2 * self.jitter_s)
            if max(beyond) > _JOLT:
                self._doubt(time, sizes)
            return ""
        if restarted := at_origin or max(beyond) > _GLITCH:
            sizes = (_JOLT + _UNSEEN_SPEED * min(seconds, _UNSEEN_S),) * 2
        else:  # half of its velocity, so that a robot that really did leap is believed again soon
            self.velocity = (self.velocity + step / seconds) / 2
        self._doubt(time, sizes)
        self._smooth_from_raw = self.poses[-1] @ twists.exp(expected) @ twists.inverted(raw)
        self._level = raw[2].tolist()
        return "restarted" if restarted else "jumped"

    def _doubt(self, time: float, sizes: tuple[float, float]) -> None:
        doubt = loose(*sizes, self.up if self.wheels else None)
        self._jumps = [*(j for j in self._jumps if j[0] > self.knots[0].time), (time, doubt)]

    def _knot(self, last: Knot, sample: int) -> Knot:
        time, pose = self.times[sample], self.poses[sample]
        if time <= last.time:
            return last
        twist, seconds = twists.log(twists.inverted(last.pose) @ pose), time - last.time
        step = Displacement.of_step(
            twist, seconds, self.up, self.wheels, self.errors, self.variances
        )
        for when, doubt in self._jumps:
            if last.time < when <= time:
                step = step.loosened(doubt)
        return Knot(time, pose, last.motion.then(step))

    def cut(self, time: float) -> Knot:
        """Put a keyframe at the sample nearest to `time`, but not before the last keyframe."""
        times, later = self.times, [knot.time for knot in self.knots if knot.time > time]
        sample = self._nearest(time)
        before = next((k for k in reversed(self.knots) if k.time <= times[sample]), self.knots[0])
        keyframe = self._knot(before, sample)
        self.knots = deque([keyframe._replace(motion=STILL)])
        for each in later:
            if each > self.knots[-1].time + 2 * _KNOT_S:
                self.knots.append(self._knot(self.knots[-1], bisect_left(times, each)))
        if self.now > self.knots[-1].time:
            self.knots.append(self._knot(self.knots[-1], -1))
        return keyframe

    def pose_at(self, time: float) -> Array:
        after = min(bisect_left(self.times, time), len(self.times) - 1)
        if not after or time >= self.times[after] - 1e-6:
            return self.poses[after]
        share = (time - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        before = self.poses[after - 1]
        return before @ twists.exp(share * twists.log(twists.inverted(before) @ self.poses[after]))

    def rate_at(self, time: float) -> tuple[Array, Array]:
        """The base's twist a second, in its own frame, and how far that may be wrong.

        It is taken over RATE_SPAN_S, unless the robot is starting or ending a move just then.
        """
        steady, brief = (self._mean_rate(time, span_s) for span_s in (RATE_SPAN_S, _BRIEF_S))
        doubt = brief - steady
        return brief if np.abs(doubt).max() > _ABRUPT else steady, doubt

    def _mean_rate(self, time: float, span_s: float) -> Array:
        start = max(min(self._nearest(time - span_s), bisect_left(self.times, time) - 1), 0)
        end = min(max(self._nearest(time + span_s), start + 1), len(self.times) - 1)
        start = max(min(start, end - 1), 0)
        twist = twists.log(twists.inverted(self.poses[start]) @ self.poses[end])
        return twist / max(self.times[end] - self.times[start], SAMPLE_S)

    def _nearest(self, time: float) -> int:
        times = self.times
        after = min(bisect_left(times, time), len(times) - 1)
        return after - (after > 0 and time - times[after - 1] < times[after] - time)
