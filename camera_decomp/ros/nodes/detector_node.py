"""Images, or another detector's tags, in; the target's correspondences out."""

from contextlib import suppress
from typing import Any

from rclpy.node import NodeNameNonExistentError
from sensor_msgs.msg import CompressedImage, Image, PointCloud2
from std_msgs.msg import Header

from ...formats.recordings.tag_messages import read_tags
from ...geometry.errors import CameraDecompError
from ...pipeline.captions import cure
from ...pipeline.message_readers import frame_name, read_image, stamp_ns
from ...pipeline.rectification import UNNAMED, source_of
from ...pipeline.tag_requests import TagFrame, TagRequest
from ...targets.target import Target, corner_target
from ...tracking.frame.fit import FEWEST_POINTS
from ...tracking.health import Level, Verdict
from ...vision.detector import Detection, Detector
from .. import parameter_tables
from ..io.cloud_builder import correspondence_cloud
from ..io.detector_link import AnnotatedImages, DetectorEnd
from .lifecycle import ManagedNode

_ADVICE = "point the camera at it, come closer, add light, or check the target parameter"


class DetectorNode(ManagedNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("detector", parameter_tables.DETECTOR, ["target"], **options)
        self._detector = Detector(corner_target())
        self._clouds = self.create_publisher(PointCloud2, "correspondences", 10)
        self._link, self._annotated = DetectorEnd(self), AnnotatedImages(self)
        # Resolved first, so that remapping image_raw moves its compressed form too.
        raw = self.resolve_topic_name("image_raw")
        self._topics = {Image: raw, CompressedImage: self.resolve_topic_name(f"{raw}/compressed")}
        self._kind: Any = Image
        self._note = self._dock = ""
        self._request, self._target = TagRequest(), Target()
        self._rectified: float | None = None

    def prepare(self) -> None:
        self._kind = CompressedImage if self.settings["image_transport"] == "compressed" else Image
        if self.settings["source"] == "tags":
            self._kind = _tag_array_type()
        names = "target", "target_scale", "tag_family", "tag_size"
        request = TagRequest(self.settings["tag_poses"], self.settings["tag_family"])
        dock = self.settings["dock_tag"]
        self._request, self._dock = request, request.frame_of(dock) if dock >= 0 else ""
        self._target = request.target(*(self.settings[name] for name in names))
        self._detector, self._note = Detector(self._target, request.loose), ""
        self._link.announce_target(self._target)

    def connect(self) -> None:
        if self._kind in self._topics:  # a queue of one: under load, DDS keeps the newest frame
            self._rectified = source_of(self._topics[Image])
            self.listen(self._kind, self._topics[self._kind], self._on_image, 1)
        else:
            self._rectified = self._source_of_detections()
            self.listen(self._kind, "detections", self._on_tags, 10)

    def tick(self) -> None:
        # Subscribing to both would make a driver compress frames that nobody needs.
        if (
            self.inputs
            and self._kind in self._topics
            and self.settings["image_transport"] == "auto"
        ):
            offered = [kind for kind, topic in self._topics.items() if self.count_publishers(topic)]
            if offered and offered[0] is not self._kind:
                self._kind = offered[0]
                self.disconnect()
                self.connect()
        if self.inputs and self._kind not in self._topics:
            self._rectified = self._source_of_detections()
        self._annotated.tick()
        super().tick()

    def _source_of_detections(self) -> float | None:
        """The graph shows which images their publisher reads."""
        topic = self.resolve_topic_name("detections")
        for publisher in self.get_publishers_info_by_topic(topic):
            if not publisher.node_namespace.startswith("/"):
                continue  # its node is not discovered yet
            with suppress(NodeNameNonExistentError):  # it has just left
                reads = self.get_subscriber_names_and_types_by_node(
                    publisher.node_name, publisher.node_namespace
                )
                for name, kinds in reads:
                    if any(kind.endswith("Image") for kind in kinds):
                        return source_of(name) or UNNAMED
        return source_of(topic, detections=True)

    def _on_image(self, image: Image | CompressedImage) -> None:
        self.health.stamped(stamp_ns(image.header))
        gray = read_image(image)
        detection = self._detector.detect(gray)
        verdict = self._publish(image.header, detection, (gray.shape[1], gray.shape[0]))
        advice = None if verdict.level is Level.OK else cure(verdict.message)
        self._annotated.show(image.header, gray, detection.uv, advice)

    def _on_tags(self, tags: Any) -> None:
        self.health.stamped(stamp_ns(tags.header))
        self._publish(tags.header, self._detector.from_tags(read_tags(tags)), None)

    def _publish(self, source: Header, found: Detection, size: tuple[int, int] | None) -> Verdict:
        self._link.announce_frame(source.frame_id)
        header = Header(stamp=source.stamp, frame_id=frame_name(self.settings["world_frame"]))
        # An empty cloud too, which tells a lost target from a dead camera.
        details = size, found.parts, found.sigmas, self._rectified
        self._clouds.publish(correspondence_cloud(header, found.xyz, found.uv, *details))
        if self._request:
            tags = self._request.sightings(self._target, found, self._detector.loose_tags)
            self._link.send_tags(
                TagFrame(stamp_ns(source), source.frame_id, size, self._rectified, self._dock, tags)
            )
        for note in self._detector.take_notes():
            self._note = note
            self.get_logger().warning(note)
        values = {
            "corners": len(found.uv),
            "unknown_ids": self._detector.ignored_ids,
            "image_size": f"{size[0]}x{size[1]}" if size else "unknown",
        }
        verdict = self._verdict(len(found.uv))
        self.diagnostics["target"].note(
            verdict, values | ({"note": self._note} if self._note else {})
        )
        return verdict

    def _verdict(self, corners: int) -> Verdict:
        if duplicates := self._detector.duplicate_ids:
            message = f"duplicate marker ids {duplicates} are left out: cover the other copy"
            return Verdict(Level.WARN, message, "duplicate_ids")
        if corners >= FEWEST_POINTS:
            return Verdict(Level.OK, "the target is in view", "in_view")
        if not self._target.parts:
            return Verdict(Level.OK, "there is no target, only tags", "no_target")
        why = self._detector.why_lost
        if not why and not self.settings["warn_when_lost"]:
            return Verdict(Level.OK, "no tag is in view", "out_of_view")
        code = "target_mismatch" if why else "target_lost"
        return Verdict(Level.WARN, f"the target is lost: {why or _ADVICE}", code)


def _tag_array_type() -> type:
    try:
        from apriltag_msgs.msg import AprilTagDetectionArray
    except ImportError:
        raise CameraDecompError(
            "source is tags, but apriltag_msgs was not found: "
            "sudo apt install ros-$ROS_DISTRO-apriltag-msgs, or set source to images"
        ) from None
    return AprilTagDetectionArray
