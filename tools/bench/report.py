"""Prints figures beside their targets, as Markdown."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain


@dataclass(frozen=True)
class Target:
    low: float | None = None
    high: float | None = None

    def verdict(self, value: float) -> str:
        met = (self.low is None or value >= self.low) and (self.high is None or value <= self.high)
        wanted = f"{self.low} to {self.high}"
        if self.low is None or self.high is None:
            wanted = f"at most {self.high:,}" if self.low is None else f"at least {self.low:,}"
        return f"{wanted}: {'met' if met else '**missed**'}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print each row as it comes, so that a run that is cut short loses only the rest."""
    for cells in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(cells)} |", flush=True)
    print()


def print_figures(rows: Iterable[tuple[str, float, int, Target | None]]) -> None:
    """Each row is a measure, its value, its decimals and its target."""
    print_table(
        ["measure", "value", "target"],
        [
            (name, f"{value:,.{decimals}f}", target.verdict(value) if target else "")
            for name, value, decimals, target in rows
        ],
    )
