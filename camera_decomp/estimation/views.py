"""Many views stacked for arithmetic, and how far their errors go together."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ..geometry.arrays import Array
from ..geometry.resection import NEARLY_FLAT
from . import noise
from .equations import Sparsity
from .observation import Observation
from .parts import Mounting, Parts

Count = TypeVar("Count", float, Array)
_TAG_REPEATS = 0.7  # 0 if a tag's errors were new in each view, 1 if they were the same in all
_VIEWS_TO_SHOW_WARP = 4  # of a plane; a lens can bend to hide its warp in fewer


class Views:
    """Several solvers may share one.

    A detector sees a small tag a little too large or too small, alike in view after view, and a tag
    that is free to move hides that. `tags_repeat` allows for it, where few views have to do.
    """

    def __init__(
        self, observations: Sequence[Observation], parts: Parts, tags_repeat: bool = False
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
        self.speed_sigmas = np.array([observation.speed_sigma for observation in observations])
        self.delays = stacked("delays")
        self.points = np.unique(stacked("keys"), return_inverse=True)[1]
        self.mounting = Mounting(parts, xyz, slots) if len(parts) else None
        self.sparsity = Sparsity(self.of, slots, len(parts), parts.width)
        self.of_tags = tags_repeat and {len(part.points) <= 4 for part in parts.each} == {True}
        least = [noise.least_variance(n, self.pixel, self.of_tags) for n in self.counts]
        self.least_variances = np.array(least)
        self.freedom = 2.0 * self.counts - 6

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)

    @cached_property
    def shapes(self) -> Array:
        """(N, 10): each view's smooth shapes, orthonormal; zero for a view too small for any."""
        shapes = np.zeros((len(self.uv), 10))
        for start, observation in zip(self.starts, self.observations):
            if (count := len(observation)) >= noise.FEWEST_WITH_SHAPES:
                shapes[start : start + count, : noise.shape_count(count)] = (
                    observation.smooth_shapes
                )
        return shapes


class Correlation(NamedTuple):
    """A view of n points counts for `repeats * (1 + shared * n)` times less than if independent.

    `shared` is for errors that go together within a view, `repeats` for those that return at the
    same point in other views. `shake` is a speed, in pixels a second, that a rolling shutter sees
    and the frames before do not show, as where a stabiliser hides it. It is an upper bound, from
    `sways` measured terms.
    """

    shared: float = 0.0
    repeats: float = 1.0
    shake: float = 0.0
    sways: float = 0.0

    @classmethod
    def of(cls, views: Views, scaled: Array, absorbed: float) -> "Correlation":
        """From residuals (N, 2) scaled to a variance of 1, once `absorbed` unknowns are fitted."""
        observations = len(views.points) / (views.points.max() + 1)
        hidden = observations**_TAG_REPEATS if views.of_tags else 1.0
        return cls(_shared(views, scaled, absorbed), max(_repeats(views.points, scaled), hidden))

    @property
    def lasting(self) -> float:
        """The share of what a view's errors do to the model that the other views' do too."""
        return 1 - 1 / self.repeats

    def inflation(self, counts: Count) -> Count:
        return self.repeats * (1 + self.shared * counts)


def _shared(views: Views, scaled: Array, absorbed: float) -> float:
    large = views.counts >= noise.FEWEST_WITH_SHAPES
    if not large.any():
        return 0.0
    counts = views.counts[large]
    shapes = 2 * sum(map(noise.shape_count, counts.tolist()))
    smooth = float((views.sums(views.shapes[:, :, None] * scaled[:, None]) ** 2).sum())
    total = float(views.sums((scaled**2).sum(axis=1))[large].sum())
    rough = max(total - smooth, 1e-9) / (2 * counts.sum() - shapes)
    freedom, typical = max(shapes - 6 * len(counts) - absorbed, 0.0), counts.mean()
    smooth = smooth * min(freedom, 1.0) + 2 * noise.unmeasured_smooth(rough, typical)
    measured = freedom if freedom > noise.ASSUMED_FREEDOM else None
    effective = noise.effective_variance(smooth / (freedom + 2), rough, measured)
    own = max(total / (2 * counts.sum() - 6 * len(counts)), rough)
    hidden = views.flat * min(_VIEWS_TO_SHOW_WARP / (len(counts) + 1), 1) ** 2
    return float(max((effective / own - 1) / typical, hidden / noise.INDEPENDENT_POINTS))


def _repeats(points: Array, scaled: Array) -> float:
    """Errors that return at a point add up, where others cancel."""
    sums = np.array([np.bincount(points, column) for column in scaled.T])
    ratio = float((sums**2).sum() / max((scaled**2).sum(), 1e-9))
    return max(ratio - noise.chance(sums.size), 1.0)
