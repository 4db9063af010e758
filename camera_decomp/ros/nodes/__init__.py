"""The nodes, each thin."""
