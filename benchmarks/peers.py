"""The best that a user of OpenCV or AprilTag 3 could do with a calibrated camera."""

from functools import cache

import cv2
import numpy as np
from scenes import opencv_camera

from camera_decomp import Camera
from camera_decomp.targets.target import Target

TUNED_WINDOW = 13  # one threshold window finds as many markers as OpenCV's three
QUICK_BLUR_PX = 0.8  # makes AprilTag 3 far quicker on noisy frames, and loses some small tags


def opencv_search(dictionary: cv2.aruco.Dictionary, tuned: bool = True, refine: bool = False):
    parameters = cv2.aruco.DetectorParameters()
    parameters.minMarkerDistanceRate = 0.05
    if tuned:
        parameters.adaptiveThreshWinSizeMin = parameters.adaptiveThreshWinSizeMax = TUNED_WINDOW
    if refine:
        parameters.cornerRefinementMethod = cv2.aruco.CORNER_REFINE_SUBPIX
    return cv2.aruco.ArucoDetector(dictionary, parameters).detectMarkers


def solve_pnp(xyz: list, uv: list, K: np.ndarray, D: np.ndarray, fewest: int) -> Camera | None:
    if sum(map(len, xyz)) < fewest:
        return None
    points, pixels = np.vstack(xyz), np.vstack(uv).astype(float)
    try:
        _, turn, shift = cv2.solvePnP(points, pixels, K, D, flags=cv2.SOLVEPNP_SQPNP)
    except cv2.error:  # the points are on one line
        return None
    return opencv_camera(K, *cv2.solvePnPRefineLM(points, pixels, K, D, turn, shift))


class CharucoPeer:
    """One marker search, each board's ChArUco corners, then solvePnP with the true lens.

    `tuned` is its quickest setting. Without it, it is at its most accurate: it searches with three
    windows, places the corners by the lens, and fits again without those that stray.
    """

    def __init__(self, target: Target, K: np.ndarray, D: np.ndarray, tuned: bool = True) -> None:
        dictionary = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50)
        self.search, self._lens, self._boards = opencv_search(dictionary, tuned), (K, D), []
        self._tuned, parameters = tuned, cv2.aruco.CharucoParameters()
        if not tuned:
            parameters.cameraMatrix, parameters.distCoeffs = K, D
        for board in target.boards:
            shape, sizes = (board.columns, board.rows), (board.square_size, board.marker_size)
            theirs = cv2.aruco.CharucoBoard(shape, *sizes, dictionary, np.array(board.ids))
            self._boards.append((board.points, cv2.aruco.CharucoDetector(theirs, parameters)))

    def corners(self, gray: np.ndarray) -> tuple[list, list]:
        markers, ids, _ = self.search(gray)
        xyz, uv = [], []
        for points, detector in self._boards if ids is not None else ():
            pixels, found, *_ = detector.detectBoard(gray, None, None, markers, ids)
            if found is not None:
                xyz.append(points[found.ravel()])
                uv.append(pixels.reshape(-1, 2))
        return xyz, uv

    def locate(self, gray: np.ndarray) -> Camera | None:
        return self.pose(*self.corners(gray))

    def pose(self, xyz: list, uv: list) -> Camera | None:
        camera = solve_pnp(xyz, uv, *self._lens, fewest=6)
        if camera is None or self._tuned:
            return camera
        points, pixels = np.vstack(xyz), np.vstack(uv)
        turn, shift = cv2.Rodrigues(camera.R)[0], -camera.R @ camera.center
        fitted = cv2.projectPoints(points, turn, shift, *self._lens)[0].reshape(-1, 2)
        misses = np.linalg.norm(fitted - pixels, axis=1)
        kept = misses < 3 * np.median(misses)
        return solve_pnp([points[kept]], [pixels[kept]], *self._lens, fewest=6)


class TagPeer:
    """36h11 tags, then solvePnP with the calibration. `tags` gives corners in our order."""

    def __init__(self, target: Target, K: np.ndarray, D: np.ndarray) -> None:
        self._points, self._lens = {tag.id: tag.points for tag in target.markers}, (K, D)

    def tags(self, gray: np.ndarray) -> dict[int, np.ndarray]:
        raise NotImplementedError

    def locate(self, gray: np.ndarray) -> Camera | None:
        tags = {i: quad for i, quad in self.tags(gray).items() if i in self._points}
        return solve_pnp([self._points[i] for i in tags], [*tags.values()], *self._lens, fewest=4)


class OpenCvTags(TagPeer):
    name = "OpenCV, tuned"

    def __init__(self, *given) -> None:
        super().__init__(*given)
        dictionary = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11)
        self.search = opencv_search(dictionary, refine=True)

    def tags(self, gray: np.ndarray) -> dict[int, np.ndarray]:
        quads, ids, _ = self.search(gray)
        found = () if ids is None else zip(ids.ravel().tolist(), quads)
        return {tag_id: quad.reshape(4, 2)[[2, 3, 0, 1]] for tag_id, quad in found}


@cache  # its tables are large
def _apriltag_detector(blur_px: float):
    import pupil_apriltags

    class Kept(pupil_apriltags.Detector):
        def __del__(self) -> None:
            """Theirs frees the family before the detector that uses it, and can abort the exit."""

    return Kept(nthreads=1, quad_decimate=2, quad_sigma=blur_px)


class AprilTag3(TagPeer):
    name = "AprilTag 3"

    def __init__(self, *given, blur_px: float = 0.0) -> None:
        super().__init__(*given)
        self._detector = _apriltag_detector(blur_px)

    def tags(self, gray: np.ndarray) -> dict[int, np.ndarray]:
        # Its corners start at the bottom left and run anticlockwise, from the first pixel's corner.
        return {tag.tag_id: tag.corners[::-1] - 0.5 for tag in self._detector.detect(gray)}
