"""The CPU that two 15 Hz cameras cost localizer_node, beside two decomp_nodes on the same messages.

All run at once, on one simulated drive, so that the machine's load is the same for each. Give the
folder of another checkout to take the decomp_nodes from that.
"""

import os
import subprocess
import sys
from collections import Counter

import psutil
from graph import NAMESPACE, client
from scenes import table
from tf2_msgs.msg import TFMessage

from camera_decomp.ros.process import processes

CAMERAS, SEED, WARM_UP_S, MEASURED_S = ["front", "rear"], 0, 10, 120


def main() -> None:
    checkout = sys.argv[1] if sys.argv[1:] else os.path.dirname(os.path.dirname(__file__))
    with client() as graph:
        nodes = {"localizer_node": graph.start("localizer_node", cameras=CAMERAS)}
        for name in CAMERAS:
            # Each has a frame of its own, and no odometry to look up: the least that it can cost.
            parameters = {"input": "correspondences", "camera_frame": f"{name}_alone"}
            command = processes.node_command("decomp_node", f"{NAMESPACE}/{name}", parameters)
            child = subprocess.Popen(command, cwd=checkout or ".", stderr=subprocess.DEVNULL)
            graph.children.append(nodes.setdefault(f"decomp_node, {name}", child))
        graph.spin(5)
        graph.start("sim_robot_node", cameras=CAMERAS, seed=SEED, output="correspondences")
        graph.spin(WARM_UP_S)
        links: Counter[str] = Counter()  # a node that fails is cheap, so its output is shown too
        graph.node.create_subscription(
            TFMessage, "/tf", lambda m: links.update(k.child_frame_id for k in m.transforms), 100
        )
        watched = [psutil.Process(child.pid) for child in nodes.values()]
        for process in watched:
            process.cpu_percent()
        graph.spin(MEASURED_S)
        shares = [process.cpu_percent() for process in watched]
        memory = [process.memory_info().rss / 1e6 for process in watched]
    counts = [links[child] for child in ("odom", *(f"{name}_alone" for name in CAMERAS))]
    rows = [
        [name, f"{cpu:.1f}%", f"{mb:.0f} MB", f"{count / MEASURED_S:.1f}"]
        for name, cpu, mb, count in zip(nodes, shares, memory, counts)
    ]
    table(["node", "CPU", "resident", "transforms a second"], rows)
    print(f"localizer_node takes {shares[0] / sum(shares[1:]):.2f} of the two decomp_nodes' CPU.")


if __name__ == "__main__":
    main()
