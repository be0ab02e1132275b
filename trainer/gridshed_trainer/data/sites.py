"""The buses that get a model."""

from gridshed_trainer.data.meters import Meters, Site
from gridshed_trainer.data.samples import Catalogue
from gridshed_trainer.data.store import Dataset
from gridshed_trainer.study.settings import MostVarying
from gridshed_trainer.study.study import Study


def listed_sites(study: Study, meters: Meters) -> list[Site]:
    """The buses that the study lists by number; all that can act if it lists none."""
    wanted = study.settings.training.buses
    if not isinstance(wanted, tuple):
        return list(meters.sites)
    able = {site.number for site in meters.sites}
    for index, bus in enumerate(wanted):
        if bus not in able:
            cause = (
                "has neither load nor generation" if bus in study.case.buses.number else "is not in the case"
            )
            raise study.error(f"bus {bus} {cause}", "training", "buses", index)
    return [site for site in meters.sites if site.number in wanted]


def chosen_sites(study: Study, dataset: Dataset, samples: Catalogue) -> list[Site]:
    sites, wanted = listed_sites(study, dataset.layout.meters), study.settings.training.buses
    if not isinstance(wanted, MostVarying):
        return sites
    rows = samples.train & samples.outage
    spread = {
        site.number: float(dataset.read_row(dataset.layout.label_rows(site).start)[rows].std())
        for site in sites
        if study.case.buses.pd_mw[site.index] > 0
    }
    top = set(sorted(spread, key=lambda bus: -spread[bus])[: wanted.most_varying])
    return [site for site in sites if site.number in top]
