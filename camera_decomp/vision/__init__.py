"""Targets, detection and image decoding."""
