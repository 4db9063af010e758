"""One camera at one image size: each frame is explained, learned from, and reported."""

import math
from contextlib import suppress

import numpy as np

from ..estimation import lenses
from ..estimation.hypotheses import share_covered
from ..estimation.lenses import Sensor
from ..estimation.model import CAMERA
from ..estimation.observation import Observation
from ..estimation.posterior import Posterior
from ..geometry.arrays import Array
from ..geometry.lens import Lens
from ..geometry.view import View
from . import status
from .estimate import Estimate
from .frame.fit import NO_FIT
from .frame.locator import Explanation, Locator
from .frame.motion import Motion
from .learning.learner import Learner
from .report import Report
from .status import LensStatus, TargetStatus

_RECENT_S = 1.0  # an older frame is no guide to where the camera is
_MISFIT_PX, _MISFIT_INFLATION = 1.5, 5.0  # a residual this large, and this far from independent


class Estimator:
    """`first` is the first view; the other arguments are Learner's."""

    def __init__(
        self,
        image_size: tuple[int, int] | None,
        first: View,
        calibration: Lens | None,
        trusted: bool,
        readouts_s: tuple[float, float] | None,
    ) -> None:
        sensor = Sensor(image_size, first.uv, first.pixel)
        motion = None if readouts_s is None or image_size is None else Motion(image_size)
        self.learner = Learner(sensor, calibration, trusted, readouts_s)
        self._locator = Locator(sensor, motion)
        self.hold = False  # whether to look for no change, and learn nothing
        self.stamp: float | None = None
        self._described: tuple[Posterior, TargetStatus] | None = None
        self._camera: tuple[Posterior, Posterior] | None = None

    def update(
        self,
        view: View,
        ids: Array,
        sigmas: Array | None,
        stamp: float,
        part_count: int,
        limit: float,
    ) -> Estimate:
        """A frame's whole way. `limit` is the greatest sigma allowed, as a share of the range."""
        learner, locator = self.learner, self._locator
        gap_s = _RECENT_S if self.stamp is None or stamp < self.stamp else stamp - self.stamp
        if gap_s >= _RECENT_S:
            locator.last = None
        observation = Observation.still(view.world, view.uv, ids, view.pixel, view.origin)

        def explain() -> Explanation:
            posterior = learner.posterior_for(observation, sigmas)
            return locator.explain(view, observation, posterior, stamp, self.hold)

        explanation = explain()
        if not self.hold and learner.learn(explanation, gap_s):
            with suppress(*NO_FIT):  # the model has moved far enough to be worth asking again
                locator.last = explanation.best.fit
                explanation = explain()
        locator.remember(explanation, stamp)
        learner.active.note_inliers(ids, explanation.best.fit.inliers)
        self.stamp = stamp

        report = Report(explanation, view, learner.calibration)
        shift, turn = learner.active.datum(report.fit.model.parts, view.scale, sigmas, part_count)
        covariance = report.covariance(learner.focus, (shift, turn + learner.tag_lean))
        return report.estimate(covariance, limit, self._learned(), learner.pooled_delta)

    def camera(self) -> Posterior:
        """About the lens and the shutter alone, with the focus's doubt and a calibration's own."""
        learner, focus = self.learner, self.learner.focus
        if self._camera is None or self._camera[0] is not learner.posterior:
            camera = learner.posterior.showing([])
            if learner.calibration is not None:
                variances, axes = np.linalg.eigh(lenses.stray(learner.calibration))
                camera = camera.allowing(axes * np.sqrt(variances.clip(0)))
            self._camera = learner.posterior, camera
        zoom = math.sqrt(focus.wander_variance + share_covered(focus.excess) * focus.step**2)
        camera = self._camera[1]
        return camera.allowing(zoom * (np.arange(CAMERA) < 2)) if zoom else camera

    def _learned(self) -> TargetStatus:
        posterior = self.learner.posterior
        if self._described is None or self._described[0] is not posterior:
            self._described = posterior, status.of_target(posterior)
        return self._described[1]

    @property
    def target_status(self) -> TargetStatus:
        learner, learned = self.learner, self._learned()
        now = learned._replace(strays=learner.active.strays, knocked=tuple(learner.knocked))
        return now.with_details(learned.strains, learned.readout_along)

    @property
    def lens_status(self) -> LensStatus:
        learner, solution, misfit_px = self.learner, self.learner.solution, None
        if solution is not None and len(solution.variances) > 2:
            rms = math.sqrt(2 * solution.variances.mean())
            alike = solution.inflation / solution.correlation.repeats
            misfit_px = rms if rms > _MISFIT_PX and alike > _MISFIT_INFLATION else None
        if learner.calibration is not None:
            return LensStatus("calibration", misfit_px=misfit_px)
        sigma = learner.posterior.focal_sigma
        return LensStatus("learned", None, sigma, learner.frames, learner.lens_changes, misfit_px)
