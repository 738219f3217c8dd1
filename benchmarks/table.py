"""Prints the proxies' figures side by side."""

from collections.abc import Iterable, Mapping, Sequence
from operator import truediv
from statistics import median

Rounds = Sequence[Sequence[float]]
"""For each round, a figure for each column."""


def print_table(title: str, columns: Sequence[str], proxies: Mapping[str, Rounds]) -> None:
    """The medians of each proxy's figures, and then of Tenure's ratios to the others'."""
    print(f"\n{title}\n{'':<18}" + "".join(f"{column:>12}" for column in columns))
    for name, rounds in proxies.items():
        print(f"{name:<18}" + "".join(map(_figure, _medians(rounds))))
    for name, rounds in proxies.items():
        if name != "tenure" and "tenure" in proxies:
            pairs = zip(proxies["tenure"], rounds, strict=True)
            ratios = _medians(map(truediv, ours, theirs) for ours, theirs in pairs)
            print(f"{f'tenure / {name}':<18}" + "".join(f"{ratio:>11.2f}×" for ratio in ratios))
    print(end="", flush=True)


def _medians(rounds: Iterable[Iterable[float]]) -> list[float]:
    return [median(column) for column in zip(*rounds, strict=True)]


def _figure(value: float) -> str:
    return f"{value:>12,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"
