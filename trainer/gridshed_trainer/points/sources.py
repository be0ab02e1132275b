"""From a study's `operating_points` to their source."""

from dataclasses import replace

from gridshed_trainer.grid.case import Case
from gridshed_trainer.points.drawn import DrawnPoints
from gridshed_trainer.points.hourly_tables import read_hourly
from gridshed_trainer.points.point import Points
from gridshed_trainer.points.scheduling import Scheduler
from gridshed_trainer.points.solved import read_solved
from gridshed_trainer.study.settings import PointSettings, StudySettings


def open_points(settings: StudySettings, wanted: PointSettings, case: Case) -> tuple[Points, Case]:
    """With the equipment: the case, with every element in service that is so at some point.

    The equipment's warnings are the case's and those about the files read here.
    """
    case = replace(
        case, resources=tuple(kind if kind in wanted.weather_bound else "" for kind in case.resources)
    )
    if wanted.loads:
        return read_hourly(settings, wanted, case)
    if wanted.cases:
        return read_solved(settings, wanted, case)
    return DrawnPoints(case, wanted, Scheduler(case, settings.dispatch_margins), settings.seed), case
