"""Errors of α and of the shed on the dataset's test samples, as the agent's decision code gives them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gridshed_agent.core.decision import Decider, Decisions
from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.data.local.store import LocalDataset
from gridshed_trainer.data.meters import Site
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.data.samples import Catalogue, SiteSamples, site_samples
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.store import Dataset
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.scores import NEEDLESS_MW, percent
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.study.study import Study

# The guard's working memory grows with the batch.
_BATCH = 128
_BOX = (5, 25, 50, 75, 95)
_TRACE_SAMPLES = 300


def decide_on(study: Study, site: Site, decider: Decider, true: SiteSamples, rows: Flags) -> Decisions:
    """With the study's instrument errors, drawn anew."""
    rng = stream(study.settings.seed, "test", site.number)
    pre, post = instruments(site.signals, study.noise).snapshots(true.pre[rows], true.step[rows], rng)
    batches = [
        vars(decider.decide_many(pre[at : at + _BATCH], post[at : at + _BATCH]))
        for at in range(0, len(pre), _BATCH)
    ]
    return Decisions(**{key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]})


def accuracy(fleet: Fleet, dataset: Dataset, samples: Catalogue) -> dict[str, Any]:
    """With a local dataset, a bus is scored on the samples that it sees, and only if it has any action."""
    if not (outages := samples.test & samples.outage).any():
        return {"alpha_error_pct": None, "shed_mae_mw": None, "test_samples": 0, "buses": [], "trace": None}
    buses: list[dict[str, Any]] = []
    total_shed = np.zeros(len(outages))
    trace, most_shed, deciders = None, -1.0, {site.number: decider for site, decider in fleet.agents}
    for site, true, rows in _by_site(fleet, dataset, samples):
        if site.number not in deciders or not (tested := samples.test[rows]).any():
            continue
        decided = decide_on(fleet.study, site, deciders[site.number], true, tested)
        total_shed[rows[tested]] += decided.shed_mw
        outage = samples.outage[rows[tested]]
        pairs = {
            "alpha": (true.alpha[tested][outage], decided.alpha[outage]),
            "shed_mw": (true.shed_mw[tested][outage], decided.shed_mw[outage]),
        }
        acts_mw = np.abs([true.reserve_mw[tested], true.shed_mw[tested], decided.reserve_mw, decided.shed_mw])
        if fleet.study.is_local and acts_mw[:, outage].max(initial=0) <= NEEDLESS_MW:
            continue
        has_load = bool(fleet.study.case.buses.pd_mw[site.index] > 0)
        buses.append({"bus": site.number, "has_load": has_load, **{k: _errors(*v) for k, v in pairs.items()}})
        if (shed := buses[-1]["shed_mw"]["mean_true"]) > most_shed:
            trace, most_shed = _trace(site, pairs, samples.acts[rows[tested]][outage]), shed
    size = sum(bus["alpha"]["mean_abs_true"] for bus in buses)
    loads = [bus["shed_mw"]["mae"] for bus in buses if bus["has_load"]]
    kinds = np.array([scenario.kind for scenario in dataset.scenarios])[samples.scenario]
    return {
        "alpha_error_pct": 100 * sum(bus["alpha"]["mae"] for bus in buses) / size if size else None,
        "shed_mae_mw": float(np.mean(loads)) if loads else None,
        "test_samples": int(outages.sum()),
        "no_action_shed_pct": {
            str(kind): percent((total_shed[samples.test & (kinds == kind)] > NEEDLESS_MW).tolist())
            for kind in np.unique(kinds[samples.test & ~samples.outage])
        },
        "buses": buses,
        "trace": trace,
    }


def _by_site(
    fleet: Fleet, dataset: Dataset, samples: Catalogue
) -> Iterator[tuple[Site, SiteSamples, Indices]]:
    """With the number of each row's sample."""
    if isinstance(dataset, LocalDataset):
        for site, records in dataset.site_records(np.unique(dataset.visit_of[samples.test])):
            if not dataset.revision or site.number in dataset.revision.buses:
                yield site, records.true(), records.sample
    else:
        yield from ((site, site_samples(dataset, site), np.arange(len(dataset))) for site, _ in fleet.agents)


def _errors(true: Floats, predicted: Floats) -> dict[str, Any]:
    error = np.abs(predicted - true)
    return {
        "mean_true": float(true.mean()),
        "mean_predicted": float(predicted.mean()),
        "mean_abs_true": float(np.abs(true).mean()),
        "mae": float(error.mean()),
        "largest_error": float(error.max()),
        "error_percentiles": dict(
            zip(map(str, _BOX), np.percentile(error, _BOX).round(5).tolist(), strict=True)
        ),
    }


def _trace(site: Site, pairs: dict[str, tuple[Floats, Floats]], acts: Flags) -> dict[str, Any]:
    """Sample by sample, evenly over those that need action."""
    rows = np.flatnonzero(acts if acts.any() else ~acts)
    rows = rows[:: -(-len(rows) // _TRACE_SAMPLES)]
    series = {
        key: {"true": true[rows].round(3).tolist(), "predicted": predicted[rows].round(3).tolist()}
        for key, (true, predicted) in pairs.items()
    }
    return {"bus": site.number, **series}
