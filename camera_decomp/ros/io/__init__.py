"""What the nodes read and write: topics, TF, statuses and parameters."""
