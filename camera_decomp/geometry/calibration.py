"""A calibration with the meaning that sensor_msgs/CameraInfo gives it."""

from dataclasses import dataclass, field, replace

import numpy as np

from .arrays import Array, as_floats
from .errors import CalibrationError, MalformedInputError
from .lens import COEFFICIENT_COUNTS, PLUMB_BOB, Lens

ROWS, COLUMNS = "rows", "columns"


@dataclass(frozen=True, eq=False)
class Calibration:
    """K and D describe the raw image; R and P the rectified one.

    Arrays may be given flat. R defaults to the identity and P to [K | 0]. `image_size` is the
    (width, height) that was calibrated; `roi` is (x, y, width, height) in unbinned pixels.
    `readout_s` is a rolling shutter's time from the top row to the bottom, where it is known.
    In a picture that was turned, `readout_along` is "columns", and that time is from left to right.
    """

    image_size: tuple[int, int]
    K: Array
    D: Array = field(default_factory=lambda: np.zeros(5))
    model: str = PLUMB_BOB
    R: Array = field(default_factory=lambda: np.eye(3))
    P: Array = field(default_factory=lambda: np.empty(0))
    name: str = "camera"
    binning: tuple[int, int] = (1, 1)
    roi: tuple[int, int, int, int] = (0, 0, 0, 0)
    readout_s: float | None = None
    readout_along: str = ROWS

    def __post_init__(self) -> None:
        if self.readout_along not in (ROWS, COLUMNS):
            raise MalformedInputError(f'readout_along must be "{ROWS}" or "{COLUMNS}"')
        self._reshape("K", (3, 3))
        self._reshape("R", (3, 3))
        self._reshape("D", (-1,))
        if np.size(self.P) == 0:
            object.__setattr__(self, "P", np.column_stack([self.K, np.zeros(3)]))
        self._reshape("P", (3, 4))

    def _reshape(self, name: str, shape: tuple[int, ...]) -> None:
        values = as_floats(getattr(self, name), f"the calibration's {name}")
        if len(shape) == 2 and values.size != shape[0] * shape[1]:
            raise MalformedInputError(
                f"the calibration's {name} has {values.size} numbers: "
                f"it needs {shape[0] * shape[1]}, row by row"
            )
        object.__setattr__(self, name, values.reshape(shape).copy())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self._content() == other._content()

    def _content(self) -> tuple:
        arrays = b"".join(array.tobytes() for array in (self.K, self.D, self.R, self.P))
        window = tuple(self.image_size), tuple(self.binning), tuple(self.roi)
        return window, self.model, arrays, self.readout_s, self.readout_along

    @property
    def calibrated(self) -> bool:
        """CameraInfo's own test: an uncalibrated driver leaves K[0] at zero."""
        return bool(self.K[0, 0] != 0)

    def as_delivered(self) -> "Calibration":
        """The calibration of the image that the driver sends: cut to the ROI, then binned.

        Like image_geometry's C++, this has no half-pixel term and scales a stereo Tx too.
        """
        x, y, width, height = self.roi
        bin_x, bin_y = max(self.binning[0], 1), max(self.binning[1], 1)
        if (bin_x, bin_y) == (1, 1) and not any(self.roi):
            return self
        size = (width or self.image_size[0]) // bin_x, (height or self.image_size[1]) // bin_y
        A = np.array([[1 / bin_x, 0, -x / bin_x], [0, 1 / bin_y, -y / bin_y], [0, 0, 1]])
        with np.errstate(all="ignore"):  # NaN and infinity are refused where they are used
            K, P = A @ self.K, A @ self.P
        return replace(self, image_size=size, K=K, P=P, binning=(1, 1), roi=(0, 0, 0, 0))

    def lens(self, rectified: bool = False) -> Lens:
        """The lens behind delivered pixels: K and D for raw ones, P for rectified ones."""
        delivered = self.as_delivered()
        if rectified:
            if not (np.abs(self.R).max() < 2 and _is_rotation(self.R)):
                raise CalibrationError(
                    "the calibration's R is not a rotation: set it to the identity for one camera"
                )
            return Lens(_checked(delivered.P[:, :3], "P"), np.zeros(5))
        K, model = _checked(delivered.K, "K"), self.model or PLUMB_BOB
        if model not in COEFFICIENT_COUNTS:
            raise CalibrationError(
                f"the distortion model {model[:40]!r} is unknown: "
                f"use one of {', '.join(COEFFICIENT_COUNTS)}"
            )
        count = COEFFICIENT_COUNTS[model]
        if not np.isfinite(self.D).all() or self.D[count:].any():
            raise CalibrationError(
                f"{model} takes {count} finite distortion coefficients, and these {len(self.D)} "
                "are not that: correct the model's name, or calibrate again"
            )
        return Lens(K, np.concatenate([self.D, np.zeros(count)])[:count], model)


def _is_rotation(R: Array) -> bool:
    return bool(np.allclose(R @ R.T, np.eye(3), atol=1e-3) and np.linalg.det(R) > 0)


def _checked(K: Array, name: str) -> Array:
    fx, _, _, below1, fy, _, below2, below3, one = K.ravel().tolist()
    plausible = np.abs(K).max() < 1e9 and min(fx, fy) > 1e-6
    if not plausible or below1 or below2 or below3 or one != 1:
        raise CalibrationError(
            f"the calibration's {name} does not start [fx s cx; 0 fy cy; 0 0 1] with positive "
            "focal lengths: calibrate again, or leave the calibration out to have it learned"
        )
    return np.array(K)
