"""Existing models under real dynamics and real meters. The models are only read.

python benchmarks/real_signals.py STUDY MODELS dynamics  [--overloading 70] [--harmless 65] [--list]
python benchmarks/real_signals.py STUDY MODELS meters    [--recording FILE]
python benchmarks/real_signals.py STUDY MODELS ambient   [--recording FILE] [--hours 24]
python benchmarks/real_signals.py STUDY MODELS sequences [--plant andes] [--kinds reclosure] [--gaps 2]

The cases are single branch outages that split nothing, at points that training never saw. The same --seed
gives the same cases to every command, and a larger count only adds to them. Without --recording, ambient
movement is synthetic. The figures do not depend on the machine or on --workers.
"""

import argparse
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

from gridshed_agent.core.rounds import MODES
from gridshed_agent.errors import InputError, exit_status
from gridshed_trainer.commands.arguments import positive_integer
from gridshed_trainer.evaluation.ambient import Ambient, read_ambient, synthetic_ambient
from gridshed_trainer.evaluation.ambient_hours import Listening, ambient_hours
from gridshed_trainer.evaluation.cases import OutageCase, find_cases
from gridshed_trainer.evaluation.dynamic_scores import dynamics_section
from gridshed_trainer.evaluation.dynamic_trials import Played, check_dynamics, play_outages, with_faults
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.metering import PMUS, Metering
from gridshed_trainer.evaluation.rates import rate
from gridshed_trainer.evaluation.runs import Runner
from gridshed_trainer.evaluation.scripted import Conditions
from gridshed_trainer.evaluation.sequences import SEQUENCES, Spacing, play_sequences
from gridshed_trainer.evaluation.summary import describe_dynamics
from gridshed_trainer.evaluation.timeline import Course
from gridshed_trainer.evaluation.trials import NEEDLESS_MW
from gridshed_trainer.evaluation.variants import Variant
from gridshed_trainer.models import read_models, read_training
from gridshed_trainer.parallel import Workers, available_cores
from gridshed_trainer.progress import progress
from gridshed_trainer.study.settings import Dynamics, TrialMode
from gridshed_trainer.study.study import load_study

METER_ROWS = {
    "ideal": "ideal meters",
    "ambient": "ambient, PMUs",
    "panels": "mixed meters",
    "both": "ambient, mixed meters",
}
AMBIENT_ROWS = ("recording_pmus", "recording_mixed", "noise_pmus", "noise_mixed")


class Bench:
    def __init__(self, options: argparse.Namespace) -> None:
        study = load_study(options.study)
        evaluation = replace(study.settings.evaluation, seed=options.seed)
        self.study = replace(study, settings=replace(study.settings, evaluation=evaluation))
        self.fleet = Fleet(self.study, read_models(options.models), options.models)
        self.test_share = read_training(options.models)["test_share"]
        self.options, self.workers = options, Workers(options.workers)
        self.panels = ((0.2, options.share_200ms), (1.0, options.share_1s))

    def ambient(self) -> Ambient:
        return read_ambient(self.options.recording) if self.options.recording else synthetic_ambient()

    def metering(self, row: str) -> Metering:
        ambient = self.ambient().scaled(self.options.size) if row in ("ambient", "both") else None
        return Metering(ambient, self.panels if row in ("panels", "both") else ())

    def cases(self, fault_share: float = 0.0) -> list[tuple[OutageCase, bool]]:
        options = self.options
        cases = find_cases(self.study, self.test_share, options.overloading, options.harmless, self.workers)
        tasks = with_faults(cases, fault_share)
        return [
            task for task in tasks if not options.branches or task[0].outage.branches[0] in options.branches
        ]

    def conditions(self, plant: str) -> Conditions:
        options, stated = self.options, self.study.settings.dynamics
        dyr = options.dyr or (stated and stated.dyr)
        if plant == "andes":
            check_dynamics(
                replace(self.study, settings=replace(self.study.settings, dynamics=asked(stated, dyr)))
            )
        return Conditions(plant, dyr, self.metering(options.signals), not options.whole_minute)


def asked(stated: Dynamics | None, dyr: Path | None) -> Dynamics:
    return replace(stated or Dynamics(), dyr=dyr)


def dynamics(bench: Bench) -> dict[str, Any]:
    """Outages on ANDES, a share of them after a five-cycle fault."""
    options, conditions = bench.options, bench.conditions("andes")
    tasks = bench.cases(options.fault_share)
    played = play_outages(bench.fleet, tasks, conditions, options.modes, bench.workers)
    if options.list:
        list_played(played)
    section = dynamics_section(played, options.modes)
    print(*describe_dynamics(section), sep="\n")
    return section


def sequences(bench: Bench) -> dict[str, Any]:
    """Reclosures, and a trip soon after another event. Times count from the last switching."""
    options, conditions = bench.options, bench.conditions(bench.options.plant)
    spacings = [
        Spacing(kind, gap_s) for kind in options.kinds for gap_s in options.gaps or SEQUENCES[kind][0]
    ]
    tasks = bench.cases(options.fault_share if options.plant == "andes" else 0.0)
    found = play_sequences(bench.fleet, tasks, spacings, conditions, options.modes, bench.workers)
    sections, rows = {}, []
    for (kind, gap_s), played in found.items():
        name = f"{kind.replace('_', ' ')}, {gap_s:g} s"
        sections[name] = dynamics_section(played, options.modes)
        if options.list:
            print(name)
            list_played(played)
        for mode, one in sections[name]["modes"].items():
            rates = (counted(one[key]) for key in ("relieved", "needless_shed", "left_without_alarm"))
            sheds = figure(one["mean_shed_mw"], ".1f"), figure(one["shed_ratio"], ".2f")
            rows.append((name, mode, *rates, *sheds, f"{one['lost_anyway']}, {one['lost_after_action']}"))
    titles = "relieved", "needless shed", "no alarm", "shed, MW", "÷ optimum", "lost anyway, after an action"
    table(("sequence", "mode", *titles), rows)
    return sections


def run_meters(context: tuple[Fleet, Mapping[Any, Variant]], case: OutageCase) -> dict[Any, Course]:
    fleet, variants = context
    event, courses = case.occurrence(fleet.study), {}
    with Runner(fleet) as runner:
        for (row, mode), variant in variants.items():
            own = courses.get((row, "own"))
            same = own and not (own.set_off if mode == "peers" else own.corrected)
            courses[row, mode] = own if same else runner.run(event, variant)
    return courses


def meters(bench: Bench) -> dict[str, Any]:
    """The steady-state grid under ambient movement and panel meters, against ideal meters."""
    options, cases = bench.options, [case for case, _ in bench.cases()]
    meterings = {"ideal": PMUS} | {row: bench.metering(row) for row in options.rows}
    modes = [mode for mode in ("own", "peers", "off") if mode in options.modes]
    variants = {(row, mode): Variant(mode, metering=one) for row, one in meterings.items() for mode in modes}
    found = {}
    with progress("meters", len(cases), "case") as bar:
        for case, courses in bench.workers.run(run_meters, (bench.fleet, variants), cases):
            found[case] = courses
            bar.update()
    for case in cases if options.list else ():
        print(heading(str(case.outage), case, case.need.loading, case.need.optimum_mw))
        for (row, mode), course in found[case].items():
            result = course.result
            text = outcome(course.relief_s, result.loading, result.shed_mw, course.alarms)
            print(f"    {row:<8}{mode:<6}{text}")
    results: dict[str, Any] = {row: {} for row in meterings}
    rows = []
    for row, mode in variants:
        overloads = [(case, found[case][row, mode]) for case in cases if not case.need.harmless]
        harmless = [found[case][row, mode] for case in cases if case.need.harmless]
        optimum_mw = sum(case.need.optimum_mw for case, _ in overloads)
        results[row][mode] = one = {
            "relieved": rate([course.result.secure for _, course in overloads]),
            "needless_shed": rate([course.result.shed_mw > NEEDLESS_MW for course in harmless]),
            "left_without_alarm": rate([not (c.result.secure or c.alarms) for _, c in overloads]),
        }
        rates = [counted(each) for each in one.values()]
        shed_mw, ideal = sum(c.result.shed_mw for _, c in overloads), results["ideal"][mode]["relieved"]
        one["relief_lost_points"] = ideal["pct"] - one["relieved"]["pct"] if overloads else None
        one["shed_ratio"] = shed_mw / optimum_mw if optimum_mw > 0.01 else None
        figures = figure(one["relief_lost_points"], ".1f"), figure(one["shed_ratio"], ".2f")
        rows.append((METER_ROWS[row], mode, *rates, *figures))
    table(
        ("signals", "mode", "relieved", "needless shed", "no alarm", "relief lost, points", "÷ optimum"), rows
    )
    return results


def ambient(bench: Bench) -> dict[str, Any]:
    """Hours with no event, from the recording and from noise of its spectrum."""
    options, recorded, results, rows = bench.options, bench.ambient(), {}, []
    source = "recording" if options.recording else "synthetic"
    for row, mode in ((row, mode) for row in options.rows for mode in options.modes):
        is_noise, is_mixed = row.startswith("noise"), row.endswith("mixed")
        movement = recorded.as_noise().scaled(options.size) if is_noise else recorded
        listening = Listening(Metering(movement, bench.panels * is_mixed), options.hours, options.rate, mode)
        results[f"{row}_{mode}"] = one = ambient_hours(
            bench.fleet, listening, bench.test_share, bench.workers
        )
        for entry in one["disturbed"] if options.list else ():
            print(row, mode, entry)
        rows.append(
            (
                f"noise × {options.size:g}" if is_noise else source,
                "mixed" if is_mixed else "PMUs",
                mode,
                f"{one['agent_hours']:.1f} ({one['buses']} buses, {one['points']} points)",
                f"{one['sheds']}, {one['reserve_moves']}",
                figure(one["events_per_hour"], ".2f"),
                figure(one["armed_pct"], ".3f"),
                ", ".join(f"{name} {count}" for name, count in sorted(one["alarms"].items())) or "none",
            )
        )
    titles = "agent-hours", "sheds, reserve moves", "events an hour", "armed, %", "alarms raised"
    table(("movement", "meters", "mode", *titles), rows)
    return results


def list_played(played: Iterable[Played]) -> None:
    for one in played:
        print(
            heading(one.name + " after a fault" * one.fault, one.case, one.need.loading, one.need.optimum_mw)
        )
        for mode, run in one.runs.items():
            print(
                f"    {mode:<10}{outcome(run.relief_s, run.loading, run.shed_mw, run.alarms)},",
                f"first setpoint {figure(run.first_setpoint_s, '.2f')} s, ran {run.ended_s:.0f} s",
                f"LOST: {run.lost}" if run.lost else "",
            )


def heading(name: str, case: OutageCase, loading: float, optimum_mw: float) -> str:
    place = f"point {case.point}, draw {case.draw}"
    return f"{name}, {place}: {loading:.1%} at steady state, optimum {optimum_mw:.1f} MW"


def outcome(relief_s: float | None, loading: float, shed_mw: float, alarms: int) -> str:
    relief = "NOT RELIEVED" if relief_s is None else f"within limits at {relief_s:.1f} s"
    return f"{relief}, ends at {loading:.1%}, shed {shed_mw:.1f} MW, {alarms} alarms"


def counted(found: Mapping[str, Any]) -> str:
    return f"{found['pct']:.1f}% ({found['count']} of {found['of']})" if found["of"] else "-"


def figure(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    for cells in rows:
        print(f"| {' | '.join(cells)} |")


def some_of(known: Iterable[str]) -> Callable[[str], list[str]]:
    def names(text: str) -> list[str]:
        if unknown := [name for name in text.split(",") if name not in known]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(known)}")
        return [name for name in known if name in text.split(",")]

    return names


def number(kind: type, low: float, high: float = math.inf) -> Callable[[str], Any]:
    def bounded(text: str) -> Any:
        if not low <= (value := kind(text)) <= high or value == math.inf:
            raise argparse.ArgumentTypeError(f"must be from {low:g} to {high:g}")
        return value

    return bounded


def several(read: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [read(part) for part in text.split(",")]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", type=Path, metavar="STUDY")
    parser.add_argument("models", type=Path, metavar="MODELS")
    commands, share = parser.add_subparsers(required=True), number(float, 0, 1)
    counts = {dynamics: (70, 65), meters: (200, 200), sequences: (20, 20), ambient: None}
    for run, count in counts.items():
        command = commands.add_parser(
            run.__name__, help=run.__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
        )
        command.set_defaults(run=run)
        add, scripted = command.add_argument, run in (dynamics, sequences)
        modes = get_args(TrialMode) if scripted else MODES
        add("--modes", type=some_of(modes), default="own,peers" if count else "own", help=", ".join(modes))
        add("--seed", type=number(int, 0), default=2027, help="of the evaluation")
        add("--workers", type=positive_integer, default=available_cores(), help="processes")
        add("--list", action="store_true", help="also print every case")
        add("--json", type=Path, help="also write every figure here")
        add("--recording", type=Path, help="of ambient movement: t_s, p_mw, q_mvar, vm_pu, freq_hz")
        add(
            "--size",
            type=number(float, 0),
            default=1.0 if count else 2.0,
            help="of the movement, or the noise",
        )
        add("--share-200ms", type=share, default=0.4, help="of the buses, with mixed meters")
        add("--share-1s", type=share, default=0.2, help="of the buses, with mixed meters")
        if count:
            add("--overloading", type=number(int, 0), default=count[0], help="curable overloads")
            add("--harmless", type=number(int, 0), default=count[1], help="harmless outages")
            add("--branches", type=several(int), help="of those cases, run only the outages of these rows")
        if scripted:
            add("--fault-share", type=share, default=0.5, help="of the trials on ANDES")
            add("--dyr", type=Path, help="instead of the study's, or of typical machines")
            add("--signals", choices=METER_ROWS, default="ideal", help="both is ambient and panels")
            add("--whole-minute", action="store_true", help="end no trial early, and reuse no run")
    add = commands.choices["meters"].add_argument
    add("--rows", type=some_of(METER_ROWS), default="both", help="beside ideal: ambient, panels, both")
    add = commands.choices["ambient"].add_argument
    add("--rows", type=some_of(AMBIENT_ROWS), default=",".join(AMBIENT_ROWS), help="movement and meters")
    add("--hours", type=number(float, 0.001), default=24.0, help="agent-hours in each row")
    add("--rate", type=number(int, 10, 120), default=30, help="frames a second")
    add = commands.choices["sequences"].add_argument
    add("--plant", choices=("steady", "andes"), default="steady", help="power flows, or the time domain")
    add("--kinds", type=some_of(SEQUENCES), default=",".join(SEQUENCES), help="of sequence")
    add("--gaps", type=several(number(float, 0.2, 60)), help="in seconds, instead of each kind's three")
    return parser.parse_args()


def main() -> int:
    options = parse()
    if options.share_200ms + options.share_1s > 1 + 1e-9:
        raise InputError("--share-200ms and --share-1s add up to more than 1")
    bench = Bench(options)
    print(f"{bench.study.name}: {bench.study.range_in_words}", flush=True)
    results = options.run(bench)
    if options.json:
        options.json.write_text(json.dumps(results))
    return 0


if __name__ == "__main__":
    raise SystemExit(exit_status("real_signals.py", main))
