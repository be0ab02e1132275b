"""The study that `init` writes. It is tried on the case first, so that it loads as it is."""

import json
import tempfile
import textwrap
from itertools import islice
from pathlib import Path

from gridshed_agent.errors import InputError
from gridshed_agent.files.starter import path_in
from gridshed_trainer.data.contingencies import pair_screen, random_pairs
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.screening import Screen
from gridshed_trainer.grid.readers import case_path, load_case
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.study.study import Study, load_study

_NO_ROOM = "No dispatch keeps lines at 95% of their rating and voltages 0.01 pu inside the case's limits"
_DEFAULT = "{line: 0.95, voltage_margin_pu: 0.01}"
# Values of `dispatch` in the order in which they are tried, each with what its user must know.
_DISPATCHES = {
    _DEFAULT: "",
    "{line: 0.95, voltage_margin_pu: 0}": f"{_NO_ROOM}, so dispatch.voltage_margin_pu is eased to 0",
    "{line: 1.0, voltage_margin_pu: 0}": (
        f"{_NO_ROOM}, so both margins are eased to nothing. A line may then be overloaded by a change "
        "of load alone: raise limits.line to the emergency rating"
    ),
    "case": (
        "No dispatch was found within the case's limits, even without margins, so the file's own is taken. "
        "Check its ratings, voltage limits and generator limits"
    ),
}
_NO_COSTS = {"case": "The case has no generator costs, so its own outputs and setpoints are taken"}
_UNRATED = "the gate is missed if no outage breaks a limit, so give the case its ratings before you build"

_PROBED_PAIRS = 100
_MOST_PAIRS = 3000

_STUDY = """\
# A gridshed study of {summary}.
# docs/studies.md lists every key. Paths are relative to this file.
case: {case}
frequency_hz: 60                # nominal; the agents refuse a frequency far from it

# The operating point before the outage: an AC-OPF with these margins, or `case` for the file's own.
# If the OPF is infeasible, ease the margins towards `line: 1.0` and `voltage_margin_pu: 0`.
{dispatch_note}dispatch: {dispatch}

limits:                         # after the outage
  line: 1.0                     # as a share of rateA; raise it if emergency ratings apply
  voltage_pu: [0.9, 1.1]
  margin: 0.02                  # the labels aim this far below the line limits

loads:
  scale: [0.95, 1.05]           # each load varies in this range, and the models know no other
  # forecast: forecast.csv      # in place of the case's loads, for retraining on a timer
  # start: now
  # hours: 2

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
  # - {{file: outages.csv}}

samples: 2000                   # for each outage that comes near a limit; a tenth for the others
seed: 0
# valid_hours: 3                # after this long, an agent raises an alarm on its model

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


def first_study(source: str, out: Path | None) -> tuple[str, list[str]]:
    """The text for the file `out`, and warnings."""
    case, file = load_case(source), case_path(source)
    from_library = file != Path(source).expanduser()
    dispatches = _NO_COSTS if case.generators.cost is None else _DISPATCHES
    study, dispatch = _dispatched(source if from_library else str(file.absolute()), list(dispatches), file)
    note, pairs = dispatches[dispatch], _harmless_pairs(study)
    branches, units = case.branches.in_service.sum(), case.generators.in_service.sum()
    more_outages = "  - {all: generators, samples: 500}\n" if units > 1 else ""
    if pairs:
        more_outages += (
            "  # Two harmless outages at once can look like a harmful one; these teach the difference.\n"
        )
        more_outages += f"  - {{pairs: {pairs}, screen: harmless, samples: 4}}\n"
    text = _STUDY.format(
        summary=f"{case.buses.in_service.sum()} buses, {branches} branches and {units} generators",
        case=json.dumps(source) if from_library else path_in(out, file),
        dispatch=dispatch,
        dispatch_note="".join(f"# {line}\n" for line in textwrap.wrap(note and f"{note}.", 100)),
        more_outages=more_outages,
        unseen_pairs=(pairs + 2) // 3,
        unseen_gate="  unseen_needless_shed_pct_max: 2   # of harmless pairs never trained on\n"
        * bool(pairs),
    )
    unrated = None if case.branches.rate_mva.any() else _UNRATED
    return text, [*study.case.warnings, *filter(None, (unrated, note, _insecurity(study)))]


def _dispatched(source: str, dispatches: list[str], file: Path) -> tuple[Study, str]:
    """With the first of these that gives an operating point."""
    with tempfile.TemporaryDirectory() as folder:
        trial = Path(folder, "study.yaml")
        for dispatch in dispatches:
            trial.write_text(
                f"case: {json.dumps(source, ensure_ascii=False)}\ndispatch: {dispatch}\n", "utf-8"
            )
            try:
                return load_study(trial), dispatch
            except InputError as error:
                cause = error.cause.removeprefix("case: ")
    raise InputError(cause, file)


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
