"""Fills the page's templates. Every value is escaped, so a name from a user's file stays text."""

import base64
import hashlib
import math
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from gridshed_agent.files.atomic import write_atomically
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.evaluation import wording
from gridshed_trainer.evaluation.comparison import side_by_side
from gridshed_trainer.grid.case import Case
from gridshed_trainer.identify.summary import costliest, omissions, unnoticed, verdict
from gridshed_trainer.report import charts, curves, figures, traces, words
from gridshed_trainer.report.courses import course_plot
from gridshed_trainer.report.network import network
from gridshed_trainer.study.labels import Labels

_PACKAGE = "gridshed_trainer.report"


def write_page(path: Path, report: dict[str, Any], case: Case) -> None:
    # A file name that is not UTF-8 reaches the study's name as lone surrogates.
    write_atomically(path, render(report, case).encode(errors="replace"))


def render(report: dict[str, Any], case: Case) -> str:
    templates = Environment(
        loader=PackageLoader(_PACKAGE, "page"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["figure"] = _figure
    templates.filters["log"] = math.log
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    templates.globals.update(
        frame=charts, words=words, wording=wording, plot_frame=curves, trace_frame=traces
    )
    style, script = ((files(_PACKAGE) / "page" / name).read_text("utf-8") for name in ("style.css", "map.js"))
    outages, identified = report["closed_loop"]["outages"], report.get("identifiability")
    timed, dynamics = report.get("through_time"), report.get("dynamics")
    labels = Labels(case)
    return templates.get_template("report.html").render(
        report=report,
        case=case,
        labels=labels,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        sites=len(Meters(case).sites),
        timed=timed,
        compared=side_by_side(timed) if timed else {},
        courses=list(filter(None, map(course_plot, timed.get("worst_events", ()) if timed else ()))),
        dynamics=dynamics,
        traces=list(filter(None, map(traces.trial_plot, dynamics["worst_trials"] if dynamics else ()))),
        conditions=report.get("conditions"),
        remedies={
            entry["name"]: wording.remedy(entry) for entry in report["closed_loop"].get("collapses", ())
        },
        trade_off=curves.trade_off_plot(report["closed_loop"].get("trade_off", [])),
        by_level=curves.load_level_plot(report["closed_loop"].get("by_load_level", [])),
        uncovered=[outage for outage in outages if outage["uncovered"]],
        loading=figures.loading_rows(outages),
        network=network(case, outages, [entry["bus"] for entry in report["training"]]),
        ends=lambda outage: words.ends(case, outage, labels),
        accuracy_charts=figures.accuracy_charts(report["accuracy"], labels.bus),
        training_chart=figures.training_chart(report["training"], labels.bus),
        identifiability_charts=figures.identifiability_charts(identified, labels.bus),
        identified=identified
        and {
            "verdict": verdict(identified),
            "omissions": omissions(identified),
            "costly": costliest(identified),
            "unnoticed": unnoticed(identified),
        },
    )


def _figure(value: float | None, spec: str = ",.0f", unit: str = "") -> str:
    return "–" if value is None else format(value, spec) + unit
