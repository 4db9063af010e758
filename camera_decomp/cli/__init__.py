"""The camera-decomp command: one module for each subcommand."""
