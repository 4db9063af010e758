"""The decomposition, cameras, rotations, resection and lens models."""
