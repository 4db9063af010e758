"""Camera pose and skew from projection matrices or 3D-2D correspondences."""

from .geometry.calibration import Calibration
from .geometry.camera import Camera
from .geometry.decomposition import decompose, decompose_many
from .geometry.errors import CameraDecompError
from .geometry.resection import resect
from .tracking.tracker import Tracker

__all__ = [
    "Calibration",
    "Camera",
    "CameraDecompError",
    "Tracker",
    "decompose",
    "decompose_many",
    "resect",
]
