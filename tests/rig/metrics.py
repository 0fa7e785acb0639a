"""Parses Prometheus's text format."""

import re

Labels = frozenset[tuple[str, str]]
Metrics = dict[tuple[str, Labels], float]


def parse_metrics(text: str, name_pattern: str = r"\w+") -> Metrics:
    """Returns the value of each series whose name matches, by name and labels."""
    series = re.findall(rf"^({name_pattern})(?:\{{(.*)\}})? (\S+)$", text, re.MULTILINE)
    return {
        (name, frozenset(re.findall(r'(\w+)="([^"]*)"', labels))): float(value)
        for name, labels, value in series
    }
