"""Models that only watch, for the buses with neither load nor generation.

Such a bus has nothing to offer, but its agent sees its lines and its voltage, raises the alarms and reports
to its peers. Its graph is a constant, so it needs no dataset: a few power flows give its triggers.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import onnx

from gridshed_agent.core.card import GRAPH_OUTPUTS, ModelCard, SelfTest, Signal
from gridshed_agent.core.signals import FREQ, VM, Floats, branch_row
from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.meters import Meters, Site
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.learning.export import format_2_fields, site_lines, valid_until
from gridshed_trainer.learning.graph import GraphBuilder, add_zeros, finish_graph
from gridshed_trainer.models import with_card
from gridshed_trainer.points.point import PointError
from gridshed_trainer.points.split import visited_points
from gridshed_trainer.study.settings import Noise
from gridshed_trainer.study.study import Study

_POINTS, _QUIET_SAMPLES = 4, 64
# One more than a trained model's, since so few samples tell the size of a quiet step less well.
_SIGMAS = 6.0
_FLOOR = 0.02  # of the reference noise, for a study without noise
# An unrated branch may carry this many times the largest power that was seen at its bus.
_UNRATED_ROOM = 5.0
_FREQUENCY_ROOM = 0.005  # of the nominal frequency


def watching_models(study: Study) -> dict[int, bytes]:
    """By bus number. A study that chooses its buses gets none."""
    meters = Meters(study.grid, watching=True)
    if study.settings.training.buses != "all" or not meters.watching:
        return {}
    pre, post = np.array(list(_quiet_periods(study, meters))).transpose(1, 0, 2)
    settings, buses = study.settings, study.case.buses
    models = {}
    for site in meters.watching:
        before, after = pre[:, site.span], post[:, site.span]
        card = ModelCard(
            study=study.name,
            bus=site.number,
            signals=_signals(study, site, before, after - before),
            reserve=None,
            shed=None,
            gate_min=0.5,
            novelty_max=1.0,
            self_tests=(
                SelfTest(tuple(before[-1].tolist()), tuple(after[-1].tolist()), (0.0,) * len(GRAPH_OUTPUTS)),
            ),
            nominal_hz=settings.frequency_hz,
            base_kv=float(buses.base_kv[site.index]),
            shunt_mw=float(buses.gs_mw[site.index]),
            shunt_mvar=float(buses.bs_mvar[site.index]),
            valid_until=valid_until(study),
            **format_2_fields(study, site),
        )
        models[site.number] = with_card(_constant_graph(2 * len(site.signals)), card)
    return models


def _quiet_periods(study: Study, meters: Meters) -> Iterator[tuple[Floats, Floats]]:
    """True readings before and after. The nominal state comes first, so that there is always one."""
    yield meters.read(study.nominal), meters.read(study.nominal)
    studies = [study]
    for point in np.unique(visited_points(study.points, _POINTS)).tolist() if study.points else ():
        with suppress(PointError):
            studies.append(study.at(point))
    rng = stream(study.settings.seed, "watching")
    for at_point in studies:
        simulator = Simulator(at_point, Contingency())
        for _ in range(_QUIET_SAMPLES // len(studies)):
            with suppress(SampleError):
                event = simulator.event(Kind.QUIET, rng)
                yield meters.read(event.pre), meters.read(event.post)


def _signals(study: Study, site: Site, pre: Floats, step: Floats) -> tuple[Signal, ...]:
    errors, largest = instruments(site.signals, study.noise), np.abs(pre).max(axis=0)
    variance = 2 * errors.sigma(largest) ** 2 + errors.drift + np.mean(step**2, axis=0)
    floor = _FLOOR * instruments(site.signals, Noise()).sigma(largest)
    trigger = np.maximum(_SIGMAS * np.sqrt(variance), floor)
    low, high = _range(study, site, largest)
    columns = (trigger, np.minimum(low, pre.min(axis=0)), np.maximum(high, pre.max(axis=0)), pre.mean(axis=0))
    return tuple(
        Signal(name, *figures, far_bus=far)  # type: ignore[misc]
        for name, figures, far in zip(site.signals, np.array(columns).T.tolist(), site.far_bus, strict=True)
    )


def _range(study: Study, site: Site, largest: Floats) -> Floats:
    """Any state within the limits: no network was trained that could be wrong outside a narrower one."""
    settings = study.settings
    room_hz = study.noise.frequency_offset_hz + _FREQUENCY_ROOM * settings.frequency_hz
    special = {
        VM: settings.limits.voltage_pu,
        FREQ: (settings.frequency_hz - room_hz, settings.frequency_hz + room_hz),
    }
    unrated = _UNRATED_ROOM * largest[[name not in special for name in site.signals]].max(initial=1.0)
    highest_pu = settings.limits.voltage_pu[1]
    ratings = {x.row: x.rating_mva * (highest_pu if x.current else 1.0) for x in site_lines(study, site)}
    most = [ratings.get(branch_row(name) or 0, unrated) for name in site.signals]
    return np.array([special.get(name, (-m, m)) for name, m in zip(site.signals, most, strict=True)]).T


def _constant_graph(features: int) -> onnx.ModelProto:
    """Every output is 0: no price, a closed gate, and nothing unfamiliar."""
    op = GraphBuilder()
    add_zeros(op, GRAPH_OUTPUTS)
    return finish_graph(op, features)
