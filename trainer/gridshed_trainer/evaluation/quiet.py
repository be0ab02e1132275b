"""Hours of noise and load drift with no event, frame by frame through the agent's event logic."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gridshed_agent.core.controller import Controller
from gridshed_agent.core.phases import Phase
from gridshed_agent.core.signals import FREQ, Floats
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.data.sampling import LoadSampler, stream
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.trials import at_point, frequency_offset
from gridshed_trainer.grid.state import CollapseError
from gridshed_trainer.parallel import Workers
from gridshed_trainer.progress import progress
from gridshed_trainer.study.study import Study

FRAMES_PER_S = 30
# Each load wanders through its range. A power flow gives the state this often; frames lie in between.
_KNOT_S = 10
_FREQUENCY_MEMORY_S = 60.0
_ARMED_SHARE = 0.8
_STRETCHES_AT_A_POINT = 90


class _Spell(NamedTuple):
    point: int | None
    stretches: int


def buses_by_shed(buses: list[int], loop: dict[str, Any]) -> list[int]:
    """The buses that shed most come first: they have most to get wrong."""
    total: Counter[int] = Counter()
    for outage in loop["outages"]:
        total.update({entry["bus"]: entry["agents_mw"] for entry in outage.get("sheds", ())})
    return sorted(buses, key=lambda bus: -total[bus])


def quiet_hours(
    fleet: Fleet, buses: list[int], workers: Workers, points: Sequence[int | None] = ()
) -> dict[str, Any]:
    """`buses` in order of importance; the study says how many of them are run, and for how long.

    The time is spent at the first of `points`, a quarter of an hour at each, or else at the nominal point.
    """
    settings = fleet.study.settings.evaluation
    chosen = buses[: settings.quiet_buses] if settings.quiet_hours else []
    shares = [tuple(chosen[i :: workers.count]) for i in range(min(workers.count, len(chosen)))]
    stretches = int(np.ceil(settings.quiet_hours * 3600 / _KNOT_S))
    visited = points[: -(-stretches // _STRETCHES_AT_A_POINT)] or [None]
    spells = [_Spell(p, (stretches + i) // len(visited)) for i, p in enumerate(visited)]
    tasks = [(share, spell) for spell in spells for share in shares]
    counts = np.zeros(4, dtype=int)
    with progress("quiet hours", len(chosen) * len(spells), "bus") as bar:
        for (share, _), found in workers.run(_listen, fleet.only(chosen), tasks):
            counts += found
            bar.update(len(share))
    frames, armed, events, sheds = map(int, counts)
    return {
        "hours": settings.quiet_hours,
        "buses": chosen,
        "frames": frames,
        "armed_pct": 100 * armed / frames if frames else None,
        "events": events,
        # Agents that were not listening prove nothing by their silence.
        "sheds": sheds if sheds or armed > _ARMED_SHARE * frames else None,
    }


def _listen(fleet: Fleet, task: tuple[tuple[int, ...], _Spell]) -> tuple[int, int, int, int]:
    buses, spell = task
    study = at_point(fleet.study, spell.point)
    listeners = [_Listener(study, site, Controller(d)) for site, d in fleet.agents if site.number in buses]
    for start, end in _stretches(fleet, study, spell.stretches):
        for listener in listeners:
            listener.hear(start, end)
    frames, armed, events, sheds = np.sum([listener.counts for listener in listeners], axis=0).tolist()
    return frames, armed, events, sheds


def _stretches(fleet: Fleet, study: Study, count: int) -> Iterator[tuple[Floats, Floats]]:
    """True readings at the start and the end of each stretch, the same for every bus."""
    settings, sampler = study.settings, LoadSampler(study)
    rng = stream(settings.seed, "quiet", settings.evaluation.seed, study.point_name)
    flow, state, factors = study.power_flow(), study.nominal, sampler.factors(rng)
    is_frequency = np.array([name == FREQ for site in fleet.meters.sites for name in site.signals])
    with suppress(CollapseError):
        state = flow.solve(*sampler.loads(factors), start=state)
    centre_hz, offset_hz, start = frequency_offset(study, state, rng), 0.0, None
    for _ in range(1 + count):
        # The study's drift is that of about a second, and a random walk grows with the root of the time.
        factors = sampler.wandered(factors, np.sqrt(_KNOT_S), rng)
        offset_hz *= np.exp(-_KNOT_S / _FREQUENCY_MEMORY_S)
        offset_hz += study.noise.frequency_drift_hz * np.sqrt(_KNOT_S) * rng.standard_normal()
        with suppress(CollapseError):
            state = flow.solve(*sampler.loads(factors), start=state)
        end = fleet.meters.read(state) + (centre_hz + offset_hz) * is_frequency
        if start is not None:
            yield start, end
        start = end


class _Listener:
    def __init__(self, study: Study, site: Site, controller: Controller) -> None:
        settings = study.settings
        self._site, self._controller = site, controller
        self._errors = instruments(site.signals, study.noise)
        self._rng = stream(settings.seed, "quiet", settings.evaluation.seed, site.number, study.point_name)
        self._gain = 1 + self._errors.gain * self._rng.standard_normal(len(site.signals))
        self.counts = [0, 0, 0, 0]  # frames, frames while armed, events, sheds

    def hear(self, start: Floats, end: Floats) -> None:
        """Every frame carries the whole noise of a snapshot."""
        span, controller, counts = self._site.span, self._controller, self.counts
        true = np.linspace(start[span], end[span], _KNOT_S * FRAMES_PER_S, endpoint=False)
        frames = true * self._gain + self._errors.sigma(true) * self._rng.standard_normal(true.shape)
        for index, frame in enumerate(frames, counts[0]):
            now_s = index / FRAMES_PER_S
            if event := controller.step(now_s, frame):
                counts[2] += 1
                counts[3] += event.decision.shed_mw > 0
                if event.setpoint.latched:
                    controller.reset(now_s)
            counts[1] += controller.phase is Phase.ARMED
        counts[0] += len(frames)
