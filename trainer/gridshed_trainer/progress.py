"""Progress on standard error: a bar on a terminal, an occasional line in a log."""

import sys
from typing import Any

from tqdm import tqdm


def progress(title: str, total: int, unit: str, done: int = 0) -> Any:
    interval_s = 0.2 if sys.stderr.isatty() else 30
    return tqdm(
        desc=title,
        total=total,
        initial=done,
        unit=unit,
        mininterval=interval_s,
        maxinterval=60,
        smoothing=0.05,
    )


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)
