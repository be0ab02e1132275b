"""`gridshed-agent decide`: two snapshots a line in, a decision a line out."""

import json
import sys
from pathlib import Path
from typing import Any

from gridshed_agent.core.decision import Decider
from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import InputError
from gridshed_agent.json_values import parse_object, reading
from gridshed_agent.model import load_model

MAX_LINE_BYTES = 4 * 2**20


def decide(model: Path) -> int:
    decider = load_model(model).decider
    lines = iter(lambda: sys.stdin.buffer.readline(MAX_LINE_BYTES + 1), b"")
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            pre, post = _snapshots(decider, line)
        except ValueError as error:
            raise InputError(f"line {number}: {error}", "standard input") from None
        print(json.dumps(vars(decider.decide(pre, post))), flush=True)
    return 0


def _snapshots(decider: Decider, line: bytes) -> tuple[Floats, Floats]:
    if len(line) > MAX_LINE_BYTES:
        raise ValueError(f"longer than {MAX_LINE_BYTES >> 20} MiB")
    case = parse_object(line.rstrip())
    return _snapshot(decider, case, "pre"), _snapshot(decider, case, "post")


def _snapshot(decider: Decider, case: dict[str, Any], key: str) -> Floats:
    if not isinstance(values := case.get(key), dict):
        raise ValueError(f'"{key}" must be an object of signals and their values')
    return decider.snapshot({name: reading(f"{key}.{name}", values.get(name)) for name in decider.names})
