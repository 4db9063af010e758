"""Many views stacked for arithmetic, and how far their errors go together."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array
from ..geometry.resection import NEARLY_FLAT
from . import noise
from .equations import Layout
from .observation import Observation
from .parts import Mounting, Parts

_TAG_REPEATS = 0.7  # 0 if a tag's errors were new in each view, 1 if they were the same in all


class Views:
    """Several solvers may share one.

    A detector sees a small tag a little too large or too small, alike in view after view, and a tag
    that is free to move hides that. `wary` allows for it, where few views have to be trusted.
    """

    def __init__(
        self, observations: Sequence[Observation], parts: Parts, wary: bool = False
    ) -> None:
        def stacked(name: str) -> Array:
            return np.concatenate([getattr(observation, name) for observation in observations])

        self.observations, self.parts, self.pixel = observations, parts, observations[0].pixel
        self.counts = np.array([len(observation) for observation in observations])
        self.starts = np.cumsum(self.counts) - self.counts
        self.of = np.repeat(np.arange(len(observations)), self.counts)
        xyz, slots = stacked("xyz"), parts.slots(stacked("parts"))
        centred = xyz - xyz.sum(axis=0) / len(xyz)
        variances = np.linalg.eigvalsh(centred.T @ centred)
        self.flat = bool(variances[0] < NEARLY_FLAT**2 * variances[2])
        self.xyz = xyz - np.array([observation.origin for observation in observations])[self.of]
        self.uv, self.sweep = stacked("uv"), stacked("sweep")
        speeds = np.array([observation.speed_sigma for observation in observations])
        self.unsure_sweep = stacked("delays") * speeds[self.of, None]
        self.points = np.unique(stacked("keys"), return_inverse=True)[1]
        self.mounting = Mounting(parts, xyz, slots) if len(parts) else None
        self.layout = Layout(self.of, slots, len(parts))
        # A keyframe is a mean of frames, so it may be that much steadier than any one.
        self.least_variances = [noise.least_variance(n, self.pixel) / 4 for n in self.counts]
        self.of_tags = wary and len(parts) > 0 and max(len(p.points) for p in parts.each) <= 4
        if self.of_tags:
            self.least_variances = [noise.tag_variance(n, self.pixel) for n in self.counts]
        self.freedom = 2.0 * self.counts - 6

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)

    @cached_property
    def shapes(self) -> Array:
        """(N, 10): each view's smooth shapes, orthonormal; zero for a view too small for any."""
        shapes = np.zeros((len(self.uv), 10))
        for start, observation in zip(self.starts, self.observations):
            if len(observation) >= 8:
                shapes[start : start + len(observation), : 10 if len(observation) >= 24 else 6] = (
                    observation.smooth_shapes
                )
        return shapes


class Correlation(NamedTuple):
    """A view of n points counts for `repeats * (1 + shared * n)` times less than if independent.

    `shared` is for errors that go together within a view, `repeats` for those that return at the
    same point in other views.
    """

    shared: float = 0.0
    repeats: float = 1.0

    @classmethod
    def of(cls, views: Views, scaled: Array, absorbed: float) -> "Correlation":
        """From residuals (N, 2) scaled to a variance of 1, once `absorbed` unknowns are fitted."""
        observations = len(views.points) / (views.points.max() + 1)
        hidden = observations**_TAG_REPEATS if views.of_tags else 1.0
        return cls(_shared(views, scaled, absorbed), max(_repeats(views.points, scaled), hidden))

    def factors(self, counts: Array) -> Array:
        return self.repeats * (1 + self.shared * counts)


def _shared(views: Views, scaled: Array, absorbed: float) -> float:
    large = views.counts >= 8
    if not large.any():
        return 0.0
    counts = views.counts[large]
    shapes = np.where(counts >= 24, 20, 12).sum()
    smooth = float((views.sums(views.shapes[:, :, None] * scaled[:, None]) ** 2).sum())
    total = float(views.sums((scaled**2).sum(axis=1))[large].sum())
    rough = max(total - smooth, 1e-9) / (2 * counts.sum() - shapes)
    freedom, typical = max(shapes - 6 * len(counts) - absorbed, 0.0), counts.mean()
    unmeasured = rough * (1 + (typical / noise.INDEPENDENT_POINTS - 1) / noise.REDNESS)
    smooth = (smooth * min(freedom, 1.0) + 2 * unmeasured) / (freedom + 2)
    shared = noise.excess(smooth, rough, freedom) if freedom > 3 else max(smooth - rough, 0.0)
    own = max(total / (2 * counts.sum() - 6 * len(counts)), rough)
    # A lens can bend to hide the warp of a plane that has been seen only a few times.
    hidden = views.flat * min(4 / (len(counts) + 1), 1) ** 2 / noise.INDEPENDENT_POINTS
    return max(((rough + noise.REDNESS * shared) / own - 1) / typical, hidden)


def _repeats(points: Array, scaled: Array) -> float:
    """Errors that return at a point add up, where others cancel."""
    sums = np.array([np.bincount(points, column) for column in scaled.T])
    ratio = float((sums**2).sum() / max((scaled**2).sum(), 1e-9))
    return max(ratio - 1.5 * math.sqrt(1 / sums.shape[1]), 1.0)
