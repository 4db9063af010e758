"""Per-frame estimates, pooled intrinsics, uncertainty and health verdicts."""
