"""One frame's residuals under a model, and their derivatives."""

import math
from functools import cached_property

import numpy as np

from ...estimation.model import Pose
from ...estimation.noise import Noise, Residual, Variances, least_variance
from ...estimation.observation import PART, Observation, linearise
from ...estimation.parts import Mounting
from ...estimation.posterior import Iterate, Posterior
from ...geometry.arrays import Array


class Problem:
    """An observation, and a posterior about the camera and the parts that it shows."""

    def __init__(self, observation: Observation, posterior: Posterior, noise: Noise) -> None:
        self.observation, self.posterior, self.noise = observation, posterior, noise
        self.mounting: Mounting | None = None
        self._xyz = observation.xyz - observation.origin
        if len(posterior.model.parts):
            self.mounting = posterior.model.parts.mount(observation.xyz, observation.parts)

    def under(self, posterior: Posterior) -> "Problem":
        if posterior is self.posterior:
            return self
        return Problem(self.observation, posterior, self.noise)

    def built(self, iterate: Iterate) -> Array:
        """The points (N, 3) as built, from the observation's origin."""
        return self._xyz if self.mounting is None else self._xyz + iterate.place(self.mounting)[0]

    def variances(self, count: int, residual: Residual | None = None) -> Variances:
        """Of `count` of its points: as is usual, or given the `residual` that they left."""
        pixel = self.observation.pixel
        variances = self.noise.variances(count, pixel, residual)
        if count > 4 * len(self.posterior.model.parts.each):
            return variances
        return Variances(
            variances.own, max(variances.effective, least_variance(count, pixel, True))
        )

    @cached_property
    def keyframe_variance(self) -> float:
        """What a pixel would count for in a keyframe; 0 until there are any."""
        correlation, count = self.posterior.correlation, len(self.observation)
        return self.variances(count).own * correlation.inflation(count) if correlation else 0.0

    def rows(self, iterate: Iterate, pose: Pose) -> tuple[Array, Array]:
        """(N, 2, OWN + M + 1): derivatives by the pose and the model's vector, then residuals;
        and the points in the optical frame."""
        observation, mean = self.observation, self.posterior.model
        optical, motion = self.built(iterate).dot(pose.R.T) + pose.t, None
        if observation.speed_sigma:
            readout_s = mean.readout_s or self.posterior.readout_sigma_s
            shake = self.posterior.correlation.shake if self.posterior.correlation else 0.0
            turn = math.hypot(observation.speed_sigma, shake) * readout_s / mean.lens.K.item(0)
            motion = observation.sweep, observation.delays[:, mean.shutter_axis] * turn
        rows = linearise(iterate.model, optical, observation.uv, motion, mean.terms.size)
        if self.mounting is not None:
            by_world = rows[:, :, 3:6].reshape(-1, 3).dot(pose.R).reshape(-1, 2, 3)
            np.matmul(by_world, iterate.place(self.mounting)[1], out=rows[:, :, PART:-1])
        return rows, optical
