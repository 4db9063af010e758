"""A USB camera or a video file, the detector and decomp_node."""

from camera_decomp.ros.parameter_tables import DECOMP, DETECTOR, USB_CAMERA, Parameter
from camera_decomp.ros.process.launching import describe, launch_description

TARGET = ("target", "target_scale", "tag_family", "tag_size")
FRAMES = ("world_frame", "child_frame", "invert_tf")
DRIVER = Parameter(
    "driver",
    "builtin",
    "builtin, usb_cam, v4l2_camera, or none for a camera that is already running.",
    choices=("builtin", "usb_cam", "v4l2_camera", "none"),
)


def camera(launch):
    driver = DRIVER.checked(launch.arguments["driver"])
    given = launch.given(USB_CAMERA, "device")
    if driver == "builtin":
        given |= launch.given(USB_CAMERA, calibration_file="calibration")
        return [launch.node("usb_camera_node", "usb_camera", given)]
    if driver == "none":
        return []
    given = {"video_device": given["device"]} if given else {}
    frame = f"{launch.arguments['namespace'].strip('/')}/camera_optical_frame".lstrip("/")
    if driver == "usb_cam":
        # Its own launch file would load a sample calibration, and it sets brightness unless -1.
        defaults = {
            "frame_id": frame,
            "pixel_format": "mjpeg2rgb",
            "image_width": 1280,
            "image_height": 720,
            "brightness": -1,
        }
        return [launch.node("usb_cam_node_exe", driver, given, defaults, package=driver)]
    defaults = {"camera_frame_id": frame}
    return [launch.node("v4l2_camera_node", driver, given, defaults, package=driver)]


def nodes(launch):
    decomp = launch.given(DECOMP, *FRAMES, calibration_file="calibration")
    return [
        *camera(launch),
        launch.node("detector_node", "detector", launch.given(DETECTOR, *TARGET, "world_frame")),
        launch.node("decomp_node", "camera_decomp", decomp, {"input": "correspondences"}),
    ]


def generate_launch_description():
    arguments = {
        **describe(USB_CAMERA, "device"),
        "driver": (DRIVER.default, DRIVER.description),
        "calibration": ("", "A calibration file. Empty: the lens is learned."),
        **describe(DETECTOR, *TARGET),
        **describe(DECOMP, *FRAMES),
    }
    return launch_description(arguments, nodes, rviz=True)
