"""For `check`: watches the sources, and judges each signal's real period and noise."""

import math
import queue
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from gridshed_agent.config.site import Site
from gridshed_agent.core.cadence import LONGEST_PERIOD_S, period_of
from gridshed_agent.core.card import Signal
from gridshed_agent.core.swings import SIGMAS_IN_TRIGGER
from gridshed_agent.sources.source import FAULT_SHARE, WARNING_SHARE, Frame, Source

_ENOUGH, _FEWEST = 20, 4  # renewals
_SHORTEST_SHARE, _LONGEST_SHARE = 0.2, 3.0  # of the time asked for
# Times the model's noise. The changes of a slow meter hold the grid's own movement too.
_NOISY, _TOO_NOISY, _TOO_NOISY_IF_SLOW = 2.0, 5.0, 8.0
_SLOW_S = 0.3
_TOO_SLOW = "too slow: a new value is needed at least every 2 s"
_STATED_SLACK = 1.5
_OUTLIER = 5.0  # times the median


@dataclass
class Watched:
    """One signal's readings. A renewal is a value that differs from the one before."""

    polls_s: list[float] = field(default_factory=list)
    renewals: list[tuple[float, float]] = field(default_factory=list)
    value: float = math.nan
    blanks: int = 0  # readings that had no value

    def add(self, taken_s: float, value: float) -> None:
        if math.isfinite(value):
            if math.isfinite(self.value) and value != self.value:
                self.renewals.append((taken_s, value))
            self.polls_s.append(taken_s)
        else:
            self.blanks += 1
        self.value = value

    @property
    def poll_s(self) -> float:
        """NaN if it was read only once."""
        count = len(self.polls_s) - 1
        return (self.polls_s[-1] - self.polls_s[0]) / count if count > 0 else math.nan

    @property
    def blank_share(self) -> float:
        """0 if it never had a value, which is judged elsewhere."""
        return self.blanks / (self.blanks + len(self.polls_s)) if self.polls_s else 0.0

    @property
    def gaps_s(self) -> list[float]:
        return [later[0] - earlier[0] for earlier, later in pairwise(self.renewals)]

    @property
    def period_s(self) -> float:
        """NaN if its changes show none."""
        if len(self.renewals) >= max(_FEWEST, 0.9 * len(self.polls_s) - 1):
            return self.poll_s
        return period_of(self.gaps_s) or math.nan

    @property
    def noise(self) -> float:
        """σ of one value. Second differences leave out a drift, and the largest of them a step."""
        if len(self.renewals) < _FEWEST:
            return math.nan
        bends = np.abs(np.diff([value for _, value in self.renewals], 2))
        return math.sqrt(np.mean(bends[bends <= _OUTLIER * np.median(bends)] ** 2) / 6)


def watch(
    frames: "queue.SimpleQueue[Frame]", names: Iterable[str], wait_s: float, watch_s: float
) -> dict[str, Watched]:
    """Waits for a value of every signal. Then it ends early if all are fast, and late if some are slow."""
    signals = {name: Watched() for name in names}

    def take(until_s: float) -> bool:
        try:
            frame = frames.get(timeout=max(until_s - time.monotonic(), 0))
        except queue.Empty:
            return False
        for name in frame.values.keys() & signals.keys():
            signals[name].add(frame.taken_s, frame.values[name])
            seen.add(name)
        return time.monotonic() < until_s

    seen: set[str] = set()
    end_s = time.monotonic() + wait_s
    while len(seen) < len(signals) and take(end_s):
        pass
    started_s = time.monotonic()
    if all(one.polls_s for one in signals.values()):
        while (left := _share_to_watch(signals.values()) * watch_s + started_s - time.monotonic()) > 0:
            take(time.monotonic() + left)
    return signals


def _share_to_watch(signals: Iterable[Watched]) -> float:
    counts = [len(one.renewals) for one in signals]
    if any(0 < count < _FEWEST for count in counts):
        return _LONGEST_SHARE
    return _SHORTEST_SHARE if min(counts) >= _ENOUGH else 1.0


def show_sources(sources: Iterable[Source]) -> list[str]:
    """Returns what must be mended."""
    problems = []
    for source in sources:
        print(f"source  {source.name}: {source.last_error or ('ok' if source.frames else 'no data')}")
        for finding in source.findings():
            print(f"{finding.level:<8}{source.name}: {finding.text}")
            if finding.level == "fault":
                problems.append(f"{source.name}: {finding.text}")
    return problems


def show_survey(site: Site, signals: dict[str, Watched]) -> list[str]:
    """Returns what must be mended."""
    print(f"\n{'signal':<22}{'read every':>12}{'renewed every':>15}{'noise':>11}{'model':>11}   verdict")
    problems: dict[str, list[str]] = {}
    for signal in site.model.card.signals:
        one, assumed = signals[signal.name], signal.trigger / SIGMAS_IN_TRIGGER
        faults = list(_faults(site, signal, signals))
        for fault in faults:
            problems.setdefault(fault, []).append(signal.name)
        figures = _shown(one.poll_s, " s", 12) + _shown(one.period_s, " s", 15) + _shown(one.noise, "", 11)
        verdict = "; ".join(faults) or _remark(one, assumed, site.renewal_periods_s().get(signal.name))
        print(f"{signal.name:<22}{figures}{assumed:>11.2g}   {verdict}")
    return [f"{', '.join(names)}: {fault}" for fault, names in problems.items()]


def _faults(site: Site, signal: Signal, signals: dict[str, Watched]) -> Iterator[str]:
    one = signals[signal.name]
    if one.blank_share > FAULT_SHARE:
        yield "most readings have no value"
    if site.freshness()[signal.name].on_change:
        # Its silences prove nothing, but changes that keep to a rhythm show how often it is measured.
        if period_of(one.gaps_s) > LONGEST_PERIOD_S:
            yield _TOO_SLOW
    else:
        # A coarse value changes seldom too, but then others of its source show that it is renewed.
        beside = (
            signals[name] for wire in site.wiring if signal.name in wire.signals for name in wire.signals
        )
        all_seldom = all(gap_s > LONGEST_PERIOD_S for other in beside for gap_s in other.gaps_s)
        if one.period_s > LONGEST_PERIOD_S or one.poll_s > LONGEST_PERIOD_S or (one.gaps_s and all_seldom):
            yield _TOO_SLOW
    most = _TOO_NOISY_IF_SLOW if one.period_s > _SLOW_S else _TOO_NOISY
    if one.noise > most * signal.trigger / SIGMAS_IN_TRIGGER:
        yield f"over {most:g} times as noisy or coarse as the model assumes: train with this `noise`"


def _remark(one: Watched, assumed: float, stated_s: float | None) -> str:
    if not one.polls_s:
        return "missing"
    remarks = [] if one.renewals else ["never changed, so its period is not proved"]
    if one.blank_share > WARNING_SHARE:
        remarks.append(f"gappy: {one.blank_share:.0%} of its readings have no value")
    if stated_s and one.period_s > _STATED_SLACK * max(stated_s, one.poll_s):
        remarks.append(f"slower than its renewal_s of {stated_s:g}")
    if one.period_s > _SLOW_S:
        remarks.append("slow: this bus decides after the long window")
    if one.noise > _NOISY * assumed:
        remarks.append("noisy: its trigger will widen")
    return "; ".join(remarks) or "ok"


def _shown(value: float, unit: str, width: int) -> str:
    return f"{'-' if math.isnan(value) else f'{value:.2g}{unit}':>{width}}"
