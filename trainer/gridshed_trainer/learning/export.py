"""Turns a trained network into a model file: adds the guard, calibrates it, and checks the result."""

import math
import time
from collections.abc import Callable
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import onnx

from gridshed_agent.core.card import FORMAT_VERSION, Line, ModelCard, SelfTest, Signal
from gridshed_agent.core.decision import Network
from gridshed_agent.core.features import features
from gridshed_agent.core.rule import ReserveOffer, ShedOffer, shed_at
from gridshed_agent.core.signals import PD, PG, Floats, branch_row
from gridshed_agent.errors import JobError
from gridshed_agent.model import open_graph
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.samples import Catalogue
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.learning.bus_data import View, price_scale
from gridshed_trainer.learning.graph import build_graph
from gridshed_trainer.learning.guard import fit_guard
from gridshed_trainer.learning.network import Layers, forward, price_z, scaled, to_price
from gridshed_trainer.learning.runtime import jax
from gridshed_trainer.learning.scaling import Scaling
from gridshed_trainer.learning.sensitivities import correction_fields
from gridshed_trainer.models import with_card
from gridshed_trainer.study.study import Study

# The guard passes every held-out sample that needs action, with this much to spare.
_NOVELTY_ROOM = 1.3
_NOVELTY_RANGE = (3.0, 8.0)
# The gate is raised until the bus sheds more than this in no more than this share of held-out calm samples.
_NEEDLESS_MW = 0.5
_NEEDLESS_SHARE = 0.001
_GATE_RANGE = (0.5, 0.9)
_CHECKED_SAMPLES = 64
_SELF_TESTS = 3
_BATCH = 128  # the guard's working arrays then stay in the cache


def site_offers(study: Study, site: Site) -> tuple[ReserveOffer[float] | None, ShedOffer[float] | None]:
    reserve, shed = study.model_offers
    own_reserve = ReserveOffer(*(float(values[site.index]) for values in astuple(reserve)))
    own_shed = ShedOffer(*(float(values[site.index]) for values in astuple(shed)))
    return own_reserve if PG in site.signals else None, own_shed if own_shed.share else None


def site_lines(study: Study, site: Site) -> tuple[Line, ...]:
    rate_mva = study.limits.rate_mva
    rows = (row for row in dict.fromkeys(map(branch_row, site.signals)) if row and row <= len(rate_mva))
    return tuple(_line(study, site, row) for row in rows if rate_mva[row - 1] > 0)


def _line(study: Study, site: Site, row: int) -> Line:
    case, rating_mva = study.case, float(study.limits.rate_mva[row - 1])
    if not (case.current_rated.any() and case.current_rated[row - 1]):
        return Line(row, rating_mva)
    far_ratio = 1.0 if case.branches.from_bus[row - 1] == site.index else float(case.branches.tap[row - 1])
    return Line(row, rating_mva, current=True, far_ratio=far_ratio)


def export(
    study: Study,
    view: View,
    samples: Catalogue,
    scaling: Scaling,
    layers: Layers,
    version: int = FORMAT_VERSION,
) -> bytes:
    guard = fit_guard(view, samples, stream(study.settings.seed, "guard", view.site.number))
    graph = build_graph(scaling, layers, price_scale(study), guard)
    return finished_model(
        study,
        view,
        samples,
        graph,
        lambda rows: _trained_prices(scaling, layers, *np.hsplit(rows, 2)),
        version,
    )


def finished_model(
    study: Study,
    view: View,
    samples: Catalogue,
    graph: onnx.ModelProto,
    trained: Callable[[Any], Any],
    version: int = FORMAT_VERSION,
    calm_samples: int | None = None,
) -> bytes:
    """The graph with its card. `trained` gives the prices for rows of features, over the price scale.

    `calm_samples` is the number held out for calibration, if `samples` lacks those that the bus cannot see.
    """
    site, buses, settings = view.site, study.case.buses, study.settings
    network, _ = open_graph(graph.SerializeToString())

    # Samples that need action come first, so the checks see the network at work.
    checked = np.resize(np.argsort(~(samples.acts & view.seen), kind="stable"), _CHECKED_SAMPLES)
    outputs = _check_export(view, checked, network, trained, price_scale(study))
    before = view.pre[samples.train & samples.outage]
    offset = view.frequency_offset_hz * ~view.telling
    low, high = before.min(axis=0) - offset, before.max(axis=0) + offset
    ranges = np.array((view.trigger, low, high, before.mean(axis=0))).T
    reserve, shed = site_offers(study, site)
    card = ModelCard(
        study=study.name,
        bus=site.number,
        signals=tuple(
            Signal(name, *figures, far_bus=far)  # type: ignore[misc]
            for name, figures, far in zip(site.signals, ranges.tolist(), site.far_bus, strict=True)
        ),
        reserve=reserve,
        shed=shed,
        gate_min=_GATE_RANGE[0],
        novelty_max=_NOVELTY_RANGE[0],
        self_tests=tuple(
            SelfTest(*(tuple(values.tolist()) for values in (view.pre[row], view.post[row], outputs[:, i])))
            for i, row in enumerate(checked[:_SELF_TESTS])
        ),
        nominal_hz=settings.frequency_hz,
        base_kv=float(buses.base_kv[site.index]),
        shunt_mw=float(buses.gs_mw[site.index]),
        shunt_mvar=float(buses.bs_mvar[site.index]),
        valid_until=valid_until(study),
    )
    if version > 1:
        card = replace(card, **format_2_fields(study, site))
    if calm_samples is None:
        calm_samples = int(np.sum(samples.validation & samples.calm))
    return with_card(graph, _calibrated(card, network, view, samples, calm_samples))


def valid_until(study: Study) -> int | None:
    hours = study.settings.valid_hours
    return math.floor(time.time() + 3600 * hours) if hours else None


def format_2_fields(study: Study, site: Site) -> dict[str, Any]:
    """What a card has beyond format 1. It comes from the study alone."""
    return {
        "format_version": FORMAT_VERSION,
        "lines": site_lines(study, site),
        "voltage_band_pu": study.settings.limits.voltage_pu,
        "trained_for": study.range_in_words,
        "names": study.labels.at_bus(site.number),
        **correction_fields(study)(site.number),
    }


def _check_export(
    view: View, rows: Indices, network: Network, trained: Callable[[Any], Any], scale: float
) -> Floats:
    inputs = features(view.pre[rows], view.post[rows])
    outputs = np.array(network(inputs), dtype=np.float64)
    prices = scale * np.asarray(trained(inputs)).T
    if not np.allclose(outputs[:2], prices, rtol=5e-3, atol=2e-2):
        raise JobError(f"bus {view.site.number}: onnxruntime does not give the trained network's prices")
    return outputs


@jax.jit
def _trained_prices(scaling: Scaling, layers: Layers, pre: Any, step: Any) -> Any:
    return to_price(price_z(forward(layers, scaled(scaling, pre, step))))


def _calibrated(card: ModelCard, network: Network, view: View, samples: Catalogue, calm: int) -> ModelCard:
    held_out = samples.validation & view.seen
    if not held_out.any():
        return card
    post = view.post[held_out]
    batches = np.array_split(features(view.pre[held_out], post), 1 + len(post) // _BATCH)
    _, alpha_shed, gate, novelty = np.hstack(
        [np.array(network(batch), dtype=np.float64) for batch in batches]
    )
    # A sampled pair has too few samples for a pattern of its own.
    wanted = (samples.acts & ~samples.sampled_pair)[held_out] & (gate >= card.gate_min)
    novelty_max = float(np.clip(_NOVELTY_ROOM * novelty[wanted].max(initial=0), *_NOVELTY_RANGE))
    gate_min = card.gate_min
    if card.shed:
        sheds = shed_at(card.shed, alpha_shed, post[:, view.site.signals.index(PD)]) > _NEEDLESS_MW
        needless = np.sort(gate[samples.calm[held_out] & sheds & (novelty <= novelty_max)])[::-1]
        allowed = int(_NEEDLESS_SHARE * calm)
        if len(needless) > allowed:
            gate_min = float(np.clip(needless[allowed] + 1e-6, *_GATE_RANGE))
    return replace(card, gate_min=gate_min, novelty_max=novelty_max)
