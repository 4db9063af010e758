"""Files in and out: matrices, points, calibrations, bags and trajectories."""
