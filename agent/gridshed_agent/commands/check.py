"""`gridshed-agent check`: validates config and model, reads each device once and judges the values."""

import contextlib
import logging
import math
import queue
import time
from pathlib import Path

import numpy as np

from gridshed_agent.broker import BrokerLink
from gridshed_agent.config.site import Site, load_site
from gridshed_agent.core.miswiring import diagnose
from gridshed_agent.core.trained_range import widened_range
from gridshed_agent.daemon.logs import start_logging
from gridshed_agent.errors import JobError
from gridshed_agent.sources.factory import make_sources
from gridshed_agent.sources.source import Frame, Source

_LARGEST = 1e30  # beyond any reading in the wrong unit, and far from an overflow
_OTHER_CAUSES = "check the CT and PT ratios, and that the case has every line, load and shunt of the bus"


def check(config: Path, wait_s: float) -> int:
    """Publishes nothing and leaves the state alone, so it is safe beside a running agent."""
    site = load_site(config)
    start_logging(logging.ERROR)
    card = site.model.card
    print(f"model   {site.config.model}\n        sha256 {site.model.sha256}")
    print(f"        bus {card.bus} of {card.study}, {card.release}; mode {site.config.mode}", flush=True)
    if card.trained_for:
        print(f"        trained for {card.trained_for}", flush=True)
    broker_fault = _try_broker(site, wait_s)
    print(f"broker  {broker_fault or 'ok'}")
    values, sources = _read_once(site, wait_s)
    for source in sources:
        print(f"source  {source.name}: {source.last_error or ('ok' if source.frames else 'no data')}")
    problems = [broker_fault] if broker_fault else []
    bad = _show_signals(site, values)
    problems += _show_wiring(site, values)
    if bad:
        problems.append(f"no usable value for {', '.join(bad)}")
    if problems:
        raise JobError(f"{config}: {'; '.join(problems)}")
    return 0


def _try_broker(site: Site, wait_s: float) -> str | None:
    faults: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    link = BrokerLink(site.config.mqtt, faults.put)
    link.start()
    try:
        return faults.get(timeout=wait_s)
    except queue.Empty:
        return f"broker {site.config.mqtt.host}:{site.config.mqtt.port}: no answer"
    finally:
        link.stop()


def _read_once(site: Site, wait_s: float) -> tuple[dict[str, float], list[Source]]:
    frames: queue.SimpleQueue[Frame] = queue.SimpleQueue()
    sources = make_sources(site, frames.put)
    for source in sources:
        source.start()
    values: dict[str, float] = {}
    end_s = time.monotonic() + wait_s
    with contextlib.suppress(queue.Empty):
        while len(values) < len(site.model.card.signals) and (left_s := end_s - time.monotonic()) > 0:
            values.update(frames.get(timeout=left_s).values)
    for source in sources:
        source.stop()
    return values, sources


def _show_signals(site: Site, values: dict[str, float]) -> list[str]:
    """Returns the names of those that an agent could not use."""
    decider = site.model.decider
    snapshot = decider.snapshot(values)
    sound = decider.plausible(snapshot)
    low, high = widened_range(decider.card)
    outside = sound & ((snapshot < low) | (snapshot > high))
    print(f"\n{'signal':<22}{'value':>12}   {'trained range':<26}verdict")
    rows = zip(decider.card.signals, snapshot.tolist(), sound, outside, strict=True)
    for signal, value, plausible, beyond in rows:
        shown, trained = (
            "-" if math.isnan(value) else f"{value:.6g}",
            f"{signal.low:.6g} to {signal.high:.6g}",
        )
        print(f"{signal.name:<22}{shown:>12}   {trained:<26}{_verdict(value, plausible, beyond)}")
    if names := [name for name, beyond in zip(decider.names, outside, strict=True) if beyond]:
        print(f"\nwarning the model was not trained for this state ({', '.join(names)}):")
        print("        the agent will raise outside_range, and may decide an outage wrongly")
    return [name for name, plausible in zip(decider.names, sound, strict=True) if not plausible]


def _show_wiring(site: Site, values: dict[str, float]) -> list[str]:
    """Returns what must be mended."""
    snapshot = site.model.decider.snapshot(values)
    if not (np.abs(snapshot) < _LARGEST).all():
        print("\nwiring  not judged until every signal has a value")
        return []
    found = diagnose(site.model.card, snapshot)
    print()
    for balance in found.balances:
        off, allowed = balance.residual(snapshot), balance.tolerance(snapshot)
        print(f"balance {off:+.4g} {balance.unit} more in than out; up to {allowed:.3g} is meter error")
    if all(balance.unit != "Mvar" for balance in found.balances):
        print(
            "note    Mvar have no balance at a bus with a generator or condenser: verify their signs by hand"
        )
    for row in found.open_branches:
        print(f"note    branch {row} carries nothing: is it out of service? The model was trained with it in")
    for fault in found.faults:
        print(f"fault   {fault}")
    for contradiction in found.unexplained:
        print(f"fault   {contradiction}, and no sign or unit explains it: {_OTHER_CAUSES}")
    return [*map(str, found.faults), *found.unexplained]


def _verdict(value: float, plausible: bool, outside: bool) -> str:
    if not plausible:
        return "missing" if math.isnan(value) else "implausible"
    return "outside the trained range" if outside else "ok"
