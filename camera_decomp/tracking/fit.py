"""Least squares for one view's pose, with the lens held fixed or free to move within a belief."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.consensus import no_consensus, require_consensus, reselect
from ..geometry.lens import Lens
from ..geometry.linear import inverse, solve
from ..geometry.rotations import rotation_from_vector
from ..geometry.view import View

FEWEST_POINTS = 4
_ALWAYS_KEPT_PX = 1.0
_LONGEST_STEP = 0.3  # radians, or a share of the range or of the focal length
_TRUSTED_STEP = 0.02
LINEAR_STEP = 0.005  # a change of lens within this is followed without fitting again
_MOST_STEPS = 40


class Pose(NamedTuple):
    """optical = R @ xyz + t, for a View's own xyz."""

    R: Array
    t: Array

    @classmethod
    def at(cls, view: View, R: Array, center: Array) -> "Pose":
        """The pose of a camera at `center`, in the world."""
        return cls(R, R @ (view.origin - center) / view.scale)

    def moved(self, step: Array) -> "Pose":
        return Pose(rotation_from_vector(step[:3]) @ self.R, self.t + step[3:6])

    def center(self, view: View) -> Array:
        """Where the camera is, in the world."""
        return view.origin - view.scale * (self.t @ self.R)


class Fit:
    """A view linearised at one pose and lens, with the pose marginalised out.

    Attributes:
        rows: (N, 2, 13) each pixel's derivatives by the pose and by the lens, then its residual.
        pose_cofactor: (6, 6) the pose's covariance for a fixed lens and noise of 1 px.
        coupling: (6, 6) how far the best pose retreats for each step of the lens.
        information, gradient: what the view says of the lens, for noise of 1 px.
        squared_error: of the inliers, at the best pose for this lens.
    """

    def __init__(self, view: View, lens: Lens, pose: Pose, inliers: Mask) -> None:
        self.view, self.lens, self.pose, self.inliers = view, lens, pose, inliers
        self.count = int(np.count_nonzero(inliers))
        if self.count < FEWEST_POINTS:
            raise no_consensus(self.count, len(inliers))
        self.rows, self.ahead = linearise(view, lens, pose)
        self.used = self.rows[inliers].reshape(-1, 13)
        gram = self.used.T @ self.used
        self.pose_cofactor = inverse(gram[:6, :6])
        solved = self.pose_cofactor @ gram[:6, 6:]
        reduced = gram[6:, 6:] - gram[6:, :6] @ solved
        self.coupling, self._pose_step = solved[:, :6], solved[:, 6]
        self.information, self.gradient = reduced[:6, :6], reduced[:6, 6]
        self.squared_error = max(float(reduced[6, 6]), 0.0)
        self.cost = float(gram[12, 12])

    def evidence(self, variance: float) -> Array:
        """(6, 7): an information matrix beside its vector. Independent evidence adds up."""
        evidence = np.empty((6, 7))
        evidence[:, :6] = self.information
        evidence[:, 6] = self.information @ self.lens.parameters + self.gradient
        return evidence / variance

    def step(self, lens_step: Array | None = None) -> Array:
        """(12,): the move to the best pose for a lens that has moved by `lens_step`."""
        step = np.zeros(12)
        step[:6] = self._pose_step
        if lens_step is not None:
            step[:6] -= self.coupling @ lens_step
            step[6:] = lens_step
        return step

    def stay(self) -> None:
        """Give up the linear step to a better pose, and the fall in error that it promised."""
        self._pose_step, self.squared_error = np.zeros(6), self.cost

    def residuals_after(self, step: Array) -> Array:
        """The inliers' residuals, u and v in turn, after a small `step`."""
        return self.used[:, 12] - self.used[:, :12] @ step

    def errors_after(self, step: Array) -> Array:
        """Every row's squared error after a small `step`."""
        flat = self.rows.reshape(-1, 13)
        squares = (flat[:, 12] - flat[:, :12] @ step) ** 2
        return np.where(self.ahead, squares[::2] + squares[1::2], np.inf)

    def size(self, step: Array) -> float:
        """How far a step goes, in the units of _LONGEST_STEP."""
        a, b, c, x, y, z, fx, fy, _, _, k1, k2 = step.tolist()
        reach = max(math.hypot(*self.pose.t.tolist()), 1.0)
        focal = max(abs(fx / self.lens.K.item(0)), abs(fy / self.lens.K.item(4)))
        return max(math.hypot(a, b, c), math.hypot(x, y, z) / reach, focal, math.hypot(k1, k2) / 9)


def linearise(view: View, lens: Lens, pose: Pose) -> tuple[Array, Mask]:
    """Fit.rows, and which points are in front of the camera."""
    turned = view.xyz @ pose.R.T
    predicted, jacobian = lens.project_with_jacobian(turned, pose.t)
    rows = np.empty((len(turned), 2, 13))
    rows[:, :, :12] = jacobian.reshape(-1, 2, 12)
    np.subtract(view.uv, predicted, out=rows[:, :, 12])
    return rows, turned[:, 2] > -pose.t[2]


def adjust(
    view: View,
    lens: Lens,
    pose: Pose,
    inliers: Mask,
    belief: Array | None = None,
    choose: bool = True,
) -> Fit:
    """Gauss-Newton from a rough start, choosing the inliers afresh unless `choose` is false.

    The lens moves only if there is a `belief`: evidence (6, 7) from elsewhere, scaled to the
    view's noise. What is returned lies within one small step of the optimum.
    """
    mean = None if belief is None else solve(belief[:, :6], belief[:, 6])
    base, base_cost, step = None, math.inf, np.zeros(12)
    for _ in range(_MOST_STEPS):
        fit = Fit(view, lens, pose, inliers)
        cost, lens_step = fit.cost, None
        if belief is not None and mean is not None:
            offset = mean - lens.parameters
            pull = belief[:, :6] @ offset
            cost += float(offset @ pull)
            lens_step = solve(fit.information + belief[:, :6], fit.gradient + pull)
        if base is not None and not cost < base_cost:  # overshot
            step = step / 4
            if base.size(step) < 1e-5:
                break
        else:
            base, base_cost, step = fit, cost, fit.step(lens_step)
            size = fit.size(step)
            if choose and size < _LONGEST_STEP:
                unknowns, floor = 6 if belief is None else 9, _ALWAYS_KEPT_PX * view.pixel
                inliers = reselect(fit.errors_after(step), inliers, unknowns, floor, view.gate)
            if inliers.tobytes() != fit.inliers.tobytes():
                base_cost = math.inf
            # What one linear step leaves undone goes with its square; keep that far below noise.
            elif size**2 < 1e-9 + 5e-5 * math.sqrt(fit.squared_error / fit.count) / view.pixel:
                break
            if size > _LONGEST_STEP:
                step *= _LONGEST_STEP / size
        pose = base.pose.moved(step)
        if belief is not None:
            lens = base.lens.with_parameters(base.lens.parameters + step[6:])
    if base is None or not math.isfinite(base.cost) or not base.ahead[base.inliers].all():
        raise no_consensus(0, len(inliers))
    if base.size(base.step()) > _TRUSTED_STEP:  # stalled, as on a plane seen square on
        base.stay()
    if base.squared_error > base.count * (1.5 * view.gate) ** 2:
        raise no_consensus(0, len(inliers))
    require_consensus(base.inliers, FEWEST_POINTS)
    return base


def refit(fit: Fit, lens: Lens) -> Fit:
    """The same inliers under another lens."""
    step = fit.step(lens.parameters - fit.lens.parameters)
    start = fit.pose.moved(step) if fit.size(step) < _LONGEST_STEP else fit.pose
    return adjust(fit.view, lens, start, fit.inliers, choose=False)
