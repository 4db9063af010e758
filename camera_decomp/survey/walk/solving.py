"""From a walk's sightings to a solved map, and the lens that fits them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...estimation import lenses
from ...estimation.model import LENS, ROWS
from ...geometry.calibration import COLUMNS, Calibration
from ...geometry.errors import CalibrationError, CameraDecompError
from ...geometry.linear import scaled_inverse
from ...geometry.resection import LOOSE_FOCAL
from .. import anchoring
from ..sightings import Collector, Sightings
from ..solved import MOVED, Evidence, LearnedLens, Solved, UnlinkedError, is_other_focal
from . import rigidity
from .adjustment import Adjustment
from .lens_search import first_camera, guesses_for
from .mapping import Mapping

_OTHER_LENS = 0.05  # tags that were placed through a lens this far out are placed again
_SAME_TILT_RAD, _MOST_NORMALS = math.radians(10), 1000
_POOR, _HOPELESS = 0.001, 0.004  # of the image's width, as the median error
# A calibration is set aside if a free lens gains this chi-square, and leaves less of the error.
# It must matter too: in its focal length, or by so many pixels.
_MISFIT, _MISFIT_SHARE, _MISFIT_PX = 60.0, 0.8, 0.5


class _Walk:
    """One survey of the sightings, with the lens held if it is given."""

    def __init__(
        self,
        collected: Collector,
        seen: Sightings,
        size: tuple[int, int] | None,
        calibration: Calibration | None,
        tick: Callable[[], object],
    ) -> None:
        self._sensor, self._calibration = lenses.Sensor(size, seen.uv), calibration
        extent_px = seen.uv.max(axis=0).clip(1)
        width, height = self._size = size or tuple(16 * math.ceil(side / 16) for side in extent_px)
        stamps_s, guesses = np.array(collected.stamps_s), guesses_for(self._sensor, calibration)
        turned = calibration is not None and calibration.readout_along == COLUMNS
        per_px = np.array([1 / width, 0] if turned else [0, 1 / height])
        lens, readout_s, prior, miss_px = first_camera(
            seen, collected.parts, stamps_s, per_px, guesses, tick
        )
        if miss_px > _POOR * self._sensor.width:
            rigidity.refuse_several(rigidity.movers(seen, lens), collected.parts)
        self._mapping = mapping = Mapping(seen, collected.parts, collected.known, stamps_s, per_px)
        try:
            fit = mapping.start(lens, readout_s, prior)
            if abs(fit.scene.lens.terms[0] - lens.terms[0]) > _OTHER_LENS:
                tick()
                fit = mapping.start(fit.scene.lens, fit.scene.readout_s, prior)
            self._fit, self._prior = mapping.finish(fit, prior, tick), prior
        except np.linalg.LinAlgError:
            raise CameraDecompError(
                "the views do not fix the tags: check the sizes, and film them from several sides"
            ) from None
        moved = [number for number, why in mapping.omitted.left_out.items() if why == MOVED]
        rigidity.refuse_several(rigidity.near_each_other(seen, moved), collected.parts)
        if not mapping.mapped(self._fit):
            raise UnlinkedError(
                "every tag was seen in several places: check that none is printed twice"
            )
        if not (median_px := np.median(self._fit.miss_px)) < _HOPELESS * self._sensor.width:
            raise CameraDecompError(
                f"no map explains the views (they miss by {median_px:.1f} px): check the tags' "
                "sizes, that none of them moves, and that one camera took all, with no zoom"
            )

    def lens_misfits(self) -> bool:
        fit, lens = self._fit, self._fit.scene.lens
        free = self._prior.with_lens(lenses.around(lens, lenses.swap(lens)))
        try:
            other = self._mapping.refit(fit, free)
        except np.linalg.LinAlgError:
            return False
        views, share = other.solution.views, np.median(other.miss_px) / np.median(fit.miss_px)
        freedom = views.freedom @ (1 / other.solution.correlation.inflation(views.counts))
        sigma = math.sqrt(_with_tilts_counted(other).covariance[0, 0])
        matters = is_other_focal(other.scene.lens.terms[0] - lens.terms[0], sigma)
        matters |= (1 - share) * np.median(fit.miss_px) > _MISFIT_PX
        return bool(matters and share < _MISFIT_SHARE and -2 * math.log(share) * freedom > _MISFIT)

    def solved(self, misfit: Calibration | None = None) -> Solved:
        fit, mapping, scene = _with_tilts_counted(self._fit), self._mapping, self._fit.scene
        focal_sigma = math.sqrt(fit.covariance[0, 0])
        if not focal_sigma < LOOSE_FOCAL:  # past that, the covariance itself cannot be trusted
            raise CameraDecompError(
                f"the views cannot fix the lens (its focal length is unsure by {focal_sigma:.0%}): "
                "add close, slanting views with tags at the picture's edges, or give --calibration"
            )
        lens, timed = scene.lens, self._prior.held[ROWS] or fit.covariance[ROWS, ROWS] > 0
        learned = self._calibration or Calibration(self._size, lens.K, lens.D, lens.model)
        learned = replace(learned, readout_s=scene.readout_s if timed else None)
        numbers, seen = mapping.mapped(fit), fit.seen
        evidence = seen.part, fit.miss_px, seen.side_px, fit.view_center[seen.view]
        return Solved(
            numbers=np.array(numbers),
            R=scene.R[numbers],
            center=scene.center[numbers],
            scales=np.array([scene.scales.get(number, 1.0) for number in numbers]),
            covariance=anchoring.among(fit.pose_covariance(), range(len(numbers))),
            views=mapping.views()[numbers],
            evidence=Evidence(*(values[np.isin(seen.part, numbers)] for values in evidence)),
            path=fit.view_center,
            lenses={"": LearnedLens(learned, focal_sigma, misfit)},
            omissions=mapping.omitted,
        )


def _with_tilts_counted(fit: Adjustment) -> Adjustment:
    """Views of a plane at one tilt tell no more of the lens than one of them does.

    They seem to, by differences so slight that any lasting error of the corners passes for them.
    """
    found, free = fit.solution, np.flatnonzero(fit.covariance.diagonal()[LENS])
    if not (found.views.flat and len(free)):
        return fit
    normals = fit.view_R @ fit.scene.R[fit.parts[0], :, 2]
    normals = normals[:: math.ceil(len(normals) / _MOST_NORMALS)]
    tilts = (1 / (normals @ normals.T > math.cos(_SAME_TILT_RAD)).sum(axis=1)).sum()
    share = min(found.correlation.repeats * tilts / len(fit.view_R), 1.0)
    own = fit.covariance[np.ix_(free, free)]
    before, after = scaled_inverse(found.prior.covariance[np.ix_(free, free)]), scaled_inverse(own)
    follow = fit.covariance[:, free] @ after
    wider = follow @ (scaled_inverse(before + share * (after - before)) - own) @ follow.T
    return replace(fit, solution=replace(found, covariance=fit.covariance + wider))


def solve_walk(
    collected: Collector,
    image_size: tuple[int, int] | None,
    calibration: Calibration | None,
    tick: Callable[[], object],
) -> Solved:
    seen = collected.sightings()
    if not len(seen.in_company()):
        raise UnlinkedError(
            "no view shows two tags together: stand further back, stick the tags closer, or "
            "record a robot's odometry too"
        )
    size = image_size or (calibration.as_delivered().image_size if calibration else None)
    size = size if size and all(size) else None
    if calibration is None:
        return _Walk(collected, seen, size, None, tick).solved()
    try:
        held = _Walk(collected, seen, size, calibration, tick)
    except CameraDecompError as error:
        try:  # a lens that is far out fails in many ways, none of which names it
            return _Walk(collected, seen, size, None, tick).solved(calibration)
        except CameraDecompError:
            raise error from None
    if not held.lens_misfits():
        return held.solved()
    try:
        return _Walk(collected, seen, size, None, tick).solved(calibration)
    except CameraDecompError as error:
        raise CalibrationError(f"the calibration does not fit, and without it {error}") from None
