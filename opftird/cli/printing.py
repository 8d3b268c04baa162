"""Tables, JSON and progress bars."""

import json
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click
import rich.progress
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from opftird.progress import Progress

_LINE_EVERY_S = 10


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print cells as plain text, with floats to four figures."""
    table = Table(title=Text(title, "bold") if title else None, title_justify="left", box=box.SIMPLE_HEAD)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row))
    console = Console()
    if not console.is_terminal:
        console.width = 200
    console.print(table)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return "" if value is None else "".join(c if c.isprintable() else " " for c in str(value))


def print_json(value: Any) -> None:
    """Print valid JSON: numpy's numbers become plain ones, and what is not finite becomes null."""
    click.echo(json.dumps(_plain(value), indent=2, default=str))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _progress_lines() -> Progress:
    shown: dict[str, tuple[int, float]] = {}

    def report(step: str, done: int, total: int) -> None:
        now = time.monotonic()
        if step not in shown or (done != shown[step][0] and now - shown[step][1] >= _LINE_EVERY_S):
            shown[step] = done, now
            click.echo(f"{step}: {done} of {total} done" if total > 1 else step, err=True)

    return report


@contextmanager
def progress_bars(or_lines: bool = False) -> Iterator[Progress]:
    """One bar for each named step, on a terminal's standard error. With `or_lines`, a pipe or file gets plain lines."""
    console = Console(stderr=True)
    if or_lines and not console.is_terminal:
        yield _progress_lines()
        return
    with rich.progress.Progress(console=console, transient=True, disable=not console.is_terminal) as bars:
        tasks: dict[str, rich.progress.TaskID] = {}

        def report(step: str, done: int, total: int) -> None:
            if step not in tasks:
                tasks[step] = bars.add_task(step)
            bars.update(tasks[step], completed=done, total=total)

        yield report
