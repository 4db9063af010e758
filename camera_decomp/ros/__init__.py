"""Nodes and message conversions. Importing this package alone does not need ROS."""
