"""Images in; the target's correspondences out."""

from typing import Any

from sensor_msgs.msg import CompressedImage, Image, PointCloud2
from std_msgs.msg import Header

from ...pipeline.message_readers import frame_name, read_image
from ...pipeline.target_loader import load_target
from ...tracking.fit import FEWEST_POINTS
from ...tracking.health import Level, Verdict
from ...vision.detector import Detector, annotate
from ...vision.target import Target
from .. import parameter_tables
from ..io.cloud_builder import correspondence_cloud
from ..io.message_builders import image_message
from .lifecycle import ManagedNode


class DetectorNode(ManagedNode):
    def __init__(self) -> None:
        super().__init__("detector", parameter_tables.DETECTOR, ["target"])
        self._detector = Detector(Target())
        self._clouds = self.create_publisher(PointCloud2, "correspondences", 10)
        self._annotated = self.create_publisher(Image, "~/annotated", 1)
        # Resolved first, so that remapping image_raw moves its compressed form too.
        raw = self.resolve_topic_name("image_raw")
        self._topics = {Image: raw, CompressedImage: self.resolve_topic_name(f"{raw}/compressed")}
        self._kind: Any = Image

    def prepare(self) -> None:
        names = "target", "target_scale", "tag_family", "tag_size"
        self._detector = Detector(load_target(*(self.settings[name] for name in names)))
        self._kind = CompressedImage if self.settings["image_transport"] == "compressed" else Image

    def connect(self) -> None:
        # A queue of one: under load, DDS keeps only the newest frame.
        self.listen(self._kind, self._topics[self._kind], self._on_image, 1)

    def tick(self) -> None:
        # Subscribing to both would make a driver compress frames that nobody needs.
        if self.inputs and self.settings["image_transport"] == "auto":
            offered = [kind for kind, topic in self._topics.items() if self.count_publishers(topic)]
            if offered and offered[0] is not self._kind:
                self._kind = offered[0]
                self.disconnect()
                self.connect()
        super().tick()

    def _on_image(self, image: Image | CompressedImage) -> None:
        gray = read_image(image)
        detection = self._detector.detect(gray)
        height, width = gray.shape
        header = Header(stamp=image.header.stamp, frame_id=frame_name(self.settings["world_frame"]))
        # An empty cloud too, which tells a lost target from a dead camera.
        self._clouds.publish(
            correspondence_cloud(
                header, *detection, (width, height), detection.parts, detection.sigmas
            )
        )
        if self._annotated.get_subscription_count():
            self._annotated.publish(image_message(image.header, annotate(gray, detection)))
        self._report(len(detection.uv), f"{width}x{height}")

    def _report(self, corners: int, image_size: str) -> None:
        ignored, duplicates = self._detector.ignored_ids, self._detector.duplicate_ids
        verdict = Verdict(Level.OK, "the target is in view")
        if duplicates:
            advice = "cover the other copy"
            verdict = Verdict(
                Level.WARN, f"duplicate marker ids {duplicates} are left out: {advice}"
            )
        elif corners < FEWEST_POINTS:
            advice = "point the camera at it, come closer, add light, or check the target parameter"
            verdict = Verdict(Level.WARN, f"the target is lost: {advice}")
        values = {"corners": corners, "unknown_ids": ignored, "image_size": image_size}
        self.diagnostics["target"].note(verdict, values)
