"""Learning a lens from the frames themselves, and learning it again when it changes."""

import math
from collections.abc import Iterator
from contextlib import suppress

from ..geometry.arrays import Array, Mask
from ..geometry.consensus import no_consensus
from ..geometry.lens import Lens
from ..geometry.resection import Resection
from ..geometry.view import View
from .belief import LEARNED_SLACK, SURPRISING, as_evidence, first_guesses, spread
from .drift import FocalDrift
from .fit import Fit, Pose, adjust
from .noise import Noise, Scatter
from .observation import Observation
from .pool import LensPool
from .referee import hides_skew, outvoted
from .search import MAY_FLIP, NO_FIT, PoseFinder, sample_pose

# Frames in a row that must agree on another lens before the old one is given up. A shaken rolling
# shutter can pass for another camera, though not for a zoom, so that takes longer.
_ZOOM_FRAMES, _NEW_CAMERA_FRAMES = 5, 30
_NEW_FOCUS = 0.006  # a relative drift of the focal length beyond which it is learned again


class LearnedLens:
    """The pool, and a challenger that collects the frames which the pool cannot explain.

    Such frames get their pose from the challenger, so a zoom costs no wrong poses, and one bad
    frame never reaches the pool.
    """

    def __init__(self, image_size: tuple[int, int] | None, noise: Noise) -> None:
        self.image_size = image_size
        self.pool: LensPool | None = None
        self.changes = 0
        self._noise = noise
        self._challenger: LensPool | None = None
        self._patience = 0
        self._drift, self._scatter = FocalDrift(), Scatter()

    def observe(self, view: View, finder: PoseFinder) -> Observation:
        pool, seen = self.pool, None
        if pool is not None and pool.determined:
            with suppress(*NO_FIT):
                seen = Observation.of(finder.find(view, pool.lens), pool.covariance, self._noise)
            if seen is not None:
                if seen.skewed and pool.mature:
                    seen.doubt(seen.free_step)
                    return seen
                surprise = seen.surprise(pool.covariance)
                self._scatter.record(min(surprise, 3 * SURPRISING), seen.lens_freedom)
                surprised = surprise > SURPRISING and (
                    seen.surprise(pool.covariance + spread(pool.lens, LEARNED_SLACK)) > SURPRISING
                )
                if not surprised:
                    self._challenger = None
                    return self._learn(pool, seen)
        return self._explain(view, seen, finder.free_fit(view))

    def _learn(self, pool: LensPool, seen: Observation) -> Observation:
        pool.repeats.add(seen)
        drift = self._drift.add(seen, pool.repeats) if pool.mature else 0.0
        if abs(drift) > _NEW_FOCUS:
            pool = self._replace(pool.after_zoom())
            seen = self._fit(pool, seen.fit.view, [(pool.lens, seen.fit.pose, seen.fit.inliers)])[0]
            drift = 0.0
        _add(pool, seen)
        seen.lens_covariance = seen.lens_covariance * self._scatter.excess
        if drift:
            seen.doubt_focal(drift)
        return seen

    def _explain(self, view: View, seen: Observation | None, free: Resection | None) -> Observation:
        """Fit pose and lens together, under the first belief that allows this frame."""
        best = None
        for pool, patience in self._beliefs(view, free, pool_is_untried=seen is None):
            with suppress(*NO_FIT):
                found, strain = self._fit(pool, view, _starts(view, pool, free))
                if outvoted(found.fit, free) or hides_skew(found.fit, found.skew, free):
                    continue
                if best is None or strain < best[0]:
                    best = strain, found, pool, patience
                if strain < SURPRISING:
                    break
        if seen is not None and (best is None or best[0] >= SURPRISING):
            seen.doubt(seen.free_step)
            return seen
        if best is None or best[0] > 3 * SURPRISING:
            raise no_consensus(0, len(view.xyz))
        _, found, pool, patience = best
        pool.repeats.add(found)
        _add(pool, found)
        if self.pool is None or pool is self.pool:
            self.pool, self._challenger = pool, None
        elif pool.frames >= patience:
            self._replace(pool)
        else:
            self._challenger, self._patience = pool, patience
        # One flat view is weak evidence against a lens that many frames agreed on.
        convincing = pool.determined and (found.thickness > MAY_FLIP or pool.frames > 1)
        if seen is None or convincing:
            return found
        seen.doubt(seen.free_step)
        return seen

    def _beliefs(
        self, view: View, free: Resection | None, pool_is_untried: bool
    ) -> Iterator[tuple[LensPool, int]]:
        """From the least change to the greatest, each with the frames it needs to take over."""
        pool = self.pool
        if pool is not None and pool_is_untried:
            yield pool, 0
        if self._challenger is not None:
            yield self._challenger, self._patience
        mature = pool is not None and pool.mature
        if pool is not None and mature:
            yield pool.after_zoom(), _ZOOM_FRAMES
        for guess in first_guesses(view, self.image_size, free):
            yield LensPool(*guess), _NEW_CAMERA_FRAMES if mature else _ZOOM_FRAMES

    def _replace(self, pool: LensPool) -> LensPool:
        self.pool, self._challenger = pool, None
        self._drift, self._scatter = FocalDrift(), Scatter()
        self.changes += 1
        return pool

    def _fit(
        self, pool: LensPool, view: View, starts: list[tuple[Lens, Pose, Mask]]
    ) -> tuple[Observation, float]:
        """The best joint fit, and the chi-square by which it strains the pool's belief."""
        covariance = pool.covariance + spread(pool.lens, LEARNED_SLACK)
        mean = pool.lens.parameters
        evidence = as_evidence(mean, covariance)
        belief = evidence * self._noise.variance(view, len(view.xyz))

        def strain(fit: Fit, weights: Array) -> float:
            offset = fit.lens.parameters - mean
            return float(offset @ weights @ offset)

        def cost(fit: Fit) -> float:
            left_out = (len(view.xyz) - fit.count) * view.gate**2
            return fit.squared_error + strain(fit, belief[:, :6]) + left_out

        fits = []
        for start in starts:
            with suppress(*NO_FIT):
                fits.append(adjust(view, *start, belief))
        if not fits:
            raise no_consensus(0, len(view.xyz))
        seen = Observation.of(min(fits, key=cost), covariance, self._noise, belief)
        return seen, strain(seen.fit, evidence[:, :6]) + seen.free_gain


def _add(pool: LensPool, seen: Observation) -> None:
    """Learn from the frame, and report it with the lens that results."""
    pool.add(seen.fit, seen.variance)
    seen.lens, seen.lens_covariance = pool.lens, pool.error_covariance


def _starts(view: View, pool: LensPool, free: Resection | None) -> list[tuple[Lens, Pose, Mask]]:
    """The decomposed free fit where it is sound, and sampled poses at likely focal lengths."""
    starts, trials = [], (0,) if pool.determined else (0, -1, 1)
    if free is not None and not free.focal_is_loose:
        K, R = free.camera.K, free.camera.R
        if free.camera.mirrored != (pool.lens.K.item(4) < 0):
            return []
        lens = Lens(K * [[1, 0, 1], [0, 1, 1], [0, 0, 1]], pool.lens.D)
        pose = Pose.at(view, R, free.camera.center)
        starts, trials = [(lens, pose, free.inliers[view.usable])], (0,)
    for sigmas in trials:
        zoom = math.exp(sigmas * min(pool.focal_sigma, 0.7))
        lens = pool.lens.with_parameters(pool.lens.parameters * [zoom, zoom, 1, 1, 1, 1])
        with suppress(*NO_FIT):
            starts.append((lens, *sample_pose(view, lens)))
    return starts
