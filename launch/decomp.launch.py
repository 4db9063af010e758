"""decomp_node, for inclusion in a robot's own launch file."""

from camera_decomp.ros.parameter_tables import DECOMP
from camera_decomp.ros.process.launching import describe, launch_description

PARAMETERS = (
    "input",
    "world_frame",
    "camera_frame",
    "child_frame",
    "publish_tf",
    "invert_tf",
    "intrinsics",
    "learn_target",
    "learn_shutter",
    "rectified",
    "calibration_file",
    "calibration_camera",
    "child_covariance",
    "stamp_offset_s",
    "autostart",
)
TOPICS = ("camera_info", "correspondences")


def nodes(launch):
    remappings = [(topic, launch.arguments[f"{topic}_topic"]) for topic in TOPICS]
    given = launch.given(DECOMP, *PARAMETERS)
    return [launch.node("decomp_node", "camera_decomp", given, remappings=remappings)]


def generate_launch_description():
    topics = {f"{topic}_topic": (topic, f"Where to read {topic}.") for topic in TOPICS}
    return launch_description({**describe(DECOMP, *PARAMETERS), **topics}, nodes, rviz=False)
