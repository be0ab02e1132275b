"""The work that `evaluate` hands out for a local study. Each item gives a record that can be stored."""

from collections.abc import Sequence
from typing import Any

from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.local.records import courses_record, survey_record, trial_record
from gridshed_trainer.evaluation.local.survey import Survey, survey_point
from gridshed_trainer.evaluation.runs import Runner
from gridshed_trainer.evaluation.timed import Event, courses_of, occurrence_of
from gridshed_trainer.evaluation.trials import Origin, at_point, sample_stream, try_sample


def survey_points(survey: Survey, origins: Sequence[Origin]) -> list[dict[str, Any]]:
    return [survey_record(*survey_point(survey, origin)) for origin in origins]


def try_events(fleet: Fleet, events: Sequence[Event]) -> list[dict[str, Any]]:
    """All at one point. An outage is tried on snapshots too. A disturbance may give nothing."""
    study, records = at_point(fleet.study, events[0].origin.point), []
    with Runner(fleet) as runner:
        for event in events:
            record, with_dead = {}, False
            if occurrence := occurrence_of(study, event):
                if not occurrence.disturbance:
                    noise = sample_stream(study, f"snapshots of {occurrence.name}", occurrence.draw)
                    trial = try_sample(fleet, study, occurrence.sample, noise)
                    record["trial"], with_dead = trial_record(trial), event.with_dead and trial.curable
                record["courses"] = courses_record(courses_of(runner, occurrence, with_dead))
            records.append(record)
    return records
