"""Progress bars on standard error. They show only in a terminal, and only for work that takes a while."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_DELAY_SECONDS = 1.0


@cache
def _display() -> Progress:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Show a bar while the block runs; call the yielded function after each of `total` pieces of work."""
    display = _display()
    if not display.console.is_terminal or threading.current_thread() is not threading.main_thread():
        yield lambda: None
        return
    task = display.add_task(description, total=total, visible=False)

    def show() -> None:
        display.update(task, visible=True)
        display.start()

    timer = threading.Timer(_DELAY_SECONDS, show)
    timer.start()
    try:
        yield lambda: display.advance(task)
    finally:
        timer.cancel()
        timer.join()
        display.remove_task(task)
        if not display.tasks and display.live.is_started:
            display.stop()
