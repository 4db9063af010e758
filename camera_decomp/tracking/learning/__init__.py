"""Keyframes, when they are solved, and what a change lets go of."""
