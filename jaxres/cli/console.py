"""What commands print. Results go to standard output; notes, progress and errors do not.

Names from users' files pass through `plain`, so they cannot move the cursor or be read as markup.
"""

import json
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

_CONTROL_CHARACTERS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_SECONDS_BEFORE_A_BAR = 0.5


def plain(text: object) -> str:
    """Text with its control characters spelt out, but for line ends."""
    return _CONTROL_CHARACTERS.sub(lambda found: ascii(found[0])[1:-1], str(text))


def say(text: str = "") -> None:
    """Print a result for people."""
    print(plain(text))


def note(text: str) -> None:
    """Print a remark that is not part of the result."""
    print(f"note: {plain(text)}", file=sys.stderr)


def complain(text: str) -> None:
    """Print an error."""
    print(f"error: {plain(text)}", file=sys.stderr)


def emit_json(records: Iterable[Any]) -> None:
    """Print JSON Lines. NaN and infinity are not JSON, and are refused."""
    encode = json.JSONEncoder(allow_nan=False).encode
    sys.stdout.writelines(encode(record) + "\n" for record in records)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table for people."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    columns = [Column(Text(plain(title)), overflow="fold") for title in header]
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 160).print(table)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A `progress(done, total)` callback. A bar appears on a terminal once work proves long."""
    began = time.monotonic()
    shown: list[Any] = []
    with ExitStack() as cleanup:

        def update(done: int, total: int) -> None:
            if (
                not shown
                and sys.stderr.isatty()
                and time.monotonic() - began > _SECONDS_BEFORE_A_BAR
            ):
                from rich.console import Console
                from rich.markup import escape
                from rich.progress import Progress

                bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
                shown.extend((cleanup.enter_context(bar), bar.add_task(escape(plain(label)))))
            if shown:
                shown[0].update(shown[1], completed=done, total=total)

        yield update
