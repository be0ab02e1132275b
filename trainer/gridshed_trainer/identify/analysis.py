"""The verdict for each bus and for the set, as `identify --json` prints it and report.json holds it."""

from collections.abc import Collection
from typing import Any

import numpy as np

from gridshed_trainer.data.meters import Meters, Site
from gridshed_trainer.evaluation.scores import NEEDLESS_MW
from gridshed_trainer.identify.outages import choose_outages, model_outages
from gridshed_trainer.identify.pairs import CLEAR_SEPARATION, Pairs, compare, line_signals
from gridshed_trainer.study.labels import Labels
from gridshed_trainer.study.settings import Noise
from gridshed_trainer.study.study import Study

# Thousands of outages make millions of pairs at one bus.
_MOST_LISTED = 100_000


def identify(
    study: Study, buses: Collection[int], most_listed: int = _MOST_LISTED, in_detail: bool = False
) -> dict[str, Any]:
    """At these buses, by number. `most_listed` cuts each bus's lists short, but never its counts."""
    meters = Meters(study.grid)
    sites, before = [site for site in meters.sites if site.number in buses], meters.read(study.nominal)
    chosen, left_out = choose_outages(study, len(sites))
    outages, names = model_outages(study, chosen), tuple(map(str, chosen))
    has_noise = study.noise.power_share > 0 or study.noise.power_mva > 0
    entries, labels = [], Labels(study.case)
    for site in sites:
        pairs = compare(study.case, site, before[site.span], study.noise if has_noise else Noise(), outages)
        entries.append(_bus_entry(site, pairs, names, most_listed))
        entries[-1]["name"] = labels.bus_name(site.number) or None
        if in_detail:
            entries[-1]["dimensions"] = dict(zip(names, pairs.rank.tolist(), strict=True))
            closest = np.argsort(pairs.separation, kind="stable")[:most_listed]
            entries[-1]["closest"] = [_pair(pairs, names, int(p)) for p in closest]
    unsolved = np.isnan(outages.shed_mw).any(axis=1)
    return {
        "outages": len(chosen),
        "pairs": len(chosen) * (len(chosen) - 1) // 2,
        "left_out": left_out,
        "no_optimum": [names[k] for k in np.flatnonzero(unsolved)],
        "noise": "study" if has_noise else "reference",
        "clear_separation": CLEAR_SEPARATION,
        "different_shed_mw": NEEDLESS_MW,
        "identifiable": all(e["identifiable"] for e in entries) if len(chosen) > 1 and entries else None,
        "buses": entries,
    }


def _bus_entry(site: Site, pairs: Pairs, names: tuple[str, ...], most_listed: int) -> dict[str, Any]:
    compared, costly, gap_mw = len(pairs.first) > 0, np.flatnonzero(pairs.costly), pairs.shed_gap_mw
    worst_first = costly[np.argsort(-gap_mw[costly], kind="stable")]
    unnoticed = sorted(map(int, np.flatnonzero(pairs.unnoticed)), key=lambda k: -pairs.shed_mw[k])
    return {
        "bus": site.number,
        "lines": len(line_signals(site)),
        "identifiable": bool(pairs.distinct.all()) if compared else None,
        "distinct_pairs": int(pairs.distinct.sum()),
        "smallest_angle_deg": _rounded(pairs.angle_deg.min()) if compared else None,
        "separated_pairs": int((~pairs.confused).sum()),
        "smallest_separation": _rounded(pairs.separation.min()) if compared else None,
        "costly_pairs": len(costly),
        "costly": [_pair(pairs, names, int(p)) for p in worst_first[:most_listed]],
        "unnoticed_outages": len(unnoticed),
        "unnoticed": [
            {
                "outage": names[k],
                "shed_mw": _rounded(pairs.shed_mw[k]),
                "separation": _rounded(pairs.visibility[k]),
            }
            for k in unnoticed[:most_listed]
        ],
    }


def _pair(pairs: Pairs, names: tuple[str, ...], index: int) -> dict[str, Any]:
    both = (pairs.first[index], pairs.second[index])
    return {
        "outages": [names[k] for k in both],
        "shed_mw": [_rounded(pairs.shed_mw[k]) for k in both],
        "angle_deg": _rounded(pairs.angle_deg[index]),
        "separation": _rounded(pairs.separation[index]),
    }


def _rounded(value: float) -> float | None:
    return None if np.isnan(value) else round(float(value), 3) + 0.0  # the sum turns -0.0 into 0.0
