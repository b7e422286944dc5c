"""Progress bars for work that turns out to be long."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str, unit: str = "step") -> Iterable[Item]:
    """Show a bar on a terminal, once the loop has run for a second."""
    if sys.stderr is None or not sys.stderr.isatty():
        return items
    bar: Iterable[Item] = tqdm(items, desc=label, unit=unit, delay=1, leave=False)
    return bar
