"""A seeded hand-held path round a target that faces the positive octant."""

import math
from typing import Protocol

import numpy as np

from ..geometry.arrays import Array
from ..geometry.rotations import look_at, rotation_from_vector

_SWAY = 0.004
_TREMOR_HZ = 6.0, 11.0
_KNOT_EVERY_S = 0.015


class Path(Protocol):
    def pose(self, time_s: float) -> tuple[Array, Array]: ...


class HandHeldPath:
    """Slow sweeps in bearing, height and range, with the aim wandering and a slight sway.

    Args:
        aim: the middle of the target.
        range_m: the nearest and the farthest distance from it.
        speed: how many times as fast the sweeps go.
        tremor_deg: the amplitude about each axis of a hand's tremor, which no speed changes.
    """

    def __init__(
        self,
        seed: int,
        aim: Array,
        range_m: tuple[float, float] = (0.5, 1.0),
        speed: float = 1.0,
        tremor_deg: float = 0.0,
    ) -> None:
        random = np.random.default_rng(seed)
        self._aim, self._range_m = aim, range_m
        self._rates_rad_s = (
            speed
            * math.tau
            * np.concatenate([random.uniform(0.07, 0.2, 6), random.uniform(1.0, 2.5, 3)])
        )
        self._phases = random.uniform(0, math.tau, 9)
        self._tremor_rad = math.radians(tremor_deg)
        self._tremor_rates_rad_s = math.tau * random.uniform(*_TREMOR_HZ, 3)
        self._tremor_phases = random.uniform(0, math.tau, 3)

    def pose(self, time_s: float) -> tuple[Array, Array]:
        """R (world to optical) and the centre."""
        waves = np.sin(self._rates_rad_s * time_s + self._phases)
        near, far = self._range_m
        distance = near + (far - near) * (1 + waves[0]) / 2
        bearing, height = math.radians(45 + 22 * waves[1]), math.radians(36 + 14 * waves[2])
        level = math.cos(height)
        direction = [level * math.cos(bearing), level * math.sin(bearing), math.sin(height)]
        center = self._aim + distance * np.array(direction)
        # The aim strays less from close by, where the target would leave the picture.
        room = max(0.35 - 0.13 / distance, 0.02)
        wander = waves[3:6] * (0.8 * room, 1.3 * room, 0.2) + _SWAY * waves[6:]
        wander += self._tremor_rad * np.sin(self._tremor_rates_rad_s * time_s + self._tremor_phases)
        return rotation_from_vector(wander) @ look_at(center, self._aim), center


class Sweep:
    """A path over the `span_s` round `time_s` in which one picture is taken.

    Asking the path for every row's pose would be slow. A polynomial through a few of them follows
    even the tremor to a thousandth of a pixel.
    """

    def __init__(self, path: Path, time_s: float, span_s: float) -> None:
        self._half_s = span_s / 2 or 1.0
        self._count = 4 + math.ceil(span_s / _KNOT_EVERY_S) if span_s else 1
        knots = np.polynomial.chebyshev.chebpts1(self._count)
        poses = [np.vstack(path.pose(time_s + knot * span_s / 2)).ravel() for knot in knots]
        self._terms = np.linalg.solve(np.vander(knots, self._count), poses)

    def poses(self, delay_s: Array) -> tuple[Array, Array]:
        """R (N, 3, 3) and the centres (N, 3), at N times after `time_s`."""
        poses = (np.vander(delay_s / self._half_s, self._count) @ self._terms).reshape(-1, 4, 3)
        return poses[:, :3], poses[:, 3]

    def optical(self, xyz: Array, delay_s: Array) -> Array:
        """Points (N, 3) in the optical frame, each at its own time."""
        R, centers = self.poses(delay_s)
        return np.einsum("nij,nj->ni", R, xyz - centers)
