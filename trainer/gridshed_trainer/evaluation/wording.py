"""What the summary and the page both call the keys of report.json."""

from collections.abc import Iterator
from typing import Any

from gridshed_trainer.evaluation.schedule import UNLISTED, UNSEEN

DEFENCES = {
    "under_frequency": "under-frequency relays",
    "over_frequency": "over-frequency protection",
    "under_voltage": "under-voltage relays",
    "steady_state": "relays, since it is on the very edge of having a power flow",
    "none": "no defence, since the whole grid is dark",
}
MODES = {"off": "prediction alone", "own": "own", "peers": "peers"}
# Title, format and unit.
COMPARED = {
    "curable_relieved_pct": ("Curable overloads relieved", ".1f", "%"),
    "dead_relieved_pct": ("Relieved with 5% of the agents dead", ".1f", "%"),
    "shed_ratio": ("Shed ÷ the central optimum", ".2f", ""),
    "needless_shed_pct": ("Harmless outages with a shed", ".1f", "%"),
    "made_insecure_pct": ("Secure grids made insecure", ".2f", "%"),
    "no_alarm_pct": ("Overloads left with no alarm", ".1f", "%"),
    "relief_s": ("Median time to relief", ".1f", " s"),
}
AFTERMATHS = {
    "line": "A line over its rating",
    "low_voltage": "A low voltage",
    "high_voltage": "Only a high voltage",
    "collapse": "No power flow",
    "near_limit": "Near a limit",
    "harmless": "Harmless",
}
VIOLATIONS = {
    "affordable": "Affordable",
    "dear": "Only beyond the agents' highest price",
    "high_voltage": "Only a high voltage",
}
TRIAL_MODES = {"no_action": "no action", **MODES}
# Of the trials in the time domain, by key of a mode's scores. A spread of times is shown by its median.
IN_TIME_DOMAIN = {
    "relieved": ("Curable overloads relieved", ".1f", "%"),
    "relieved_after_fault": ("Of those after a fault", ".1f", "%"),
    "shed_ratio": ("Shed ÷ the steady-state optimum", ".2f", ""),
    "needless_shed": ("Harmless outages with a shed", ".1f", "%"),
    "harmless_left_violated": ("Harmless outages that end past a limit", ".1f", "%"),
    "left_without_alarm": ("Overloads left with no alarm", ".1f", "%"),
    "lost_after_action": ("Grids lost only after an action", ".0f", ""),
    "lost_anyway": ("Grids lost anyway, and left out", ".0f", ""),
    "first_setpoint_s": ("Median time to the first setpoint", ".1f", " s"),
    "relief_s": ("Median time to relief", ".1f", " s"),
}
_RATES = {
    "curable_relieved": "Curable overloads relieved",
    "relieved": "All overloads relieved",
    "left_without_alarm": "Overloads left with no alarm",
    "needless_shed": "Harmless outages with a shed",
    "needless_reserve": "Harmless outages that move reserves",
    "harmless_with_alarm": "Harmless outages that leave an alarm",
    "made_insecure": "Secure grids made insecure",
}
_DISTURBANCES = {
    "load_step": "Load steps",
    "ramp": "Ramps of load or units",
    "frequency_step": "Frequency steps from outside",
    "frequency_ramp": "Frequency ramps",
    "switching": "Switched shunts and taps",
}


def main_group(timed: dict[str, Any]) -> str | None:
    """The group that the headline figures are of."""
    return next((name for name in timed["groups"] if name not in (UNSEEN, UNLISTED)), None)


def titled_rates(timed: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The rates of the main group, and those that belong to no group."""
    if main := main_group(timed):
        yield from ((title, timed["groups"][main]["rates"][key]) for key, title in _RATES.items())
    yield "Harmless outages never trained on, with a shed", timed["untrained_needless_shed"]
    for kind, found in timed["disturbances"].items():
        yield f"{_DISTURBANCES.get(kind, kind)} with a shed", found
    yield "All these disturbances with a shed", timed["disturbance_shed"]
    yield "Points with outside_range before the event", timed["outside_range"]["some_agent"]


def revised(survey: dict[str, Any]) -> str:
    return (
        f"These models revise a full build ({'; '.join(survey['changes'])}). "
        f"Of the {survey['trials']:,} trials, {survey['carried_over']:,} are that build's"
    )


def remedy(collapse: dict[str, Any]) -> str:
    """For an entry of `collapses`."""
    shed = "no shed on offer restores it within its limits"
    if collapse["shed_mw"] is not None:
        shed = f"a shed of {collapse['shed_mw']:,.1f} MW restores it"
        if collapse["restored"] < collapse["samples"]:
            shed += f" in {collapse['restored']} of {collapse['samples']} samples"
    return f"for {DEFENCES.get(collapse['defence'], collapse['defence'])}; {shed}"
