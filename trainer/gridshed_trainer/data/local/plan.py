"""Starts a local dataset: a full one, or a revision if the folder holds a build of nearly the same grid."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gridshed_agent.errors import InputError
from gridshed_trainer.data.fingerprint import digest_of, family
from gridshed_trainer.data.layout import Layout
from gridshed_trainer.data.local.packing import Packer
from gridshed_trainer.data.local.pilot import Pilot, least_steps, pilot_outages
from gridshed_trainer.data.local.revision import MOST_CHANGES, changed_branches, grid_record, revise
from gridshed_trainer.data.local.store import LocalDataset
from gridshed_trainer.data.plan import Kind
from gridshed_trainer.data.store import dataset_folder, read_manifest, stored_datasets, write_manifest
from gridshed_trainer.data.visits import plan_visits
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.points.split import visited_points
from gridshed_trainer.study.study import Study

# Raise this with any change to the code that alters the networks.
_TRAINER_VERSION = 1
FINISHED = "finished.json"
# A revision makes these shares of a full build's visits, and of the packs at each.
_REVISED_VISITS, _REVISED_PACKS, _FEWEST_VISITS = 0.25, 0.6, 20


def networks_folder(study: Study, dataset: Path) -> Path:
    """Where the networks that the study's training makes of this dataset are kept."""
    return dataset / f"networks_{digest_of(_TRAINER_VERSION, study.name, study.settings.training)}"


def is_trained(study: Study, dataset: Path) -> bool:
    return (networks_folder(study, dataset) / FINISHED).exists()


def base_of(study: Study, out: Path) -> Path | None:
    """The finished full build under `out` whose grid is closest to the study's, if one is close enough."""
    found = [(len(changed_branches(study, m["grid"])), folder) for folder, m in _relatives(study, out)]
    changes, folder = min(found, key=lambda entry: entry[0], default=(0, None))
    return folder if 0 < changes <= MOST_CHANGES else None


def create_local(study: Study, out: Path, full: bool) -> LocalDataset:
    settings, scenarios, layout = study.settings, plan_visits(study), Layout(study.grid)
    assert study.points and settings.operating_points  # noqa: PT018
    outages = [scenario.contingency for scenario in scenarios if scenario.kind is Kind.OUTAGE]
    packer, wanted = Packer(study, outages), np.ones(len(outages), np.bool_)
    visits, packs, revised = settings.samples, settings.operating_points.samples, None
    carried = np.zeros((len(Pilot._fields), len(outages)))
    if not full and (base := base_of(study, out)):
        earlier = read_manifest(base)
        known = [_outage(entry) for entry in earlier["scenarios"] if entry["kind"] == Kind.OUTAGE]
        pushed, *piloted = (dict(zip(known, earlier[k], strict=True)) for k in ("pushed", *Pilot._fields))
        revision = revise(study, packer, outages, base, earlier["grid"], pushed)
        wanted = np.array([outage in revision.outages for outage in outages])
        carried = np.array([[column.get(outage, 0.0) for outage in outages] for column in piloted])
        visits = min(max(math.ceil(_REVISED_VISITS * visits), _FEWEST_VISITS), visits)
        packs = math.ceil(_REVISED_PACKS * packs)
        revised = {
            "base": base.name,
            "changes": revision.changes,
            "buses": sorted(revision.buses),
            "outages": np.flatnonzero(wanted).tolist(),
        }
    pilot = np.where(wanted, pilot_outages(study, packer, outages, wanted), carried)
    more = {
        "format_version": 3,
        "rows": [f"bus_{site.number}.{name}" for site in layout.meters.sites for name in site.signals],
        "chunk_samples": packs,
        "points": visited_points(study.points, visits).tolist(),
        "least_step": least_steps(study, layout.meters).tolist(),
        "pushed": packer.screen.pushed(study.nominal).tolist(),
        **dict(zip(Pilot._fields, pilot.tolist(), strict=True)),
        "family": family(study),
        "grid": grid_record(study),
        "revision": revised,
    }
    write_manifest(dataset_folder(study, out), study, scenarios, layout, more)
    return LocalDataset(dataset_folder(study, out), study)


def _relatives(study: Study, out: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    own = family(study)
    for folder in stored_datasets(out):
        with suppress(InputError):
            manifest = read_manifest(folder)
            if manifest.get("family") == own and not manifest["revision"] and is_trained(study, folder):
                yield folder, manifest


def _outage(entry: dict[str, Any]) -> Contingency:
    return Contingency(tuple(entry["branches"]), tuple(entry["generators"]))
