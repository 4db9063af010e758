"""The paper's delta for a robot's view of several tags."""

import math

import numpy as np

from ..geometry import dlt
from ..geometry.resection import NEARLY_FLAT, UNDETERMINED
from . import twists
from .frames import RigFrame
from .state import RobotState
from .update import Innovation

_LARGEST_SIGMA = math.radians(2.0)  # beyond this, delta is neither Gaussian nor of any use
_WIDEST = 0.3  # the cosine of the widest ray that a matrix is asked to follow
_TOLERANCE_PX = 0.05


def view_skew(
    state: RobotState, frame: RigFrame, innovation: Innovation
) -> tuple[float, float] | None:
    """Delta and its sigma, in radians; None if the view has no depth.

    The free matrix is fitted to the ideal pixels plus the `innovation`, so that what was learned
    before this frame is taken out, and its doubt goes into the sigma.
    """
    seen, model, terms = frame.seen, state.cameras[frame.camera], state.terms(frame.camera)
    if seen.size < 2 or len(innovation.residuals) != seen.uv.size or model is None:
        return None
    from_map = twists.inverted(state.pose @ seen.paths[0] @ model.mount_at(terms))
    optical = (seen.arms + seen.pivots[:, None]).reshape(-1, 3) @ from_map[:3, :3].T + from_map[
        :3, 3
    ]
    middle, K = optical.mean(axis=0), model.lens_at(terms).K
    sizes = np.linalg.svd(optical - middle, compute_uv=False)
    if (
        sizes[2] < NEARLY_FLAT * sizes[0]
        or (optical[:, 2] < _WIDEST * np.linalg.norm(optical, axis=1)).any()
    ):
        return None
    ideal, sigma_px = (optical / optical[:, 2:] @ K.T)[:, :2], seen.sigmas_px.item(0)
    P, xyz = K @ np.column_stack([np.eye(3), middle / sizes[0]]), (optical - middle) / sizes[0]
    try:
        exact = dlt.refine(P, xyz, ideal, _TOLERANCE_PX)
        by_pixels = sigma_px * exact.jacobian @ exact.cofactor @ exact.delta_gradient()
        sigma = math.sqrt(abs(by_pixels @ innovation.covariance @ by_pixels))
        if not 0 < sigma < _LARGEST_SIGMA:
            return None
        errors = sigma_px * innovation.residuals.reshape(-1, 2)
        return dlt.refine(P, xyz, ideal + errors, _TOLERANCE_PX).camera.delta, sigma
    except UNDETERMINED:
        return None
