"""Several nodes in one process, as robot.launch.py starts them."""

import os

import numpy as np
import pytest
from harness import OK
from sensor_msgs.msg import Image

from camera_decomp.geometry.errors import MalformedInputError
from camera_decomp.ros.io.message_builders import image_message
from camera_decomp.ros.process.processes import composed_command, node_command, split_commands


def detector(ros, camera, *arguments, **parameters):
    return [*node_command("detector_node", f"{ros.namespace}/{camera}", parameters), *arguments]


def test_a_node_that_hangs_or_fails_leaves_the_others_running(ros):
    os.mkfifo(ros.folder / "pipe.yaml")  # reading it blocks
    process = ros.run(
        composed_command(
            detector(ros, "hung", target="pipe.yaml"),
            detector(ros, "refused", stale_after_s=-1),
            detector(ros, "front", "-r", "image_raw:=picture", warn_when_lost=False),
            node_command("localizer_node", ros.namespace, {"cameras": "front"}),
        )
    )
    blank = np.zeros((48, 64), np.uint8)
    send = ros.sender(
        ros.publisher(Image, "front/picture"), lambda: image_message(ros.header(), blank)
    )
    ros.status("front/detector: target", OK, "no tag", send)
    ros.until(lambda: int(ros.status("localizer: camera front", poke=send).get("frames", 0)))
    assert "detector_node: bad parameter" in ros.log(process)

    def cameras():
        nodes = ros.node.get_node_names_and_namespaces()
        return {space.split("/")[-1] for name, space in nodes if name == "detector"}

    assert "hung" in cameras()
    (ros.folder / "pipe.yaml").write_text("no target")
    ros.until(lambda: cameras() == {"front"})
    assert "detector_node: pipe.yaml" in ros.log(process)
    assert ros.set("front/detector", "stale_after_s", 9.0).successful
    assert ros.get("localizer", "stale_after_s") == 2.0 and process.poll() is None


@pytest.mark.parametrize("words", ["", "--node", "--node rviz2", "--ros-args --node decomp_node"])
def test_a_command_line_without_nodes_is_explained(words):
    with pytest.raises(MalformedInputError, match="--node EXECUTABLE"):
        split_commands(words.split())
