"""From a study's `operating_points` to their source."""

from gridshed_trainer.grid.case import Case
from gridshed_trainer.points.drawn import DrawnPoints
from gridshed_trainer.points.point import Points
from gridshed_trainer.points.scheduling import Scheduler
from gridshed_trainer.study.settings import PointSettings, StudySettings


def open_points(settings: StudySettings, wanted: PointSettings, case: Case) -> tuple[Points, Case]:
    """With the equipment: the case, with every element in service that is so at some point."""
    return DrawnPoints(case, wanted, Scheduler(case, settings.dispatch_margins), settings.seed), case
