"""Agents on a grid at rest, under ambient movement: what they shed, and how long they are ready."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from gridshed_agent.core.phases import Phase
from gridshed_agent.core.rounds import Mode
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.evaluation._lock_step import BEFORE_S
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.metering import Frames, Metering, Wiring
from gridshed_trainer.evaluation.trials import TrialTask, at_point, draw_samples, sample_stream
from gridshed_trainer.evaluation.variants import Variant
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.parallel import Workers
from gridshed_trainer.points.point import PointError
from gridshed_trainer.points.split import unseen_points
from gridshed_trainer.progress import progress

# A spell is some buses at one point. Those that do not listen cost nothing, so many points are cheap.
_BUSES, _SPELL_S = 24, 180
_SPARE_POINTS = 20


@dataclass(frozen=True)
class Listening:
    metering: Metering
    agent_hours: float
    frames_per_s: int = 30
    correction: Mode = "own"


@dataclass
class _Heard:
    """Of one bus in one spell, from the time by which it has to be armed."""

    bus: int
    point: int | None
    frames: int = 0
    armed_frames: int = 0
    events: int = 0  # the times that it left the state `armed`
    shed_mw: float = 0.0
    reserve_mw: float = 0.0
    alarms: Counter[str] = field(default_factory=Counter)  # the times that each was raised


def ambient_hours(fleet: Fleet, listening: Listening, test_share: float, workers: Workers) -> dict[str, Any]:
    study, buses = fleet.study, min(_BUSES, len(fleet.all_agents))
    count = math.ceil(listening.agent_hours * 3600 / (buses * _SPELL_S))
    spell_s, seed = listening.agent_hours * 3600 / (buses * count), study.settings.evaluation.seed
    pool = count * _SPARE_POINTS
    points = unseen_points(study.points, test_share, pool, seed).tolist() if study.points else [None] * pool
    spells = [(i, tuple(points[i * _SPARE_POINTS : (i + 1) * _SPARE_POINTS])) for i in range(count)]
    found = {}
    with progress("ambient", count, "spell") as bar:
        for spell, some in workers.run(_listen, (fleet, listening, spell_s), spells):
            found[spell] = some
            bar.update()
    heard = [one for spell in spells for one in found[spell]]
    frames, events = sum(one.frames for one in heard), sum(one.events for one in heard)
    hours = frames / listening.frames_per_s / 3600
    return {
        "agent_hours": hours,
        "points": len({one.point for one in heard}),
        "buses": len({one.bus for one in heard}),
        "sheds": sum(one.shed_mw > 0 for one in heard),
        "reserve_moves": sum(one.reserve_mw > 0 for one in heard),
        "events_per_hour": events / hours if frames else None,
        "armed_pct": 100 * sum(one.armed_frames for one in heard) / frames if frames else None,
        "alarms": dict(sum((one.alarms for one in heard), Counter())),
        "disturbed": [
            vars(one) | {"alarms": dict(one.alarms)}
            for one in heard
            if one.armed_frames < one.frames or one.alarms or one.shed_mw or one.reserve_mw
        ],
    }


def _listen(
    context: tuple[Fleet, Listening, float], spell: tuple[int, tuple[int | None, ...]]
) -> list[_Heard]:
    """At the first of the spell's points that is within its limits."""
    (fleet, listening, spell_s), (draw, points) = context, spell
    for point in points:
        try:
            study = at_point(fleet.study, point)
        except PointError:
            continue
        if samples := draw_samples(study, TrialTask(((Contingency(), draw, draw + 1),), point)):
            break
    else:
        return []
    # The buses take turns, so that all are heard equally often.
    every = [site.number for site, _ in fleet.all_agents]
    order = stream(study.settings.seed, "ambient", study.settings.evaluation.seed).permutation(every).tolist()
    heard = {
        bus: _Heard(bus, point) for bus in (order[(draw * _BUSES + i) % len(order)] for i in range(_BUSES))
    }
    rate, wiring = listening.frames_per_s, Wiring(fleet.meters, study.noise)
    dead = {site.number for site in wiring.sites} - heard.keys()
    frames = Frames(wiring, listening.metering, rate, sample_stream(study, "ambient", draw), dead)
    frames.show(samples[0].read(fleet.meters, samples[0].pre))
    with fleet.in_lock_step(Variant(listening.correction, metering=listening.metering)) as agents:
        for frame in range(BEFORE_S * rate):
            agents.step(frame / rate, frames.next())
        was_armed = dict.fromkeys(heard, True)
        raised: dict[int, tuple[str, ...]] = dict.fromkeys(heard, ())
        for frame in range(max(round(spell_s * rate), 1)):
            agents.step(BEFORE_S + frame / rate, frames.next())
            for bus, one in heard.items():
                output = agents.outputs[bus]
                is_armed = output.state == Phase.ARMED
                one.frames += 1
                one.armed_frames += is_armed
                one.events += was_armed[bus] and not is_armed
                if output.alarms != raised[bus]:
                    one.alarms.update({*output.alarms}.difference(raised[bus]))
                if output.shed_mw or output.reserve_mw:
                    one.shed_mw = max(one.shed_mw, output.shed_mw)
                    one.reserve_mw = max(one.reserve_mw, abs(output.reserve_mw))
                was_armed[bus], raised[bus] = is_armed, output.alarms
    return list(heard.values())
