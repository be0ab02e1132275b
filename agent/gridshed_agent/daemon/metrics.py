"""Prometheus metrics. They are worked out at each scrape, so the control loop does not pay for them."""

import logging
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Protocol

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
    start_http_server,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gridshed_agent.config.network import MetricsEndpoint
from gridshed_agent.config.site import Site
from gridshed_agent.core.controller import Controller
from gridshed_agent.core.decision import Reason
from gridshed_agent.core.feeders import total_mw
from gridshed_agent.core.phases import Phase
from gridshed_agent.core.readings import Readings
from gridshed_agent.core.restoration import Progress
from gridshed_agent.core.rounds import Why
from gridshed_agent.core.signals import VM
from gridshed_agent.daemon._delivery import Delivery
from gridshed_agent.daemon.publisher import Publisher
from gridshed_agent.daemon.status import STATES, Alarm, Status
from gridshed_agent.daemon.updates import Updater
from gridshed_agent.errors import JobError
from gridshed_agent.peers.link import PeerLink
from gridshed_agent.sources.source import Source

_log = logging.getLogger(__name__)

_W_PER_MW = 1e6
_J_PER_MWH = 3.6e9
_LATENCY_BUCKETS_S = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5)


class Observed(Protocol):
    site: Site
    status: Status
    readings: Readings
    sources: list[Source]
    publisher: Publisher
    updater: Updater
    dropped: int


class Metrics(Collector):
    def __init__(self, agent: Observed, peers: PeerLink | None = None) -> None:
        self._agent, self._peers = agent, peers
        self._loadings: Mapping[int, float] = {}
        self._prices: Mapping[str, float] = {}
        self._version = version("gridshed")
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._events = Counter("gridshed_events", "Events, by decision.", ["reason"], registry=self._registry)
        for reason in Reason:
            self._events.labels(reason)
        self._rounds = Counter(
            "gridshed_correction_rounds", "Rounds, by reason.", ["why"], registry=self._registry
        )
        for why in Why:
            self._rounds.labels(why)
        self._latency = Histogram(
            "gridshed_decision_latency_seconds",
            "From the moment a decision is due to its hand-over to the MQTT client.",
            buckets=_LATENCY_BUCKETS_S,
            registry=self._registry,
        )

    def serve(self, endpoint: MetricsEndpoint) -> None:
        try:
            server, _ = start_http_server(endpoint.port, endpoint.host, self._registry)
        except OSError as error:
            address = f"{endpoint.host}:{endpoint.port}"
            raise JobError(f"cannot serve metrics on {address}: {error.strerror}") from error
        _log.info("metrics on %s:%d", endpoint.host, server.server_port)

    def count_event(self, reason: Reason, latency_s: float) -> None:
        self._events.labels(reason).inc()
        self._latency.observe(latency_s)

    def count_round(self, why: Why) -> None:
        self._rounds.labels(why).inc()

    def note_limits(self, controller: Controller) -> None:
        """Copies, because the control loop may change them during a scrape."""
        self._loadings, self._prices = controller.watch.loadings, controller.correction.prices

    def collect(self) -> Iterator[Metric]:
        agent, now_s = self._agent, time.monotonic()
        status = agent.status
        yield from _status_metrics(status)
        yield from _source_metrics(agent.sources, now_s)
        yield from self._correction_metrics(now_s)
        if self._peers:
            yield from _peer_metrics(self._peers, now_s)
        card, mode = agent.site.model.card, agent.site.config.mode
        yield _info("agent", "The agent.", version=self._version, bus=str(card.bus), mode=mode)
        yield _info("model", "The model in use.", sha256=status.model, study=card.study, release=card.release)
        if card.valid_until:
            yield _gauge("model_valid_until_timestamp_seconds", "End of its validity.", card.valid_until)
        yield _counters("models_rejected", "Model files refused.", [], [([], agent.updater.rejections)])
        if agent.site.config.feeders and (held := status.setpoint):
            yield _gauge("feeders_watts", "Size of the feeders to open.", total_mw(held.feeders) * _W_PER_MW)
            yield _gauge("shortfall_watts", "Shed that they leave uncovered.", held.shortfall_mw * _W_PER_MW)
        ages = dict(zip(card.signal_names, agent.readings.ages_s(now_s).tolist(), strict=True))
        yield _gauges("signal_age_seconds", "Age of the latest reading; +Inf before any.", "signal", ages)
        yield from _publisher_metrics(agent.publisher)
        yield _counters("frames_dropped", "Frames lost to a busy control loop.", [], [([], agent.dropped)])

    def _correction_metrics(self, now_s: float) -> Iterator[Metric]:
        site = self._agent.site
        card = site.model.card
        loadings = {str(row): loading for row, loading in self._loadings.items() if math.isfinite(loading)}
        yield _gauges("line_loading_ratio", "Power or current over the rating.", "branch", loadings)
        values = dict(zip(card.signal_names, self._agent.readings.snapshot(now_s).tolist(), strict=True))
        if math.isfinite(vm_pu := values.get(VM, math.nan)):
            yield _gauge("voltage_ratio", "The bus's voltage in pu.", vm_pu)
        mode = site.config.correction_plan.mode if card.corrects else "off"
        yield _info("correction", "The correction in force.", mode=mode)
        prices = {limit: price / _J_PER_MWH for limit, price in self._prices.items()}
        yield _gauges("correction_price_dollars_per_joule", "Price of a limit.", "limit", prices)


def _publisher_metrics(publisher: Publisher) -> Iterator[Metric]:
    yield _gauge("broker_up", "1 while the agent can publish.", publisher.fault is None)
    delivery = publisher.delivery
    known = {each.value: each is delivery for each in Delivery}
    yield _gauges("delivery", "1 for what is known of the setpoints' fate.", "evidence", known)
    commands = (([name], count) for name, count in publisher.commands.items())
    yield _counters("commands", "Commands received.", ["command"], commands)
    ignored = (([why.value], count) for why, count in publisher.desk.ignored.items())
    yield _counters("commands_ignored", "Commands ignored, by reason.", ["reason"], ignored)


def _peer_metrics(peers: PeerLink, now_s: float) -> Iterator[Metric]:
    yield _gauge("peers_up", "1 while peers can be reached and are heard.", peers.outage(now_s) is None)
    yield _gauge("peers_heard", "Peers heard lately.", peers.peers_heard(now_s))
    verdicts = (([verdict.value], count) for verdict, count in peers.verdicts.items())
    yield _counters("peer_messages", "Messages from peers.", ["verdict"], verdicts)
    yield _counters("peer_messages_sent", "Reports and heartbeats sent.", [], [([], peers.sent)])


def _status_metrics(status: Status) -> Iterator[Metric]:
    yield _gauges("state", "1 for the present state.", "state", {s: s == status.state for s in STATES})
    yield _gauges("phase", "1 for the present phase.", "phase", {p: p is status.phase for p in Phase})
    yield _gauges("alarm", "1 while raised.", "alarm", {alarm: alarm in status.alarms for alarm in Alarm})
    progress = {p.value: p is status.restoration for p in Progress}
    yield _gauges("restoration", "1 for the present progress.", "progress", progress)
    # An unknown setpoint has no series: a zero would claim that nothing is shed.
    if held := status.setpoint:
        yield _gauge("shed_watts", "Load to shed.", held.shed_mw * _W_PER_MW)
        yield _gauge("reserve_watts", "Change of generation.", held.reserve_mw * _W_PER_MW)
        yield _gauge("alpha_dollars_per_joule", "Price of generation.", held.alpha / _J_PER_MWH)
        yield _gauge("alpha_shed_dollars_per_joule", "Price of load.", held.alpha_shed / _J_PER_MWH)


def _source_metrics(sources: Sequence[Source], now_s: float) -> Iterator[Metric]:
    yield _gauges("source_up", "1 while it delivers.", "source", {s.name: s.is_up(now_s) for s in sources})
    yield _counters("source_frames", "Frames accepted.", ["source"], (([s.name], s.frames) for s in sources))
    errors = (([s.name, kind], count) for s in sources for kind, count in s.errors.items())
    yield _counters("source_errors", "Failed reads and dropped messages.", ["source", "kind"], errors)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"gridshed_{name}", meaning, value=float(value))


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"gridshed_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], float(value))
    return family


def _info(name: str, meaning: str, **labels: str) -> Metric:
    family = GaugeMetricFamily(f"gridshed_{name}_info", meaning, labels=list(labels))
    family.add_metric([str(value) for value in labels.values()], 1)
    return family


def _counters(name: str, meaning: str, labels: list[str], rows: Iterable[tuple[list[str], int]]) -> Metric:
    family = CounterMetricFamily(f"gridshed_{name}", meaning, labels=labels)
    for keys, count in rows:
        family.add_metric(keys, count)
    return family
