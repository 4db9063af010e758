"""From messages to estimates, without ROS, so that a bag gives the live nodes' poses."""
