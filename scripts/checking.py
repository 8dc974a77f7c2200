"""A table of measured figures beside the ranges in which they must lie."""

import sys
from collections.abc import Iterable
from typing import NamedTuple


class Check(NamedTuple):
    name: str
    measured: float
    low: float
    high: float


def near(name: str, measured: float, expected: float, by: float = 0, share: float = 0) -> Check:
    tolerance = by + share * abs(expected)
    return Check(name, float(measured), expected - tolerance, expected + tolerance)


def show(checks: Iterable[Check]) -> None:
    """Print each as it comes, and end with an error if any is outside its range."""
    print("| Quantity | Measured | Expected | |\n|---|---|---|---|")
    misses = 0
    for name, measured, low, high in checks:
        misses += (is_miss := not low <= measured <= high)
        verdict = "MISSED" if is_miss else "ok"
        print(f"| {name} | {measured:.5g} | {low:.5g} to {high:.5g} | {verdict} |", flush=True)
    if misses:
        sys.exit(f"{misses} figures are outside their ranges.")
