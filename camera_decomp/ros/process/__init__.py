"""Starting and stopping processes, their DDS settings, and finding ROS."""
