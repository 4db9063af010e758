"""Named refusals. Each message gives the cause, then the cure."""


class CameraDecompError(ValueError):
    """Input that cannot give a camera."""


class MalformedInputError(CameraDecompError):
    """An array, message or file does not have the expected form."""


class InputTooLargeError(CameraDecompError):
    """Input is past a stated limit."""


class NonFiniteError(CameraDecompError):
    """Input holds NaN or infinity."""


class ZeroMatrixError(CameraDecompError):
    """Every entry of the projection matrix is zero, as an uncalibrated driver sends it."""


class AffineCameraError(CameraDecompError):
    """The matrix is a parallel projection, whose centre is at infinity."""


class SingularMatrixError(CameraDecompError):
    """The matrix's left 3x3 block has no inverse."""


class TooFewPointsError(CameraDecompError):
    """There are too few distinct points."""


class CollinearPointsError(CameraDecompError):
    """The points lie on one line."""


class CoplanarPointsError(CameraDecompError):
    """The points lie on one plane, and the intrinsics are not known."""


class NoConsensusError(CameraDecompError):
    """No camera explains enough of the correspondences."""


class UndecidedError(NoConsensusError):
    """A point is wrong, and too few are left to tell which. `suspects` are the likely rows."""

    def __init__(self, suspects: list[int]) -> None:
        super().__init__(suspects)
        self.suspects = suspects

    def __str__(self) -> str:
        return (
            "no camera fits all of these correspondences, and too few points are left to tell "
            "which is wrong: check them, or add more"
        )


class CalibrationError(CameraDecompError):
    """A calibration is absent where one is needed, or cannot be used."""
