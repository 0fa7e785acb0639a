"""Figures over repeats, targets, and Markdown tables."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from .traffic import Delivery


def percentile(samples: Iterable[float], percent: int) -> float:
    """Uses the nearest-rank method, so the result is always one of the samples."""
    ordered = sorted(samples)
    return ordered[math.ceil(len(ordered) * percent / 100) - 1]


def number(value: float) -> str:
    """Three significant digits, and never an exponent."""
    if isinstance(value, int) or value == 0:
        return f"{value:,.0f}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


class Figure:
    """One value from each repeat. Prints as their median, then their range."""

    def __init__(self, values: Iterable[float]) -> None:
        self.values = list(values)
        self.median = statistics.median(self.values)

    def __str__(self) -> str:
        low, high = number(min(self.values)), number(max(self.values))
        return low if low == high else f"{number(self.median)} ({low}–{high})"

    def __truediv__(self, other: "Figure") -> float:
        return self.median / other.median


@dataclass(frozen=True)
class Target:
    text: str
    met: bool


def at_most(value: float, limit: float, unit: str = "") -> Target:
    return Target(f"≤ {limit:,g}{unit}", value <= limit)


def at_least(value: float, limit: float, unit: str = "") -> Target:
    return Target(f"≥ {limit:,g}{unit}", value >= limit)


def none(count: int) -> Target:
    return Target("0", count == 0)


def times(ratio: float) -> str:
    return f"{ratio:.3f}×" if abs(ratio - 1) < 0.05 else f"{ratio:.2f}×"


Cell = Figure | float | str


@dataclass
class Table:
    title: str
    columns: list[str]
    rows: list[tuple[list[str], Target | None]] = field(default_factory=list)

    def add(self, measure: str, *cells: Cell, target: Target | None = None) -> None:
        texts = [str(cell) if isinstance(cell, Figure | str) else number(cell) for cell in cells]
        self.rows.append(([measure, *texts, *[""] * (len(self.columns) - len(cells))], target))

    def add_losses(self, columns: Sequence[Sequence[Delivery]], checked: slice = slice(None)) -> None:
        """Sums each column's repeats: a median would hide a loss."""
        skipped = [sum(repeat.skipped for repeat in column) for column in columns]
        undelivered = [sum(repeat.undelivered for repeat in column) for column in columns]
        self.add("polls skipped, all repeats", *skipped, target=none(sum(skipped[checked])))
        self.add("readings not on `state`, all repeats", *undelivered, target=none(sum(undelivered[checked])))

    def targets(self) -> list[Target]:
        return [target for _, target in self.rows if target]

    def __str__(self) -> str:
        header = ["measure", *self.columns, "target", "result"]
        lines = [header, ["---"] * len(header)]
        for cells, target in self.rows:
            verdict = [target.text, "met" if target.met else "**MISSED**"] if target else ["", ""]
            lines.append(cells + verdict)
        return f"## {self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
