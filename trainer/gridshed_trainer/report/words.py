"""What the page calls the keys of report.json. A key that is not here is shown as it is."""

from typing import Any

from gridshed_trainer.evaluation.comparison import CORRECTING
from gridshed_trainer.evaluation.dynamic_scores import GATED
from gridshed_trainer.evaluation.wording import COMPARED, IN_TIME_DOMAIN
from gridshed_trainer.grid.case import Case
from gridshed_trainer.study.labels import Labels

# Title, format and unit.
_AFFORDABLE = {
    "affordable_relieved_pct": ("Affordable overloads relieved", ".1f", "%"),
    "affordable_shed_ratio": ("Shed ÷ the optimum in the affordable overloads", ".2f", ""),
}
OF_THE_CORRECTION = {
    f"{mode}_{key}": (f"Correction “{mode}”: {title[0].lower()}{title[1:]}", *form)
    for mode in CORRECTING
    for key, (title, *form) in (COMPARED | _AFFORDABLE).items()
}
_IN_TIME_DOMAIN = {
    f"dynamics_{mode}_{name}": (f"Time domain, “{mode}”: {title[0].lower()}{title[1:]}", spec, unit)
    for mode in CORRECTING
    for name, (key, *_) in GATED.items()
    for title, spec, unit in [IN_TIME_DOMAIN[key]]
}
OF_THE_CORRECTION |= _IN_TIME_DOMAIN
GATED_IN_TIME_DOMAIN = [f"{figure}_{side}" for figure in _IN_TIME_DOMAIN for side in ("min", "max")]
HEADLINE = {
    **OF_THE_CORRECTION,
    "curable_relieved_pct": ("Curable overloads relieved", ".1f", "%"),
    "relieved_pct": ("Overloads relieved", ".1f", "%"),
    "worst_loading_pct": ("Worst line after the agents act", ".1f", "%"),
    "shed_ratio": ("Load shed against the optimum", ".2f", "×"),
    "needless_shed_pct": ("Needless sheds in harmless outages", ".2f", "%"),
    "collapsed_pct": ("Samples that collapse before anyone can act", ".1f", "%"),
    "other_needless_shed_pct": ("Needless sheds in the other groups of outages", ".2f", "%"),
    "unseen_needless_shed_pct": ("Needless sheds in unseen double outages", ".2f", "%"),
    "untrained_needless_shed_pct": ("Needless sheds in all outages never trained on", ".2f", "%"),
    "no_action_shed_pct": ("Sheds with no outage, in the worst kind of case", ".2f", "%"),
    "disturbance_shed_pct": ("Sheds on load steps, ramps, frequency events and switching", ".2f", "%"),
    "generator_shed_ratio": ("Shed after a unit trip, against the same share off every load", ".2f", "×"),
    "made_insecure_pct": ("Secure grids made insecure", ".2f", "%"),
    "quiet_sheds": ("Sheds with no event", ",.0f", ""),
    "alpha_error_pct": ("Error of α", ".2f", "%"),
    "shed_mae_mw": ("Mean error of the shed at a bus", ".3f", " MW"),
}
GROUPS = {
    "branch_outages": "Branch outages that split nothing",
    "islanding_outages": "Outages that split the grid",
    "generator_outages": "Generator outages",
    "trained_pairs": "Sampled double outages that were trained on",
    "unseen_pairs": "Harmless double outages that were never trained on",
    "unlisted_outages": "Harmless single outages that the study does not list",
}
AGREEMENT = {
    "relieved": "Overload relieved",
    "needless_shed": "Needless shed",
    "made_insecure": "Made insecure",
}
STRATEGIES = {
    "no_action": "No action",
    "optimum": "Central optimum",
    "agents": "Agents",
    "agents_5pct_dead": "Agents, 5% of them dead",
    "agents_20pct_dead": "Agents, 20% of them dead",
    "agents_double_noise": "Agents, twice the noise",
    "relays": "Frequency and voltage relays",
    "uniform": "The same share off every load",
}
# Key, title and format.
SCORES = (
    ("relieved_pct", "Relieved, %", ".1f"),
    ("worst_loading_pct", "Worst line, %", ".1f"),
    ("mean_shed_mw", "Mean shed, MW", ",.1f"),
    ("shed_ratio", "Shed ÷ optimum", ".2f"),
    ("cost_ratio", "Cost ÷ optimum", ".2f"),
    ("needless_shed_pct", "Needless sheds, %", ".2f"),
    ("largest_needless_shed_mw", "Largest needless, MW", ",.1f"),
    ("made_insecure", "Made insecure", ",.0f"),
    ("unsolved", "No solution", ",.0f"),
)
NO_ACTION_KINDS = {
    "quiet": "with no event",
    "load_step": "after a load step",
    "reclosure": "after a reclosure",
    "action": "after the agents' own action",
    "lag": "while units follow that action",
    "ramp": "on a ramp",
    "frequency_step": "after a frequency step from outside",
    "switching": "after a shunt or a tap is switched",
    "passing_fault": "after a fault that leaves no line open",
}


def holds_for(report: dict[str, Any]) -> str:
    """A report without `conditions` is of one operating point."""
    if conditions := report.get("conditions"):
        return str(conditions["range"])
    scale = " to ".join(f"{100 * factor:g}%" for factor in report["settings"]["loads"]["scale"])
    return (
        f"one operating point only: the study's dispatch and topology, with each load at {scale} of nominal"
    )


def ends(case: Case, outage: dict[str, Any], labels: Labels | None = None) -> str:
    """Where an outage lies: by name if the case has names, and otherwise by bus number, as `8–9, at 10`."""
    labels = labels or Labels(case)
    if labels.has_names:
        return "; ".join([*map(labels.branch, outage["branches"]), *map(labels.unit, outage["generators"])])
    number, branches = case.buses.number, case.branches
    lines = [
        f"{number[branches.from_bus[k - 1]]}–{number[branches.to_bus[k - 1]]}" for k in outage["branches"]
    ]
    return ", ".join(lines + [f"at {number[case.generators.bus[k - 1]]}" for k in outage["generators"]])
