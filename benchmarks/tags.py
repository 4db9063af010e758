"""Single tags in real photographs of an FRC field, beside tuned OpenCV and AprilTag 3."""

from collections import defaultdict

import cv2
import numpy as np
from peers import AprilTag3, OpenCvTags
from scenes import field, need_shared, panned, pictures, rms, table

from camera_decomp.vision.detector import Detector

FRAMES = 30


class Ours:
    name = "ours"

    def __init__(self, target, *_) -> None:
        self._detector, self._markers = Detector(target), target.markers

    def tags(self, gray: np.ndarray) -> dict[int, np.ndarray]:
        found = self._detector.detect(gray)
        ids = [self._markers[part].id for part in found.parts[::4]]
        return dict(zip(ids, found.uv.reshape(-1, 4, 2)))


def in_pans(kind) -> list[str]:
    """A pan moves each corner by a known homography, so what is left is the detector's scatter."""
    (target, lens), count, misses = field(), 0, []
    for photograph in pictures("data/frc-2024"):
        finder, places = kind(target, lens.K, lens.D), defaultdict(list)
        for H, gray in panned(photograph, lens.K, FRAMES):
            for tag_id, quad in finder.tags(gray).items():
                places[tag_id].append(cv2.perspectiveTransform(quad[None], np.linalg.inv(H))[0])
        count += sum(map(len, places.values()))
        misses += [(quads - np.mean(quads, axis=0)).reshape(-1, 2) for quads in places.values()]
    return [str(count), f"{rms(np.vstack(misses)):.3f} px"]


def from_afar(kind) -> list[str]:
    """Tags found in shrunk photographs, and their corners against its own at full size."""
    (target, lens), cells = field(), []
    photographs = pictures("data/frc-2024")
    wholes = [kind(target, lens.K, lens.D).tags(gray) for gray in photographs]
    for shrink in (2, 3):
        count, misses = 0, []
        for gray, whole in zip(photographs, wholes):
            small = cv2.resize(
                gray, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA
            )
            tags = kind(target, lens.K, lens.D).tags(small)
            count += len(tags)
            misses += [tags[i] + 0.5 - (whole[i] + 0.5) / shrink for i in tags.keys() & whole]
        cells.append(f"{count}, {rms(np.vstack(misses)):.3f} px")
    return [str(sum(map(len, wholes))), *cells]


def frames_to_pick_up() -> list[int]:
    """Each tag that has others beside it is painted out, and comes back at each of five moments."""
    target, waits = field()[0], []
    for photograph in pictures("data/frc-2024"):
        tags = Ours(target).tags(photograph)
        for tag_id, quad in tags.items() if len(tags) > 1 else ():
            hidden = cv2.fillConvexPoly(photograph.copy(), np.int32(quad), 128)
            for moment in range(6, 21, 3):  # each phase of the searches, once they have settled
                finder = Ours(target)
                assert not any(tag_id in finder.tags(hidden) for _ in range(moment))
                waits.append(next(n for n in range(1, 200) if tag_id in finder.tags(photograph)))
    return waits


if __name__ == "__main__":
    cv2.setNumThreads(1)
    need_shared()
    header = ["detector", "tags in pans", "scatter", "in stills", "at half size", "at a third"]
    table(header, [[k.name, *in_pans(k), *from_afar(k)] for k in (Ours, OpenCvTags, AprilTag3)])
    waits = frames_to_pick_up()
    print(f"A tag that comes into view is found within {max(waits)} frames ({len(waits)} trials).")
