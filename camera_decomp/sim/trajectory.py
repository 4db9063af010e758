"""A seeded hand-held path round a target that faces the positive octant."""

import math

import numpy as np

from ..geometry.arrays import Array
from ..geometry.rotations import look_at, rotation_from_vector

_TREMOR = 0.004


class HandHeldPath:
    """Slow sweeps in bearing, height and range, with the aim wandering and a slight tremor.

    Args:
        aim: the middle of the target.
        range_m: the nearest and the farthest distance from it.
    """

    def __init__(self, seed: int, aim: Array, range_m: tuple[float, float] = (0.5, 1.0)) -> None:
        random = np.random.default_rng(seed)
        self._aim, self._range_m = aim, range_m
        self._rates_rad_s = math.tau * np.concatenate(
            [random.uniform(0.07, 0.2, 6), random.uniform(1.0, 2.5, 3)]
        )
        self._phases = random.uniform(0, math.tau, 9)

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
        wander = waves[3:6] * (0.8 * room, 1.3 * room, 0.2) + _TREMOR * waves[6:]
        return rotation_from_vector(wander) @ look_at(center, self._aim), center
