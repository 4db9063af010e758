"""localizer_node, and a detector for each of a robot's cameras."""

import posixpath

from launch_ros.actions import Node

from camera_decomp.ros.parameter_tables import DETECTOR
from camera_decomp.ros.process.launching import (
    ROBOT_VIEW,
    ComposedNode,
    describe,
    in_one_process,
    launch_description,
)
from camera_decomp.ros.robot_parameters import LOCALIZER

FRAMES = ("world_frame", "odom_frame", "base_frame")
POSE = ("cameras", *FRAMES, "transform_tolerance", "rig_file", "rectified", "autostart")
TAGS = ("source", "target", "target_scale", "tag_family", "tag_size", "tag_poses", "dock_tag")


def nodes(launch):
    localizer, detector = launch.given(LOCALIZER, *POSE), launch.given(DETECTOR, *TAGS)
    cameras = launch.value(LOCALIZER, "localizer", "cameras")
    if not all(launch.setting(posixpath.join(camera, "detector"), "target") for camera in cameras):
        raise ValueError("a robot needs a map of its tags: give target:=FILE")
    detector["world_frame"] = launch.setting("localizer", "world_frame") or "map"
    action = Node if launch.flag("separate_processes") else ComposedNode
    options = {
        "defaults": {"warn_when_lost": "false"},  # a robot mostly sees no tag
        "remappings": [("image_raw", launch.arguments["image_topic"])],
    }
    actions = [launch.node("localizer_node", "localizer", localizer, action=action)]
    actions += [
        launch.node("detector_node", "detector", detector, under=camera, action=action, **options)
        for camera in cameras
    ]
    return actions if action is Node else in_one_process(actions)


def generate_launch_description():
    arguments = {
        **describe(LOCALIZER, *POSE),
        **describe(DETECTOR, *TAGS),
        "target": ("", "The map of the tags."),
        "image_topic": ("image_raw", "Each camera's images, within its namespace."),
        "separate_processes": ("false", "A process for each node, if one core is too slow."),
    }
    return launch_description(arguments, nodes, rviz=False, view=ROBOT_VIEW)
