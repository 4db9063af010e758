"""The camera and detector on one host and decomp_node on another: how soon after a cut link is
restored do poses flow again? The hosts are network namespaces made here, with no route out."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack

from graph import NAMESPACE, client
from scenes import table

from camera_decomp.ros.process import processes

CUTS_S = (2, 10, 30)  # the last outlasts the 20 s after which Fast DDS forgets a peer


def ip(*words: str) -> None:
    subprocess.run(["ip", *words], check=True)


def on_host(host: str, command: list[str]) -> list[str]:
    """With shared memory and a host name of its own, so that only the link connects the two."""
    apart = f'mount -t tmpfs tmpfs /dev/shm && hostname {host} && exec "$@"'
    return [
        "ip",
        "netns",
        "exec",
        host,
        "unshare",
        "--ipc",
        "--uts",
        "sh",
        "-c",
        apart,
        "-",
        *command,
    ]


def measure(camera_host: str) -> None:
    """Runs on decomp_node's host."""
    rows = []
    with client(loopback=False) as graph:
        graph.start("decomp_node", input="correspondences")
        for executable in ("sim_camera_node", "detector_node"):
            graph.run(on_host(camera_host, processes.node_command(executable, NAMESPACE, {})))
        for cut_s in CUTS_S:
            graph.arrivals.clear()
            assert graph.spin(60, lambda: len(graph.arrivals) > 60), "no poses came"
            ip("link", "set", "wire", "down")
            graph.spin(0.5)
            graph.arrivals.clear()
            graph.spin(cut_s - 0.5)
            assert not graph.arrivals, "poses crossed a cut link"
            ip("link", "set", "wire", "up")
            restored_ns = time.time_ns()
            fresh = graph.spin(
                60, lambda at=restored_ns: graph.arrivals and graph.arrivals[-1][0] > at
            )
            assert fresh, "the chain did not recover"
            rows.append([f"{cut_s} s", f"{(graph.arrivals[-1][1] - restored_ns) / 1e9:.2f} s"])
    table(["link cut for", "first fresh pose after"], rows)


def main() -> None:
    if os.geteuid() != 0 or not shutil.which("ip"):
        print("Skipped: network namespaces need root and iproute2.\n")
        return
    hosts = [f"decomp{os.getpid()}{end}" for end in "ab"]
    with ExitStack() as stack:
        for host in hosts:
            ip("netns", "add", host)
            stack.callback(ip, "netns", "delete", host)
        ip("-n", hosts[0], "link", "add", "wire", "type", "veth", "peer", "wire", "netns", hosts[1])
        for number, host in enumerate(hosts, 1):
            ip("-n", host, "address", "add", f"10.77.0.{number}/24", "dev", "wire")
            for device in ("lo", "wire"):
                ip("-n", host, "link", "set", device, "up")
        processes.stay_on_loopback()  # for its own domain, and no static peers
        environment = {
            **os.environ,
            "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET",
            "ROS_LOCALHOST_ONLY": "0",
        }
        subprocess.run(
            on_host(hosts[0], [sys.executable, __file__, hosts[1]]), env=environment, check=True
        )


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
