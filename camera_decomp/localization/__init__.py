"""A robot's pose in a map of tags, from its cameras' corners and its odometry."""
