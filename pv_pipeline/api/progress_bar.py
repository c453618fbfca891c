"""Show progress messages, and a bar with the time that is left."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

PROGRESS = logging.getLogger("pv_pipeline.progress")
_SECONDS_BETWEEN_LINES = 10


class _Display(logging.Handler):
    """A record with a `count` of (done, total) moves the bar. A file gets lines in its place."""

    def __init__(self, bar: Progress) -> None:
        super().__init__()
        self._bar, self._task = bar, bar.add_task("", visible=False)
        self._began = self._printed = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        text, now = record.getMessage(), time.monotonic()
        if (count := getattr(record, "count", None)) is None:
            if self._bar.live.is_started:
                self._bar.console.out(text, highlight=False)
            else:
                click.echo(text, err=True)
            return
        done, total = count
        if not done:
            self._bar.reset(self._task, total=total, description=text)
            self._began = self._printed = now
        self._bar.update(self._task, completed=done, visible=done < total)
        if self._bar.console.is_terminal:
            (self._bar.start if done < total else self._bar.stop)()
        elif done < total and now - self._printed > _SECONDS_BETWEEN_LINES:
            left, self._printed = (now - self._began) * (total / done - 1), now
            click.echo(f"{text}: {done} of {total}, about {left:.0f} s left", err=True)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Print what the logger `pv_pipeline.progress` gets on the error stream."""
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn()
    bar = Progress(
        *columns,
        TimeRemainingColumn(),
        TextColumn("left"),
        console=Console(stderr=True),
        transient=True,
        speed_estimate_period=600,
    )
    PROGRESS.handlers, PROGRESS.propagate = [_Display(bar)], False
    PROGRESS.setLevel(logging.INFO)
    try:
        yield
    finally:
        if bar.live.is_started:
            bar.stop()
