"""Starts and observes the gateway and the programs around it, for the test suites and the benchmark."""
