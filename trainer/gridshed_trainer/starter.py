"""The study that `init` writes. It is tried on the case first, so that it loads as it is."""

import json
import re
import tempfile
import textwrap
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

from gridshed_agent.errors import InputError
from gridshed_agent.files.starter import path_in
from gridshed_trainer.data.contingencies import pair_screen, random_pairs
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.screening import Screen
from gridshed_trainer.grid.departure import departure
from gridshed_trainer.grid.readers import case_path, load_case
from gridshed_trainer.ols.dispatch import case_dispatch
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.starter_points import boundless_units, fitting_range, recorded_text, survey
from gridshed_trainer.study.ratings import other_ratings
from gridshed_trainer.study.study import LARGE_GRID, Study, load_study

_NO_ROOM = "No dispatch keeps lines at 95% of their rating and voltages 0.01 pu inside the case's limits"
_DEFAULT = "{line: 0.95, voltage_margin_pu: 0.01}"
# Values of `dispatch` in the order in which they are tried, each with what its user must know.
_DISPATCHES = {
    _DEFAULT: "",
    "{line: 0.95, voltage_margin_pu: 0}": f"{_NO_ROOM}, so dispatch.voltage_margin_pu is eased to 0",
    "{line: 1.0, voltage_margin_pu: 0}": (
        f"{_NO_ROOM}, so both margins are eased to nothing. A line may then be overloaded by a change "
        "of load alone: set limits.rating to the emergency rating, or raise limits.line"
    ),
    "case": (
        "No dispatch was found within the case's limits, even without margins, so the file's own is taken. "
        "Check its ratings, voltage limits and generator limits"
    ),
}
_NO_COSTS = {"case": "The case has no generator costs, so its own outputs and setpoints are taken"}
_RECORDED_OUTPUTS = {"case": ""}
_RECORDED_NOTE = (
    "Recorded points keep their own outputs. Where one must be redispatched, margins given here apply"
)
_UNRATED = "the gate is missed if no outage breaks a limit, so give the case its ratings before you build"

_PROBED_PAIRS = 100
_MOST_PAIRS = 3000

_STUDY = """\
# A gridshed study of {summary}.
# docs/reference/studies.md lists every key. Paths are relative to this file.
case: {case}
frequency_hz: {frequency_hz:<17g} # nominal; the agents refuse a frequency far from it

{points}# The operating point before the outage: an AC-OPF with these margins, or `case` for the file's own.
# If the OPF is infeasible, ease the margins towards `line: 1.0` and `voltage_margin_pu: 0`.
{dispatch_note}dispatch: {dispatch}

limits:                         # after the outage
  rating: A                     # or the case's emergency rating, B or C; the dispatch keeps to A
  line: 1.0                     # as a share of that rating
  voltage_pu: [0.9, 1.1]
  margin: 0.02                  # the labels aim this far below the line limits

{loads}
costs:                          # $/MWh. These are placeholders: they decide who is shed.
  reserve_share: 0.05           # units can rise at once by this share of their Pmax
  reserve_price: 30
  shed_share: 0.5               # of each load
  shed_price: 35                # of the first MW
  shed_price_full: 100          # at half the load
  # table: costs.csv            # price, priority and critical share by bus
  # reserves: reserves.csv

contingencies:                  # `gridshed-trainer rows` lists the rows
  - {{all: branches}}
{more_outages}  # - {{branches: [1, 2]}}        # lost together, as on one tower
  # - {{file: outages.csv}}       # a table, or a PSS/E .con file

{samples}
seed: 0
# valid_hours: 3                # after this long, an agent raises an alarm on its model

{dynamics}
{checks}"""
_DYNAMICS = """\
# Trials in the time domain, which need gridshed[dynamics]. Gate keys such as
# dynamics_own_relieved_pct_min make the release depend on them.
{off}dynamics:
{off}  overloading: 20
{off}  harmless: 20
{off}  fault_share: 0.5
{off}  dyr: {dyr}
"""
_NO_DYR = "machines.dyr           # without this key, typical machines are drawn for each trial"
_ONE_POINT_LOADS = """\
loads:
  scale: [0.95, 1.05]           # each load varies in this range, and the models know no other
  # forecast: forecast.csv      # in place of the case's loads, for retraining on a timer
  # start: now
  # hours: 2
"""
_RANGE_LOADS = """\
loads:
  scale: [0.95, 1.05]           # each load may have moved this far since the point was dispatched
"""
_ONE_POINT_SAMPLES = (
    "samples: 2000                   # for each outage that comes near a limit; a tenth for the others"
)
_RANGE_SAMPLES = (
    "samples: 1200                   # visits to operating points, each of which gives 40 samples"
)
_LOCAL_SAMPLES = """\
# The grid is large, so the study is local: see docs/reference/large-grids.md.
samples: 300                    # visits to operating points, with 40 solves of many outages at each"""
_RANGE_CHECKS = """\
no_action_share: 0.25           # samples of load steps, ramps, switching and the like, for each of an outage
training:
  test_share: {test_share}
  penalty: 1.5                  # a higher one relieves more overloads, and sheds more

gate:                           # the models can be armed only if they meet all of these
  curable_relieved_pct_min: 60  # of the overloads that the central optimum can relieve, by the networks alone
  needless_shed_pct_max: 2      # of the harmless outages
  made_insecure_pct_max: 0.5    # secure grids that the agents push past a limit
  disturbance_shed_pct_max: 1   # of load steps, ramps, frequency events and switching
  quiet_sheds_max: 0            # with no event at all
"""
_ONE_POINT_CHECKS = """\
training: {{test_share: 0.1}}
evaluation: {{samples: 50, unseen_pairs: {unseen_pairs}, quiet_hours: 0.5}}

gate:                           # the models can be armed only if they meet all of these
  relieved_pct_min: 95          # of all overloads, also those that no shedding can relieve
  worst_loading_pct_max: 105    # after the agents have acted
  shed_ratio_max: 1.25          # against the central optimum
  needless_shed_pct_max: 0.5    # of the harmless outages
{unseen_gate}  no_action_shed_pct_max: 2     # of load steps, reclosures and the agents' own actions
  made_insecure_pct_max: 0.1    # secure grids that the agents push past a limit
  quiet_sheds_max: 0            # with no event at all
"""


def first_study(
    source: str, out: Path | None, recorded: dict[str, Path] | None = None, one_point: bool = False
) -> tuple[str, list[str]]:
    """The text for the file `out`, and warnings. `recorded` has files by key of `operating_points`."""
    case, file, recorded = load_case(source), case_path(source), recorded or {}
    from_library = file != Path(source).expanduser()
    dispatches = _NO_COSTS if case.generators.cost is None else _DISPATCHES
    if recorded.keys() & {"generation", "cases"}:
        dispatches = _RECORDED_OUTPUTS
    points = recorded_text(recorded, None) if recorded else ""
    frequency_hz = case.nominal_hz if case.nominal_hz and 10 <= case.nominal_hz <= 400 else 60.0
    study, dispatch = _dispatched(
        source if from_library else str(file.absolute()), list(dispatches), file, points, frequency_hz
    )
    boundless = boundless_units(case) if dispatch == "case" and not one_point else None
    if one_point:
        parts, warnings = _one_point_parts(study), [_insecurity(study)]
    elif recorded:
        points = recorded_text(recorded, out, offers=not boundless)
        parts, warnings = _range_parts(points, 0.2), [*survey(study).notes()]
    else:
        points, notes = fitting_range(study, offers=not boundless)
        parts, warnings = _range_parts(points, 0.1), [*notes, _insecurity(study)]
    if not one_point and len(case.buses) > LARGE_GRID:
        parts["samples"] = _LOCAL_SAMPLES
    note, branches, units = (
        dispatches[dispatch],
        case.branches.in_service.sum(),
        case.generators.in_service.sum(),
    )
    if study.grid.generators.in_service.sum() > 1:
        samples = ", samples: 500" if one_point else ""
        parts["more_outages"] = f"  - {{all: generators{samples}}}\n{parts['more_outages']}"
    comment = _RECORDED_NOTE if dispatches is _RECORDED_OUTPUTS else note
    parts["dynamics"], dyr_note = _dynamics(None if from_library else file, out)
    text = _STUDY.format(
        summary=f"{case.buses.in_service.sum()} buses, {branches} branches and {units} generators",
        case=json.dumps(source) if from_library else path_in(out, file),
        dispatch=dispatch,
        frequency_hz=frequency_hz,
        dispatch_note="".join(f"# {line}\n" for line in textwrap.wrap(comment and f"{comment}.", 100)),
        **parts,
    )
    unrated = None if case.branches.rate_mva.any() else _UNRATED
    if dispatch != "case" and (left := departure(case, case_dispatch(case))):  # else the study has said it
        warnings.append(f"with `dispatch: case`, {left}")
    return text, [
        *study.case.warnings,
        *filter(None, (unrated, other_ratings(case), note, boundless, *warnings, dyr_note)),
    ]


def _dynamics(case: Path | None, out: Path | None) -> tuple[str, str | None]:
    """With a warning. The key is in force if a .dyr is named after the case, and ANDES is installed."""
    name = re.compile(rf"{re.escape(case.stem)}([-_. ].*)?\.dyr", re.IGNORECASE) if case else None
    beside = [path for path in case.parent.iterdir() if name.fullmatch(path.name)] if case and name else []
    if not beside:
        return _DYNAMICS.format(off="# ", dyr=_NO_DYR), None
    dyr, note = min(beside, key=lambda path: (len(path.name), path.name)), None
    if not (has_andes := find_spec("andes")):
        note = (
            f"{dyr.name} lies beside the case; install gridshed[dynamics] and uncomment `dynamics` to use it"
        )
    elif len(beside) > 1:
        note = f"of {len(beside)} .dyr files beside the case, dynamics.dyr names {dyr.name}"
    return _DYNAMICS.format(off="" if has_andes else "# ", dyr=path_in(out, dyr)), note


def _range_parts(points: str, test_share: float) -> dict[str, str]:
    return {
        "points": f"{points}\n",
        "loads": _RANGE_LOADS,
        "more_outages": "",
        "samples": _RANGE_SAMPLES,
        "checks": _RANGE_CHECKS.format(test_share=test_share),
    }


def _one_point_parts(study: Study) -> dict[str, str]:
    pairs = _harmless_pairs(study)
    harmless = (
        "  # Two harmless outages at once can look like a harmful one; these teach the difference.\n"
        f"  - {{pairs: {pairs}, screen: harmless, samples: 4}}\n"
    )
    unseen_gate = "  unseen_needless_shed_pct_max: 2   # of harmless pairs never trained on\n"
    return {
        "points": "",
        "loads": _ONE_POINT_LOADS,
        "more_outages": harmless * bool(pairs),
        "samples": _ONE_POINT_SAMPLES,
        "checks": _ONE_POINT_CHECKS.format(
            unseen_pairs=(pairs + 2) // 3, unseen_gate=unseen_gate * bool(pairs)
        ),
    }


def _dispatched(
    source: str, dispatches: list[str], file: Path, points: str, frequency_hz: float
) -> tuple[Study, str]:
    """With the first of these that gives an operating point, and with recorded `points` most of them."""
    best: tuple[int, Study, str] | None = None
    with tempfile.TemporaryDirectory() as folder:
        trial = Path(folder, "study.yaml")
        for dispatch in dispatches:
            keys = f"dispatch: {dispatch}\nfrequency_hz: {frequency_hz:g}\n{points}"
            trial.write_text(f"case: {json.dumps(source, ensure_ascii=False)}\n{keys}", "utf-8")
            try:
                study = load_study(trial)
            except InputError as error:
                if error.file != trial:
                    raise
                cause = error.cause.removeprefix("case: ")
                continue
            if not points or len(dispatches) == 1 or (found := survey(study)).mostly_usable:
                return study, dispatch
            if best is None or found.usable > best[0]:
                best = found.usable, study, dispatch
    if best is None:
        raise InputError(cause, file)
    return best[1:]


def _harmless_pairs(study: Study) -> int:
    """How many to train on: about half of those that there are, which leaves others for the test."""
    probed = list(islice(random_pairs(study.case, stream(0, "pairs", "init")), _PROBED_PAIRS))
    harmless = sum(map(pair_screen(study, Screen(study), "harmless"), probed))
    branches = int(study.case.branches.in_service.sum())
    return min(_MOST_PAIRS, branches * (branches - 1) // 2 * harmless // max(2 * len(probed), 1))


def _insecurity(study: Study) -> str | None:
    state = study.nominal
    if is_secure(state, study.limits):
        return None
    worst, vm = 100 * loading(state, study.limits).max(initial=0), state.vm_pu[state.energised]
    return (
        f"with no outage the worst line is at {worst:.0f}% and voltages run from {vm.min():.3f} to "
        f"{vm.max():.3f} pu, so every outage would call for a shed; change `limits` or the case"
    )
