"""Least squares over many views. The tracker and the survey share it."""
