"""A simulated camera: trajectories, faults and rendering."""
