"""The pose of a moving camera, frame by frame."""

from dataclasses import replace
from numbers import Real

import numpy as np
import numpy.ma  # np.median and np.unique would load it during the first frame
from numpy.typing import ArrayLike

from ..geometry import resection
from ..geometry.arrays import Array, as_floats
from ..geometry.calibration import COLUMNS, Calibration
from ..geometry.camera import Camera
from ..geometry.consensus import no_consensus
from ..geometry.errors import CalibrationError, MalformedInputError, NoConsensusError
from ..geometry.lens import Lens
from ..geometry.rotations import quaternion_xyzw, rotation_from_xyzw
from ..geometry.view import View, flatness
from .estimate import MAX_RELATIVE_SIGMA, Estimate, from_resection
from .estimator import Estimator
from .frame.fit import FEWEST_POINTS, NO_FIT
from .learning.active import MOST_IN_VIEW, nearest_parts
from .learning.lens_choice import implausibility
from .status import LensStatus, TargetStatus, measured
from .tags import KnownCamera

INTRINSICS_MODES = ("auto", "learned", "per_frame")
_SAVED_FOCAL = 0.08  # the most relative sigma that a focal length may have, to be saved


class Tracker:
    """Turns each frame's 3D-2D correspondences into a pose, learning as it goes.

    Poses are never smoothed: only the lens, the shutter, the target and the noise carry over.

    Args:
        image_size: (width, height) in pixels, or None where it is not known.
        calibration: used if it is calibrated and of this size, and checked against the frames.
        intrinsics: "auto"; "learned", to ignore the calibration; or "per_frame", for the free
            fit and the paper's decomposition alone.
        rectified: whether the pixels come from the calibration's rectified image.
        max_relative_sigma: a pose is withheld when its position's sigma is a greater share of the
            distance to the points.
        learn_target: whether to learn where the target's parts really are.
        learn_shutter: whether to learn a rolling shutter's readout time, and correct for it.

    Attributes:
        part_count: how many parts the target has, if that is known. While some have not been
            seen, the covariance then allows for their share in where the world is.
        hold_lens: set before the first frame to solve for the pose alone, under a calibration
            that is never questioned.
    """

    def __init__(
        self,
        image_size: tuple[int, int] | None = None,
        calibration: Calibration | None = None,
        *,
        intrinsics: str = "auto",
        rectified: bool = False,
        max_relative_sigma: float = MAX_RELATIVE_SIGMA,
        learn_target: bool = True,
        learn_shutter: bool = True,
    ) -> None:
        if intrinsics not in INTRINSICS_MODES:
            raise MalformedInputError(f"intrinsics must be one of {', '.join(INTRINSICS_MODES)}")
        if calibration is not None and not isinstance(calibration, Calibration):
            raise MalformedInputError("calibration must be a Calibration: see load_calibration")
        self.max_relative_sigma, self.part_count, self.hold_lens = max_relative_sigma, 0, False
        self._intrinsics, self._rectified = intrinsics, rectified
        self._learn_target, self._learn_shutter = learn_target, learn_shutter
        self._cropped = calibration is not None and any(calibration.roi)
        self._given = None if calibration is None else calibration.as_delivered()
        if image_size is None and self._given is not None and all(self._given.image_size):
            image_size = self._given.image_size
        self._image_size = _checked_size(image_size)
        self.reset()

    def reset(self) -> None:
        """Forget all that was learned."""
        self._estimator: Estimator | None = None
        self._before_views: Estimator | None = None
        self._lens: Lens | None = None
        self._implausible: str | None = None
        self._optical_from_rectified = None
        given = self._given
        if given and given.calibrated and self._intrinsics == "auto" and not self._wrong_size:
            self._lens = given.lens(self._rectified)
            if self._image_size is not None and not self._rectified and not self._cropped:
                self._implausible = implausibility(self._lens, self._image_size)
        if given and given.calibrated and self._rectified:
            given.lens(rectified=True)  # refuses an R that is no rotation
            # Files round R to a few digits; by way of a quaternion it is a rotation again.
            self._optical_from_rectified = rotation_from_xyzw(quaternion_xyzw(given.R.T))

    def update(
        self,
        xyz: ArrayLike,
        uv: ArrayLike,
        stamp: float,
        image_size: tuple[int, int] | None = None,
        parts: ArrayLike | None = None,
        sigmas: ArrayLike | None = None,
    ) -> Estimate:
        """Estimate the camera from world points (N, 3) and their pixels (N, 2).

        `stamp` is in seconds. A new `image_size` starts the learning afresh. `parts` (N,) are
        integers: points of one part move together, and those of a negative one, or of none, are
        exact. `sigmas` (N, 2) say how well each point's part is placed, as a length and an angle.

        Check the result's `withheld` before using its pose. A frame that gives no camera raises
        CameraDecompError.
        """
        if not isinstance(stamp, float | Real):  # the first is much the quicker test
            raise MalformedInputError(f"stamp must be a number of seconds, not {stamp!r}")
        self._take_size(image_size)
        if self._intrinsics == "per_frame":
            view = View.of(xyz, uv, resection.FEWEST_POINTS)
            estimate = from_resection(resection.resect_view(view), view, self.max_relative_sigma)
        else:
            view = View.of(xyz, uv, FEWEST_POINTS)
            estimate = self._with_model(*self._labelled(view, parts, sigmas), float(stamp))
        if self._optical_from_rectified is None:
            return estimate
        camera = estimate.camera
        R = self._optical_from_rectified @ camera.R
        return replace(estimate, camera=Camera(camera.K, R, camera.center))

    def _take_size(self, image_size: tuple[int, int] | None) -> None:
        if image_size is not None and tuple(image_size) != self._image_size:
            self._image_size = _checked_size(image_size)
            self.reset()

    def known_camera(self, view: View, image_size: tuple[int, int] | None) -> KnownCamera | None:
        """The lens and the shutter as they stand, for a `view` that is not learned from."""
        self._take_size(image_size)
        if self._intrinsics == "per_frame":
            return None
        if (estimator := self._estimator or self._before_views) is None:
            estimator = self._before_views = self._new_estimator(view)
        return KnownCamera(estimator.camera(), self._image_size, self._optical_from_rectified)

    def _labelled(
        self, view: View, parts: ArrayLike | None, sigmas: ArrayLike | None
    ) -> tuple[View, Array, Array | None]:
        """The view, cut down if it shows very many parts, with its rows' parts and sigmas."""
        if parts is None:
            return view, np.full(len(view.xyz), -1), None
        ids, stated = _checked_parts(parts, sigmas, len(view.usable))
        ids, stated = ids[view.usable], None if stated is None else stated[view.usable]
        if not self._learn_target:
            return view, np.full(len(ids), -1), stated
        if len(ids) > MOST_IN_VIEW < len(set(ids.tolist())):
            rows = nearest_parts(view.uv, ids)
            fewer = View.of(view.world[rows], view.uv[rows], FEWEST_POINTS)
            view = replace(fewer, usable=view.rows(rows))
            ids, stated = ids[rows], None if stated is None else stated[rows]
        return view, ids, stated

    def _with_model(self, view: View, ids: Array, sigmas: Array | None, stamp: float) -> Estimate:
        estimator = self._estimator or self._new_estimator(view)
        try:
            with np.errstate(all="ignore"):
                return estimator.update(
                    view, ids, sigmas, stamp, self.part_count, self.max_relative_sigma
                )
        except NO_FIT as error:
            flatness(view.xyz)  # names collinear points, which are the likelier cause
            raise (
                error if isinstance(error, NoConsensusError) else no_consensus(0, len(view.xyz))
            ) from None
        finally:
            # With no image size, the first view sets the scale of things, so it must be a real one.
            self._estimator = estimator if estimator.stamp is not None else self._estimator

    def _new_estimator(self, view: View) -> Estimator:
        readouts_s, given = None, self._given
        if self._learn_shutter and self._image_size is not None:
            saved_s = given.readout_s or 0.0 if given and self._lens is not None else 0.0
            turned = given is not None and given.readout_along == COLUMNS
            readouts_s = (0.0, saved_s) if turned else (saved_s, 0.0)
        hold = self.hold_lens and self._lens is not None
        trusted = hold or self._implausible is None
        estimator = Estimator(self._image_size, view, self._lens, trusted, readouts_s)
        estimator.hold = hold
        return estimator

    @property
    def image_size(self) -> tuple[int, int] | None:
        return self._image_size

    @property
    def _wrong_size(self) -> bool:
        given = self._given
        return (
            given is not None
            and all(given.image_size)
            and tuple(given.image_size) != self._image_size
        )

    @property
    def _calibrated(self) -> bool:
        if self._estimator is None:
            return self._lens is not None and self._implausible is None
        return self._estimator.learner.calibration is not None

    @property
    def lens_status(self) -> LensStatus:
        """Where the intrinsics come from at present, and how good they are."""
        given, problem = self._given, None
        if self._intrinsics == "per_frame":
            return LensStatus("per_frame")
        if given and given.calibrated and self._intrinsics == "auto" and self._wrong_size:
            sizes = [
                "x".join(map(str, size or ())) for size in (given.image_size, self._image_size)
            ]
            problem = f"the calibration is of another size ({sizes[0]}; the image is {sizes[1]})"
        elif self._implausible and not self._calibrated:
            problem = f"the calibration is implausible: {self._implausible}"
        elif self._lens is not None and not self._calibrated:
            problem = "the calibration no longer fits what is seen (zoom, focus or image size?)"
        if self._estimator is None:
            return LensStatus("calibration" if self._calibrated else "learned", problem)
        return self._estimator.lens_status._replace(problem=problem)

    @property
    def target_status(self) -> TargetStatus:
        """What has been learned of the target and the shutter."""
        return TargetStatus() if self._estimator is None else self._estimator.target_status

    def measure(self, part: int, xyz: ArrayLike) -> tuple[Array, float, float] | None:
        """Where a part's drawn points (N, 3) really are, then the sigmas of its position and of
        its angle on each axis. None for a part of which nothing has been learned."""
        if self._estimator is None:
            return None
        learner, points = self._estimator.learner, as_floats(xyz, "xyz").reshape(-1, 3)
        return measured(learner.posterior, learner.active.resting.get(part), part, points)

    def calibration(self) -> Calibration:
        """The intrinsics in use, fit to be saved. Raises CalibrationError until there are any."""
        learned = self.target_status
        lens = self._given if self._given is not None and self._calibrated else self._learned_lens()
        if not learned.readout_s:
            return lens
        return replace(lens, readout_s=learned.readout_s, readout_along=learned.readout_along)

    def _learned_lens(self) -> Calibration:
        focal_sigma = self.lens_status.focal_sigma
        if self._estimator is None or focal_sigma is None or focal_sigma > _SAVED_FOCAL:
            raise CalibrationError(
                "no lens has been learned yet: show the camera the target from a few sides "
                "(and do not use per_frame, which learns nothing)"
            )
        if self._image_size is None:
            raise CalibrationError(
                "the image size is not known: publish camera_info, or pass image_size"
            )
        lens = self._estimator.learner.posterior.model.lens
        if lens.K[1, 1] < 0:
            raise CalibrationError(
                "the image or the world is mirrored, which a calibration cannot hold: "
                "count pixel rows from the top, and use a right-handed world"
            )
        K = lens.K * [[1, 0, 1], [1, 1, 1], [1, 1, 1]]
        return Calibration(self._image_size, K, lens.D, lens.model)


def _checked_parts(
    parts: ArrayLike, sigmas: ArrayLike | None, count: int
) -> tuple[Array, Array | None]:
    whole = isinstance(parts, np.ndarray) and parts.dtype.kind == "i"
    ids = np.asarray(parts) if whole else as_floats(parts, "parts")
    if ids.size != count or not (whole or ((np.abs(ids) < 2**53).all() and not (ids % 1).any())):
        raise MalformedInputError(f"parts must be {count} integers: give one for each point")
    stated = None if sigmas is None else as_floats(sigmas, "sigmas")
    if stated is not None and stated.shape != (count, 2):
        raise MalformedInputError(f"sigmas must be {count} rows of a length and an angle")
    return np.maximum(ids.ravel(), -1).astype(np.int64), stated


def _checked_size(size: tuple[int, int] | None) -> tuple[int, int] | None:
    if size is None:
        return None
    if np.shape(size) != (2,) or not all(0 < side < 2**32 for side in size):
        raise MalformedInputError(f"image_size must be (width, height) in pixels, not {size}")
    return int(size[0]), int(size[1])
