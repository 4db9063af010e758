"""What the three launch files share."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, GroupAction, LogInfo, OpaqueFunction
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from ..parameter_tables import Parameter

_COMMON = {
    "namespace": ("", "Namespace of the nodes and their topics."),
    "params_file": ("", "A parameter file. Only arguments that you give override it."),
    "use_sim_time": ("", "true to follow /clock."),
}
_SIM_TIME = Parameter("use_sim_time", False, "")


class Launch:
    """The arguments as given, from which nodes are made. An empty argument was not given."""

    def __init__(self, arguments: Mapping[str, str]) -> None:
        self.arguments = arguments
        params_file = arguments["params_file"]
        self._files = [str(Path(params_file).expanduser())] if params_file else []
        if self._files and not Path(self._files[0]).is_file():
            raise FileNotFoundError(f"params_file {params_file} does not exist: check the path")

    def given(self, table: Sequence[Parameter], *names: str, **renamed: str) -> dict[str, Any]:
        """Those of the parameters that were given; `renamed` maps a parameter to its argument."""
        known, values = {parameter.name: parameter for parameter in table}, {}
        for name, argument in {**dict(zip(names, names)), **renamed}.items():
            if text := self.arguments[argument]:
                is_text = isinstance(known[name].default, str)
                values[name] = known[name].checked(text if is_text else yaml.safe_load(text))
        return values

    def from_file(self, node: str, name: str) -> Any:
        """What params_file sets for a node, under its own name or a wildcard; else None."""
        found = None
        pending = [yaml.safe_load(Path(file).read_text()) for file in self._files]
        while pending:
            section = pending.pop()
            for key, child in section.items() if isinstance(section, dict) else ():
                if isinstance(child, dict) and str(key).split("/")[-1] in (node, "*", "**"):
                    found = (child.get("ros__parameters") or {}).get(name, found)
                pending.append(child)
        return found

    def node(
        self,
        executable: str,
        name: str,
        given: Mapping[str, Any],
        defaults: Mapping[str, Any] | None = None,
        package: str = "camera_decomp",
        **options: Any,
    ) -> Node:
        """`defaults` yield to params_file, and that to `given`."""
        given = {**given, **self.given([_SIM_TIME], "use_sim_time")}
        typed = {key: ParameterValue(value, value_type=type(value)) for key, value in given.items()}
        # A -p rule is a wildcard and comes first, so any entry of a file outranks it.
        rules = [
            word for key, value in (defaults or {}).items() for word in ("-p", f"{key}:={value}")
        ]
        return Node(
            package=package,
            executable=executable,
            name=name,
            namespace=self.arguments["namespace"] or None,
            ros_arguments=rules or None,
            parameters=[*self._files, *([typed] if typed else [])],
            output="screen",
            **options,
        )


def describe(table: Sequence[Parameter], *names: str) -> dict[str, tuple[str, str]]:
    """Launch arguments for parameters, which stay as they are unless the argument is given."""
    return {p.name: ("", p.description) for p in table if p.name in names}


def launch_description(
    arguments: Mapping[str, tuple[str, str]], nodes: Callable[[Launch], list[Node]], rviz: bool
) -> LaunchDescription:
    """`arguments` maps each name to its default and its description."""
    arguments = {**_COMMON, "rviz": (str(rviz).lower(), "Start rviz2."), **arguments}

    def build(context: Any) -> list[Node]:
        launch = Launch({name: context.launch_configurations[name] for name in arguments})
        actions = nodes(launch)
        if launch.given([Parameter("rviz", False, "")], "rviz").get("rviz"):
            actions += _rviz(launch)
        return actions

    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in arguments.items()
    ]
    # The group keeps these defaults out of a file that includes this one.
    return LaunchDescription([GroupAction([*declarations, OpaqueFunction(function=build)])])


def _rviz(launch: Launch) -> list[Any]:
    try:
        get_package_share_directory("rviz2")
    except KeyError:
        return [LogInfo(msg="rviz2 is not installed, so the nodes run without it.")]
    config = Path(get_package_share_directory("camera_decomp"), "config", "camera_decomp.rviz")
    return [launch.node("rviz2", "rviz", {}, package="rviz2", arguments=["-d", str(config)])]
