"""The benchmark's own error."""


class BenchError(Exception):
    """A workload could not be measured."""
