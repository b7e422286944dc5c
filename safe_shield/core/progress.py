"""Progress on a terminal, for work that turns out to be long."""

import logging
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
# Nothing shows before the first so many seconds have passed. A clock is then redrawn at the second interval.
_DELAY, _REDRAW = 1.0, 0.5
LOGGER = logging.getLogger("safe_shield")


def progress(items: Iterable[Item], label: str, unit: str = "step") -> Iterable[Item]:
    """Show a bar while a loop runs."""
    if not _on_a_terminal():
        return items
    bar: Iterable[Item] = tqdm(items, desc=label, unit=unit, delay=_DELAY, leave=False)
    return bar


@contextmanager
def working(label: str) -> Iterator[None]:
    """Show a label and a running clock while work of unknown length goes on."""
    if not _on_a_terminal():
        yield
        return
    done = threading.Event()

    def tick() -> None:
        with tqdm(desc=label, bar_format="{desc}: {elapsed}", delay=_DELAY, leave=False, miniters=0) as bar:
            while not done.wait(_REDRAW):
                bar.update(0)

    (clock := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        clock.join()


def announce(news: str) -> None:
    """Say something that should not wait for the result: on a terminal, or else to the "safe_shield" logger."""
    if _on_a_terminal():
        tqdm.write(news, file=sys.stderr)
    else:
        LOGGER.info(news)


def _on_a_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
