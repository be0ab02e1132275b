"""The two failures that a command reports as one message, and their exit statuses."""

import io
import sys
from collections.abc import Callable
from os import PathLike


class InputError(Exception):
    """Bad usage or input (exit status 2). Prints as `file:line: cause`."""

    def __init__(self, cause: str, file: str | PathLike[str] | None = None, line: int | None = None) -> None:
        super().__init__(cause, file, line)
        self.cause, self.file, self.line = cause, file, line

    def __str__(self) -> str:
        place = ":".join(str(part) for part in (self.file, self.line) if part is not None)
        return f"{place}: {self.cause}" if place else self.cause


class JobError(Exception):
    """The input was sound but the job could not be done (exit status 1)."""


def exit_status(program: str, command: Callable[[], int]) -> int:
    """Run a command and turn its expected failures into one line on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name or an α must not fail in an ASCII locale
    try:
        return command()
    except (InputError, JobError, OSError) as error:
        print(f"{program}: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 130
