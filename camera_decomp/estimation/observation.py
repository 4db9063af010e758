"""One view as the model takes it, and its residuals under a model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.view import middle_row
from .model import CAMERA, GLOBAL, OWN, Model
from .noise import smooth_shapes
from .parts import point_keys

# The columns of `linearise`: the view's own unknowns, the camera's, the point's part's, residual.
PART, RESIDUAL = OWN + CAMERA, -1


@dataclass(eq=False)
class Observation:
    """Drawn points `xyz` (N, 3) and their pixels `uv` (N, 2).

    Attributes:
        parts: (N,) integers; a negative one marks an exact point.
        origin: a world point among them, which the view's pose is measured from.
        pixel: 1, or the length that stands for a pixel in normalised image coordinates.
        delays: (N, 2) each one's row and column from the middle, as shares of the image's size.
        velocities: (N, 2) how each moves, in pixels a second; zero where that is not known.
        speed_sigma: how far those may be wrong, in pixels a second.
    """

    xyz: Array
    uv: Array
    parts: Array
    origin: Array
    pixel: float
    delays: Array
    velocities: Array
    speed_sigma: float

    @classmethod
    def still(
        cls, xyz: Array, uv: Array, parts: Array, pixel: float = 1.0, origin: Array | None = None
    ) -> "Observation":
        """A view in which nothing moves."""
        origin = middle_row(xyz) if origin is None else origin
        zeros = np.zeros((len(xyz), 2))
        return cls(xyz, uv, parts, origin, pixel, zeros, zeros, 0.0)

    def __len__(self) -> int:
        return len(self.xyz)

    def only(self, rows: Array | Mask) -> "Observation":
        rows = rows.nonzero()[0] if rows.dtype == bool else rows
        each = self.xyz, self.uv, self.parts, self.delays, self.velocities
        xyz, uv, parts, delays, velocities = (values.take(rows, 0) for values in each)
        return Observation(
            xyz, uv, parts, self.origin, self.pixel, delays, velocities, self.speed_sigma
        )

    def in_motion(self, delays: Array, velocities: Array, speed_sigma: float) -> "Observation":
        place = self.xyz, self.uv, self.parts, self.origin, self.pixel
        moving = Observation(*place, delays, velocities, speed_sigma)
        moving.__dict__["keys"] = self.keys
        return moving

    @cached_property
    def keys(self) -> Array:
        return point_keys(self.xyz)

    @cached_property
    def smooth_shapes(self) -> Array:
        return np.linalg.qr(smooth_shapes(self.uv))[0]

    @cached_property
    def sweep(self) -> Array:
        """(N, 2, 2): how far each pixel is moved by a second of readout, by rows and by columns."""
        return self.velocities[:, :, None] * self.delays[:, None]


def linearise(
    model: Model, optical: Array, uv: Array, motion: tuple[Array, Array] | None, part_columns: int
) -> Array:
    """(N, 2, PART + part_columns + 1): each pixel's derivatives, then its residual.

    `motion` is None for a view in which nothing moves. Else it holds the `sweep`, and the turn (N,)
    that each point's row suffers for one standard deviation of error in the view's rate of turn.
    The parts' columns are left for the caller to fill.
    """
    predicted, jacobian = model.lens.project_with_jacobian(optical)
    rows = np.zeros((len(uv), 2, PART + part_columns + 1))
    rows[:, :, :6] = jacobian[:, :, :6]
    rows[:, :, OWN : PART - 2] = jacobian[:, :, 6:]
    if motion is not None:
        sweep, sway = motion
        rows[:, :, 6:OWN] = jacobian[:, :, :3] * sway[:, None, None]
        rows[:, :, PART - 2 : PART] = sweep
        if model.readouts_s != GLOBAL:
            predicted += sweep.reshape(-1, 2).dot(model.readouts_s).reshape(-1, 2)
    rows[:, :, -1] = uv - predicted
    return rows
