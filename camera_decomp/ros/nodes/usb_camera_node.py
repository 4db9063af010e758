"""A USB camera, or a video file played at its own rate, as image_raw and camera_info."""

import threading
import time
from contextlib import closing
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header

from ...formats.calibrations import load_calibration
from ...geometry.errors import CameraDecompError
from ...pipeline.message_readers import frame_name
from ...tracking.health import Level, Verdict
from ...vision.capture import Capture
from ...vision.images import to_gray
from .. import parameter_tables
from ..io import message_builders
from ..io.parameter_server import Settings, default_camera_frame
from ..io.status_publisher import Diagnostics

_RETRY_S = 1.0


class UsbCameraNode(Node):
    """Reads in a thread of its own, since a camera can block for seconds."""

    def __init__(self) -> None:
        super().__init__("usb_camera")
        self._settings = Settings(self, parameter_tables.USB_CAMERA)
        path = self._settings["calibration_file"]
        self._calibration = load_calibration(path).as_delivered() if path else None
        self._frame = frame_name(self._settings["camera_frame"]) or default_camera_frame(self)
        self._images = self.create_publisher(Image, "image_raw", 2)
        self._infos = self.create_publisher(CameraInfo, "camera_info", 10)
        self._verdict = Verdict(Level.STALE, f"opening {self._settings['device']}")
        self._values: dict[str, Any] = {"device": self._settings["device"], "frames": 0}
        self._diagnostics = Diagnostics(self, ["camera"], self._tick)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def destroy_node(self) -> None:
        self._stopping.set()
        self._thread.join(timeout=3)
        super().destroy_node()

    def _tick(self) -> None:
        self._diagnostics["camera"].note(self._verdict, dict(self._values))

    def _run(self) -> None:
        settings = self._settings
        size = settings["width"], settings["height"]
        while not self._stopping.is_set():
            try:
                with closing(
                    Capture(settings["device"], size, settings["rate_hz"], settings["mjpg"])
                ) as capture:
                    self._stream(capture)
                while not settings["loop"] and not self._stopping.wait(_RETRY_S / 4):
                    self._verdict = Verdict(
                        Level.STALE, "the video has ended: set loop to replay it"
                    )
            except Exception as error:  # OpenCV raises its own errors when a camera is pulled out
                reason = (
                    error if isinstance(error, CameraDecompError) else f"capture failed: {error!r}"
                )
                self._verdict = Verdict(Level.ERROR, f"{reason}; trying again")
                self._stopping.wait(_RETRY_S)

    def _stream(self, capture: Capture) -> None:
        # A short video would be over before anyone had discovered it.
        while capture.is_file and not self._images.get_subscription_count():
            self._verdict = Verdict(
                Level.STALE, "the video will play once image_raw has a subscriber"
            )
            if self._stopping.wait(0.1):
                return
        start_s = time.monotonic()
        while not self._stopping.is_set() and (read := capture.read()):
            frame, taken_s = read
            if capture.is_file:
                taken_s += start_s
                self._stopping.wait(taken_s - time.monotonic())
            self._publish(frame, taken_s)

    def _publish(self, frame: Any, taken_s: float) -> None:
        age_ns = round((time.monotonic() - taken_s) * 1e9)
        stamp_ns = max(self.get_clock().now().nanoseconds - age_ns, 0)
        header = Header(stamp=message_builders.time_message(stamp_ns), frame_id=self._frame)
        size, calibration = (frame.shape[1], frame.shape[0]), self._calibration
        verdict, info = (
            Verdict(Level.OK, "streaming"),
            message_builders.uncalibrated_info(header, size),
        )
        if calibration is not None and calibration.image_size == size:
            info = message_builders.camera_info(header, calibration)
        elif calibration is not None:
            verdict = Verdict(
                Level.WARN,
                f"the calibration is of another size, {calibration.image_size}, than the image, "
                f"{size}, and is not published: set width and height to match",
            )
        self._infos.publish(info)
        mono = self._settings["encoding"] == "mono8"
        self._images.publish(
            message_builders.image_message(header, to_gray(frame) if mono else frame)
        )
        self._verdict = verdict
        self._values.update(frames=self._values["frames"] + 1, image_size=f"{size[0]}x{size[1]}")
