"""The result of `solve` in words. Lost load comes first, since no verdict on the rest makes up for it."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridshed_trainer.grid.case import Case
    from gridshed_trainer.study.labels import Labels

FIGURES = ("reserve_mw", "shed_mw", "alpha", "alpha_shed")
_SHOWN_MW = 0.005
_NAMED_BUSES = 12
_IN_TIME = {
    "steady_state": "a power flow exists without action, so a steady-state scheme can act in time",
    "under_frequency": "the units are {mw:.2f} MW short, so only under-frequency relays can act in time",
    "over_frequency": "the units are {mw:.2f} MW over, so only over-frequency protection can act in time",
    "under_voltage": "no power flow exists without action, so only under-voltage relays can act in time",
}


def as_text(case: "Case", result: dict[str, Any]) -> str:
    from gridshed_trainer.study.labels import Labels

    labels = Labels(case)
    lines = _headline(result, labels)
    for element in result.get("tripped", ()) if labels.has_names else ():
        kind = "branch" if "branch" in element else "generator"
        lines.append(f"tripped: {kind} {element[kind]}, {element['name']}")
    if row := result["worst_branch"]:
        share = f"{100 * result['max_loading_before']:.1f}% of its limit"
        share += f" under rating {rating}" if (rating := result.get("rating", "A")) != "A" else ""
        lines.append(f"worst line with no action: {share} (branch {row}, {labels.branch(row)})")
    islands = result["islands"]
    for island in islands:
        if len(islands) == 1:
            lines += _remedy(island)
        else:
            members = _buses(island["buses"], labels)
            lines.append(f"island of {members}: {_verdict(island, 'within its limits')}")
            lines += [f"  {line}" for line in _remedy(island)]
    lines += _violations(result, labels)
    if any(island["status"] == "optimal" for island in islands):
        lines += ["", "".join(f"{title:>12}" for title in ("bus", *FIGURES)) + "  name" * labels.has_names]
        lines += [
            f"{bus['bus']:>12}"
            + "".join(f"{bus[name]:>z12.2f}" for name in FIGURES)
            + f"  {labels.bus_name(bus['bus'])}".rstrip()
            for bus in result["buses"]
            if bus["shed_mw"] is not None and max(abs(bus["reserve_mw"]), bus["shed_mw"]) >= _SHOWN_MW
        ]
    return "\n".join(lines)


def _headline(result: dict[str, Any], labels: "Labels") -> list[str]:
    outage = result["contingency"] + (f" at {result['point']}" if result["point"] else "")
    lost = result["lost_buses"]
    dark = f"{_buses(lost, labels)} {'is' if len(lost) == 1 else 'are'} dark"
    if not result["lost_load_mw"]:
        return [f"{outage}: {_verdict(result, 'secure')}", *([f"{dark}, with no load"] if lost else [])]
    if not result["islands"]:
        rest = result["cause"]
    elif result["status"] == "secure" and not any(island["load_mw"] for island in result["islands"]):
        rest = "no load is left"
    else:
        rest = f"the rest of the grid: {_verdict(result, 'within its limits')}"
    return [f"{outage}: {dark}, and {result['lost_load_mw']:.2f} MW of load is lost", rest]


def _verdict(part: dict[str, Any], secure: str) -> str:
    status: str = secure if part["status"] == "secure" else part["status"]
    return status + (f" ({part['cause']})" if part["cause"] else "")


def _remedy(island: dict[str, Any]) -> list[str]:
    if island["status"] == "secure":
        return []
    lines = [_IN_TIME[island["acts_in_time"]].format(mw=abs(island["deficit_mw"]))]
    if island["status"] == "optimal":
        lines.append(f"shed {island['total_shed_mw']:.2f} MW, at a cost of {island['cost_per_hour']:.1f} $/h")
    if rescue := island["outside_limits"]:
        lines.append(
            f"a shed of {rescue['shed_mw']:.2f} MW brings back a power flow, but outside the limits; "
            f"its lowest voltage is {rescue['lowest_vm_pu']:.2f} pu"
        )
    return lines


def _violations(result: dict[str, Any], labels: "Labels") -> list[str]:
    def figures(entry: dict[str, Any], keys: tuple[str, str], form: str) -> str:
        return "".join(f"{'-' if entry[key] is None else form.format(entry[key]):>12}" for key in keys)

    lines = [
        f"{figures(line, ('loading_before', 'loading_after'), '{:.1%}')}{line['limit_mva']:>8.1f} MVA"
        f"  branch {line['branch']}, {line['name']}"
        for line in result.get("violated_lines", ())
    ] + [
        f"{figures(bus, ('vm_before_pu', 'vm_after_pu'), '{:.3f} pu')}{bus['limit_pu']:>9.3f} pu"
        f"  voltage at bus {labels.bus(bus['bus'])}"
        for bus in result.get("violated_voltages", ())
    ]
    return ["", f"{'before':>12}{'after':>12}{'limit':>12}  violated", *lines] if lines else []


def _buses(numbers: list[int], labels: "Labels") -> str:
    named, more = ", ".join(map(labels.bus, numbers[:_NAMED_BUSES])), len(numbers) - _NAMED_BUSES
    return f"{'bus' if len(numbers) == 1 else 'buses'} {named}" + (f" and {more} more" if more > 0 else "")
