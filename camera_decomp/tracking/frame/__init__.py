"""One frame held against the model: its pose, its delta, and what it says against the model."""
