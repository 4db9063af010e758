"""Intrinsics pooled over frames, in bounded time and memory."""

from contextlib import suppress

import numpy as np

from ..geometry.arrays import Array
from ..geometry.camera import Camera
from ..geometry.lens import Lens
from ..geometry.linear import inverse
from .belief import AFTER_ZOOM, as_evidence, relative_focal_sigma, spread
from .fit import LINEAR_STEP, Fit, refit
from .repeats import Repeats
from .search import NO_FIT, settle_flip

_EARLY_VIEWS = 24
_STILL_FRAMES = 10  # one view repeats its own errors, so it never counts for more frames
_STILL_SHARE = 0.004  # of the focal length: image motion below this is the same view
_MEMORY_FRAMES = 2000
_DETERMINED = 0.03  # relative sigma of the focal length at which linearising is safe


class LensPool:
    """The sum of a prior and of each frame's evidence, with its pose marginalised out.

    Evidence holds only near the lens at which it was linearised. So the first views are kept
    whole, and linearised again whenever the lens moves, until it has stopped moving.

    `covariance` takes the frames as independent, and steers the fitting. `error_covariance` is the
    one to report: it is wider where errors repeat, and so do not average out.
    """

    def __init__(self, lens: Lens, covariance: Array) -> None:
        self.lens = lens
        self.covariance = self.error_covariance = covariance
        self.belief = self._prior = as_evidence(lens.parameters, covariance)
        self.frames = 0
        self.repeats = Repeats()
        self._settled = False
        self._past, self._past_frames = np.zeros((6, 7)), 0.0
        self._early: list[tuple[Fit, float]] = []
        self._early_sum = np.zeros((6, 7))
        self._anchor: Camera | None = None
        self._still = np.zeros((6, 7))
        self._still_frames = 0

    @property
    def focal_sigma(self) -> float:
        """The focal length's standard deviation, as a share of it."""
        return relative_focal_sigma(self.lens, self.covariance)

    @property
    def determined(self) -> bool:
        middle_sigma = abs(self.covariance[2, 2] + self.covariance[3, 3]) ** 0.5
        return max(self.focal_sigma, middle_sigma / self.lens.K.item(0) / 3) < _DETERMINED

    @property
    def mature(self) -> bool:
        """Whether the pool outweighs a frame that disagrees with it."""
        return self.frames >= _EARLY_VIEWS and self.determined

    def after_zoom(self) -> "LensPool":
        """A new pool that keeps what a zoom leaves alone: the aspect and the principal point."""
        return LensPool(self.lens, self.covariance + spread(self.lens, AFTER_ZOOM))

    def add(self, fit: Fit, variance: float) -> None:
        self.frames += 1
        new_view = self._has_moved(fit)
        if new_view:
            self._close_view()
        if new_view and not self._settled:
            self._early = [*self._early[1 - _EARLY_VIEWS :], (fit, variance)]
            self._relinearise()
        else:
            self._still_frames = min(self._still_frames + 1, _MEMORY_FRAMES // 10)
            self._still += (fit.evidence(variance) - self._still) / self._still_frames
            self._solve()
        counted = self._past_frames + len(self._early) + min(self._still_frames, _STILL_FRAMES)
        from_frames = self.covariance @ (self.belief - self._prior)[:, :6] @ self.covariance
        excess = self.repeats.factor_for(counted) - 1
        self.error_covariance = self.covariance + excess * from_frames

    def _has_moved(self, fit: Fit) -> bool:
        view = fit.view
        camera = Camera(fit.lens.K, fit.pose.R, fit.pose.center(view))
        if self._anchor is not None:
            world = view.world[fit.inliers]
            shift = (camera.project(world) - self._anchor.project(world)).ravel()
            if shift @ shift < fit.count * (_STILL_SHARE * camera.K.item(0)) ** 2:
                return False
        self._anchor = camera
        return True

    def _close_view(self) -> None:
        weight = min(self._still_frames, _STILL_FRAMES)
        if self._settled or self.determined:
            kept = 1 - weight / _MEMORY_FRAMES
            self._past = self._past * kept + self._still * weight
            self._past_frames = self._past_frames * kept + weight
        self._still_frames = 0
        if len(self._early) == _EARLY_VIEWS and self.determined:
            self._past += self._early_sum
            self._past_frames += _EARLY_VIEWS
            self._early, self._early_sum, self._settled = [], np.zeros((6, 7)), True

    def _relinearise(self) -> None:
        """Gauss-Newton over the early views together."""
        for remaining in range(7, -1, -1):
            self._early_sum = np.sum([fit.evidence(var) for fit, var in self._early], axis=0)
            self._solve()
            fresh = [(self._refitted(fit), var) for fit, var in self._early] if remaining else []
            if all(new is old for (new, _), (old, _) in zip(fresh, self._early)):
                return
            self._early = fresh

    def _refitted(self, fit: Fit) -> Fit:
        size = fit.size(fit.step(self.lens.parameters - fit.lens.parameters))
        if size < LINEAR_STEP:
            return fit
        with suppress(*NO_FIT):
            fresh = refit(fit, self.lens)
            return settle_flip(fresh)[0] if size > 0.05 else fresh
        return fit

    def _solve(self) -> None:
        still = self._still * min(self._still_frames, _STILL_FRAMES)
        belief = self._prior + self._past + self._early_sum + still
        covariance = inverse(belief[:, :6])
        present = self.lens.parameters
        step = covariance @ (belief[:, 6] - belief[:, :6] @ present)
        # Far from the answer a linear step can overshoot zero; the focal length may halve at most.
        shrink = -min(step.item(0) / present.item(0), step.item(1) / present.item(1))
        lens = self.lens.with_parameters(present + (step / (2 * shrink) if shrink > 0.5 else step))
        self.belief, self.covariance, self.lens = belief, covariance, lens
