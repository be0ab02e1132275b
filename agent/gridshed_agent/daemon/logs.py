"""Log lines on standard error, one a record."""

import logging
import os
import sys

_SYSLOG_PRIORITY = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class _JournalFormatter(logging.Formatter):
    """The journal adds the time, and reads the priority from a prefix."""

    def format(self, record: logging.LogRecord) -> str:
        return f"<{_SYSLOG_PRIORITY.get(record.levelno, 2)}>{' '.join(super().format(record).splitlines())}"


def start_logging(level: int) -> None:
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(_JournalFormatter() if _stderr_is_journal() else plain)
    logging.basicConfig(level=level, handlers=[handler])
    # It logs every failed request; the sources report those themselves, at a bounded rate.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)


def _stderr_is_journal() -> bool:
    stream = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
