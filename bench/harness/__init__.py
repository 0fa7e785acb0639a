"""Runs the workloads and prints their tables. `bench/run` builds what this needs and starts it."""
