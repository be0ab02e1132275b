"""`gridshed-agent check`: validates config and model, watches each device and judges its values."""

import contextlib
import hmac
import logging
import math
import queue
from pathlib import Path

import numpy as np

from gridshed_agent.broker import BrokerLink, Subscription
from gridshed_agent.commands.survey import Watched, show_sources, show_survey, watch
from gridshed_agent.config.network import Broker
from gridshed_agent.config.site import Site, load_site
from gridshed_agent.core.miswiring import diagnose
from gridshed_agent.core.signals import VM, branch_p, branch_q
from gridshed_agent.core.trained_range import widened_range
from gridshed_agent.daemon.logs import start_logging
from gridshed_agent.daemon.wording import describe_correction
from gridshed_agent.errors import JobError
from gridshed_agent.peers.link import topics_heard
from gridshed_agent.sources.factory import make_sources
from gridshed_agent.sources.screening import is_live
from gridshed_agent.sources.source import Frame, Source

_LARGEST = 1e30  # beyond any reading in the wrong unit, and far from an overflow
_OTHER_CAUSES = "check the CT and PT ratios, and that the case has every line, load and shunt of the bus"


def check(config: Path, wait_s: float, watch_s: float = 10.0) -> int:
    """Leaves the state alone, and publishes nothing but a Sparkplug source's request for a rebirth."""
    site = load_site(config)
    start_logging(logging.ERROR)
    card = site.model.card
    print(f"model   {site.config.model}\n        sha256 {site.model.sha256}")
    print(f"        bus {card.bus} of {card.study}, {card.release}; mode {site.config.mode}", flush=True)
    if card.trained_for:
        print(f"        trained for {card.trained_for}", flush=True)
    broker_fault = _try_broker(site.config.mqtt, wait_s)
    print(f"broker  {broker_fault or 'ok'}")
    if not broker_fault:
        _show_unproven(site, wait_s)
    print(f"correct {describe_correction(card, site.config.correction_plan)}")
    peers_fault = _show_peers(site, wait_s)
    watched, sources = _watch(site, wait_s, watch_s)
    values = {name: one.value for name, one in watched.items()}
    problems = [fault for fault in (broker_fault, peers_fault) if fault] + show_sources(sources)
    bad = _show_signals(site, values)
    problems += show_survey(site, watched)
    _show_limits(site, values)
    problems += _show_wiring(site, values)
    if bad:
        problems.append(f"no usable value for {', '.join(bad)}")
    if problems:
        raise JobError(f"{config}: {'; '.join(problems)}")
    return 0


def _show_unproven(site: Site, wait_s: float) -> None:
    config, bus = site.config, site.model.card.bus
    topic, status = config.setpoint_topic(bus), f"gridshed/{bus}/status"
    print(f"        not proven: that this login may write {topic}, because check publishes nothing there")
    if BrokerLink(config.mqtt, lambda _: None).broker_speaks_mqtt_5(wait_s):
        print("        a running agent raises setpoint_denied within 15 s if it may not")
    else:
        print("        the broker did not answer in MQTT 5, so a running agent can raise setpoint_denied")
        print(f"        only if its login may also read that topic and {status}")
    print("        not proven: that a bridge passes it on, or that its subscribers may read it")
    if config.commands:
        print(f"        not proven: that commands arrive on gridshed/{bus}/command")
    if config.commands and not config.strict_commands:
        print("warning an old `reset` that a bridge delivers would drop a shed: set `strict_commands: true`")


def _show_peers(site: Site, wait_s: float) -> str | None:
    """Returns what must be mended."""
    config = site.config
    if not (peers := config.peers_in_use):
        if config.peers:
            print("peers   not used without `correction: peers`")
        return None
    topics = topics_heard(peers, config.mode)
    fault = _try_broker(peers.broker or config.mqtt, wait_s, Subscription(topics, lambda *_: None))
    fault = fault if site.model.card.corrects else "this model cannot correct"
    print(f"peers   {fault or 'ok'}; listens to {topics}")
    signing, *others = (hmac.digest(key, b"fingerprint", "sha256").hex()[:8] for key in site.peer_keys)
    print(f"        signs with key {signing}" + "".join(f", and accepts {other}" for other in others))
    return fault and f"peers: {fault}"


def _show_limits(site: Site, values: dict[str, float]) -> None:
    card, vm_pu = site.model.card, values.get(VM, math.nan)
    if card.lines or card.voltage_band_pu:
        print()
    for line in card.lines:
        mva = math.hypot(*(values.get(name(line.row), math.nan) for name in (branch_p, branch_q)))
        if line.current:
            mva /= vm_pu if is_live(vm_pu) else math.nan
        now = "" if math.isnan(mva) else f", now at {mva / line.rating_mva:.1%}"
        verdict = ": overloaded" * (mva > line.rating_mva)
        unit = "MVA at 1 pu (a current)" if line.current else "MVA"
        print(f"limit   branch {line.row}: {line.rating_mva:g} {unit}{now}{verdict}")
    if card.voltage_band_pu:
        low, high = card.voltage_band_pu
        print(f"limit   voltage: {low:g} to {high:g} pu{': violated' * (vm_pu < low or vm_pu > high)}")


def _try_broker(broker: Broker, wait_s: float, subscription: Subscription | None = None) -> str | None:
    faults: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    link = BrokerLink(broker, faults.put, subscription)
    link.start()
    try:
        return faults.get(timeout=wait_s)
    except queue.Empty:
        return f"broker {broker.host}:{broker.port}: no answer"
    finally:
        link.stop()


def _watch(site: Site, wait_s: float, watch_s: float) -> tuple[dict[str, Watched], list[Source]]:
    frames: queue.SimpleQueue[Frame] = queue.SimpleQueue()
    sources = make_sources(site, frames.put)
    with contextlib.ExitStack() as running:
        for source in sources:
            source.start()
            running.callback(source.stop)
        return watch(frames, site.model.card.signal_names, wait_s, watch_s), sources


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
