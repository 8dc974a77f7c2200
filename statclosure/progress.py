"""Progress on standard error: a bar in a terminal, and a few plain lines in a log."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Self, TypeVar

from rich.console import Console
from rich.progress import Progress, TextColumn, TimeElapsedColumn

Item = TypeVar("Item")


class Bar(AbstractContextManager):
    def __init__(self, title: str, total: float, *, show: bool = True) -> None:
        self.title, self.total, self.show, self.tenths = title, total, show, 0
        self.console = Console(stderr=True)
        columns = (
            *Progress.get_default_columns(),
            TimeElapsedColumn(),
            TextColumn("{task.fields[note]}"),
        )
        hidden = not (show and self.console.is_terminal)
        self.display = Progress(*columns, console=self.console, disable=hidden)
        self.task = self.display.add_task(title, total=total, note="")

    def __enter__(self) -> Self:
        self.display.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if not self.display.disable:
            self.display.stop()

    def update(self, done: float, note: str = "") -> None:
        self.display.update(self.task, completed=done, note=note)
        if self.show and self.display.disable and (tenths := 10 * done // self.total) > self.tenths:
            self.tenths = int(tenths)
            self.console.out(f"{self.title} {done / self.total:.0%} {note}".rstrip())


def track(
    items: Iterable[Item], title: str, *, weights: Sequence[float], show: bool = True
) -> Iterator[Item]:
    with Bar(title, sum(weights), show=show) as bar:
        done = 0.0
        for item, weight in zip(items, weights, strict=True):
            bar.update(done := done + weight)
            yield item
