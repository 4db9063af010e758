"""A simulated camera, with the faults that delta exists for."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.camera import Camera
from ..geometry.lens import Lens


class Path(Protocol):
    def pose(self, time_s: float) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class Conditions:
    """Everything about the simulation that can be changed between frames."""

    noise_px: float = 0.3
    outlier_share: float = 0.0
    skew_deg: float = 0.0
    k1: float = 0.0
    zoom: float = 1.0
    readout_s: float = 0.0  # of a rolling shutter, from the top row to the bottom
    fold_deg: float = 90.0  # the real angle between the target's two walls


@dataclass(frozen=True, eq=False)
class Sighting:
    """The target's nominal points that are in view, their pixels, and the truth."""

    xyz: Array
    uv: Array
    right: Mask
    camera: Camera


class SimCamera:
    def __init__(
        self,
        path: Path,
        seed: int = 0,
        image_size: tuple[int, int] = (640, 480),
        focal_px: float = 600.0,
        conditions: Conditions | None = None,
    ) -> None:
        self.path, self.image_size, self.focal_px = path, image_size, focal_px
        self.conditions = conditions or Conditions()
        self.random = np.random.default_rng(seed)

    @property
    def lens(self) -> Lens:
        """A little off centre and off square, as real ones are, so that no prior flatters it."""
        (width, height), now = self.image_size, self.conditions
        fx = self.focal_px * now.zoom
        skew = fx * math.tan(math.radians(now.skew_deg))
        K = np.array([[fx, skew, 0.512 * width], [0, 1.002 * fx, 0.488 * height], [0, 0, 1]])
        return Lens(K, np.array([now.k1, 0, 0, 0, 0]))

    def camera(self, time_s: float) -> Camera:
        return Camera(self.lens.K, *self.path.pose(time_s))

    def built(self, xyz: Array) -> Array:
        """Where nominal points really are on a target whose walls meet at `fold_deg`."""
        angle = math.radians(self.conditions.fold_deg)
        swung = xyz @ np.array([[1, 0, 0], [math.cos(angle), math.sin(angle), 0], [0, 0, 1]])
        return np.where(np.abs(xyz[:, :1]) < 1e-9, swung, xyz)  # the wall x = 0 alone

    def row_delay(self, v: Array) -> Array:
        """When each row is exposed, as a share of the readout after the middle row."""
        return np.clip(v / self.image_size[1] - 0.5, -0.5, 0.5)

    def sight(self, xyz: Array, time_s: float) -> Sighting:
        now, lens = self.conditions, self.lens
        built = self.built(xyz)

        def optical(at_s: float) -> Array:
            R, center = self.path.pose(at_s)
            return (built - center) @ R.T

        points = optical(time_s)
        uv = lens.project(points)
        if now.readout_s:
            sweep = optical(time_s + now.readout_s / 2) - optical(time_s - now.readout_s / 2)
            for _ in range(3):
                uv = lens.project(points + self.row_delay(uv[:, 1:]) * sweep)
        # Past this radius a barrel polynomial folds far-off points back into the picture.
        unfolded = 3 * now.k1 * (points[:, :2] ** 2).sum(axis=1) > -(points[:, 2] ** 2)
        last = np.array(self.image_size) - 1
        seen = (points[:, 2] > 0) & unfolded & ((uv >= 0) & (uv <= last)).all(axis=1)
        uv = uv[seen] + self.random.normal(0, now.noise_px, (int(seen.sum()), 2))
        right = self.random.permutation(len(uv)) >= round(now.outlier_share * len(uv))
        uv[~right] = self.random.uniform(0, last, (int((~right).sum()), 2))
        return Sighting(xyz[seen], uv, right, self.camera(time_s))
