"""The progress bar. It imports no pandas, which the parent process of `convert` never needs."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_PROGRESS_DELAY_SECONDS = 0.5
_is_hidden = False


def hide_progress() -> None:
    """Disable progress bars in a worker process that shares its parent's terminal."""
    global _is_hidden
    _is_hidden = True


@contextmanager
def show_progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that reports how many more items are done."""
    on_terminal = not _is_hidden and sys.stderr is not None and sys.stderr.isatty()
    started, done, bar = time.monotonic(), 0, None

    def advance(count: int) -> None:
        nonlocal done, bar
        done += count
        if bar is None and on_terminal and time.monotonic() - started > _PROGRESS_DELAY_SECONDS:
            from rich.console import Console
            from rich.progress import MofNCompleteColumn, Progress

            columns = *Progress.get_default_columns(), MofNCompleteColumn()
            bar = Progress(
                *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            bar.add_task(description, total=total, completed=done)
            stack.enter_context(bar)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as stack:
        yield advance
