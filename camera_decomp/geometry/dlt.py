"""The free 11-parameter fit of a projection matrix, and how its errors reach the camera."""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Array, Mask
from .camera import Camera
from .decomposition import decompose
from .linear import inverse


def homogeneous(xyz: Array) -> Array:
    points = np.empty((*xyz.shape[:-1], 4))
    points[..., :3], points[..., 3] = xyz, 1.0
    return points


def _equations(points: Array, uv: Array) -> Array:
    """Two rows (..., 2N, 12) for each homogeneous point, which a perfect P sends to zero."""
    rows = np.zeros((*uv.shape, 12))
    rows[..., 0, 0:4] = rows[..., 1, 4:8] = points
    rows[..., 8:] = -uv[..., None] * points[..., None, :]
    return rows.reshape(*uv.shape[:-2], -1, 12)


def linear_fit(xyz: Array, uv: Array) -> Array:
    """The normalised DLT, of one set (N, 3) or a batch (M, N, 3), signed to face the points.

    `xyz` is normalised already: see View.
    """
    middle = uv.mean(axis=-2, keepdims=True)
    spread = np.abs(uv - middle).mean(axis=(-1, -2), keepdims=True)
    spread[spread < 1e-100] = 1.0
    points = homogeneous(xyz)
    rows = _equations(points, (uv - middle) / spread)
    P = np.linalg.eigh(rows.swapaxes(-1, -2) @ rows)[1][..., 0].reshape(*xyz.shape[:-2], 3, 4)
    P[..., :2, :] = P[..., :2, :] * spread + middle.swapaxes(-1, -2) * P[..., 2:, :]
    depths = points @ P[..., 2, :, None]
    return P * np.where(np.sign(depths).sum(axis=-2, keepdims=True) < 0, -1.0, 1.0)


class FreeFit(NamedTuple):
    """A least-squares P. `cofactor` (12, 12) is its covariance for noise of 1 px."""

    P: Array
    camera: Camera
    jacobian: Array
    cofactor: Array
    squared_error: float

    def costs(self, xyz: Array, uv: Array, fitted: Mask, farthest: float) -> Array:
        """(N,): what each point adds to the squared error of a fit to the other `fitted` ones.

        That is linear, so it is infinite for a point behind the camera or over `farthest` off.
        """
        points = homogeneous(xyz)
        rays = points @ self.P.T
        predicted = rays[:, :2] / rays[:, 2:]
        rows = _equations(points / rays[:, 2:], predicted).reshape(-1, 2, 12)
        leverage = (rows.reshape(-1, 12) @ self.cofactor).reshape(-1, 2, 12) @ rows.swapaxes(1, 2)
        a, b, _, d = leverage.reshape(-1, 4).T * np.where(fitted, -1.0, 1.0)
        a, d, (du, dv) = a + (1 + 1e-6), d + (1 + 1e-6), (uv - predicted).T
        costs = np.abs((d * du * du - 2 * b * du * dv + a * dv * dv) / (a * d - b * b))
        return np.where((rays[:, 2] > 0) & (np.hypot(du, dv) < farthest), costs, np.inf)

    def sensitivity(self) -> Array:
        """(11, 12): how P's entries move the centre, the turn about the world's axes, fx, fy,
        cx, cy and delta."""
        K, R, center = self.camera.K, self.camera.R, self.camera.center
        dP = np.eye(12).reshape(12, 3, 4) / (self.P[2, :3] @ R[2])
        K_inverse = np.linalg.inv(K)
        d_center = -(dP @ np.append(center, 1.0)) @ K_inverse.T @ R
        # d(K R) = K (U + W) R, with U upper triangular and W a turn, so W is in the lower half.
        both = K_inverse @ dP[:, :, :3] @ R.T
        lower = np.tril(both, -1)
        U = both - lower + lower.swapaxes(1, 2)
        d_turn = -np.column_stack([lower[:, 2, 1], -lower[:, 2, 0], lower[:, 1, 0]]) @ R
        dK = K @ U - K * U[:, 2:, 2:]
        d_intrinsics = dK[:, [0, 1, 0, 1], [0, 1, 2, 2]]
        return np.column_stack([d_center, d_turn, d_intrinsics, self.delta_gradient()]).T

    def delta_gradient(self) -> Array:
        """The last row of `sensitivity`, alone because every frame needs it."""
        fx, skew, cx, _, fy, cy = self.camera.K.ravel().tolist()[:6]
        R, tangent = self.camera.R, skew / fx
        gain = 1 / ((1 + tangent**2) * float(self.P[2, :3].dot(R[2])))
        # The first two columns of K's inverse transposed, turned by the skew.
        columns = (1 / fx, 0.0), (-tangent / fy, 1 / fy), (tangent * cy / fy - cx / fx, -cy / fy)
        turned = [(gain * (b - a * tangent), gain * (a + b * tangent)) for a, b in columns]
        gradient = np.zeros((3, 4))
        gradient[:, :3] = np.array(turned).dot(R[:2])
        return gradient.ravel()


def refine(P: Array, xyz: Array, uv: Array, tolerance: float, steps: int = 25) -> FreeFit:
    """Gauss-Newton on the reprojection error, from a P that faces the points.

    Stops once a step moves the pixels by less than `tolerance`, RMS. Raises LinAlgError where
    the points do not determine P.
    """
    points = homogeneous(xyz)
    entries = trial = P.ravel()
    cost = math.inf
    for _ in range(steps):
        rays = points.dot(trial.reshape(3, 4).T)
        nearness = 1 / rays[:, 2:]
        predicted = rays[:, :2] * nearness
        residual = (uv - predicted).ravel()
        new_cost = float(residual.dot(residual))
        if not new_cost < cost:  # overshot
            trial = entries + (trial - entries) / 4
            continue
        entries, cost = trial, new_cost
        jacobian = _equations(points * nearness, predicted)
        normal = jacobian.T.dot(jacobian)
        # P's scale is free: fix it, along the third row, at the size of that row's other terms.
        third = entries[8:]
        normal[8:, 8:] += third[:, None] * (third * (normal[11, 11] / third.dot(third)))
        cofactor = inverse(normal)
        gradient = residual.dot(jacobian)
        step = cofactor.dot(gradient)
        trial, gain = entries + step, float(step.dot(gradient))
        if gain < len(xyz) * tolerance**2:
            entries, cost = trial, max(cost - max(gain, 0.0), 0.0)
            break
    if not (cost < math.inf and 0 < (cofactor.diagonal() * normal.diagonal()).max() < 1e13):
        raise np.linalg.LinAlgError("the points do not determine the matrix")
    P = entries.reshape(3, 4)
    camera = decompose(P)
    if entries[8:11].dot(camera.R[2]) < 0:
        camera = decompose(P, front=xyz.mean(axis=0))
    return FreeFit(P, camera, jacobian, cofactor, cost)
