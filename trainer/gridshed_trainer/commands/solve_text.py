"""The result of `solve` in words. Lost load comes first, since no verdict on the rest makes up for it."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridshed_trainer.grid.case import Case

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
    lines = _headline(result)
    if row := result["worst_branch"]:
        share = f"{100 * result['max_loading_before']:.1f}% of its limit"
        lines.append(f"worst line with no action: {share} ({_branch(case, row)})")
    islands = result["islands"]
    for island in islands:
        if len(islands) == 1:
            lines += _remedy(island)
        else:
            lines.append(f"island of {_buses(island['buses'])}: {_verdict(island, 'within its limits')}")
            lines += [f"  {line}" for line in _remedy(island)]
    if any(island["status"] == "optimal" for island in islands):
        lines += ["", "".join(f"{title:>12}" for title in ("bus", *FIGURES))]
        lines += [
            f"{bus['bus']:>12}" + "".join(f"{bus[name]:>z12.2f}" for name in FIGURES)
            for bus in result["buses"]
            if bus["shed_mw"] is not None and max(abs(bus["reserve_mw"]), bus["shed_mw"]) >= _SHOWN_MW
        ]
    return "\n".join(lines)


def _headline(result: dict[str, Any]) -> list[str]:
    outage = result["contingency"] + (f" at {result['point']}" if result["point"] else "")
    lost = result["lost_buses"]
    dark = f"{_buses(lost)} {'is' if len(lost) == 1 else 'are'} dark"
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


def _buses(numbers: list[int]) -> str:
    named, more = ", ".join(map(str, numbers[:_NAMED_BUSES])), len(numbers) - _NAMED_BUSES
    return f"{'bus' if len(numbers) == 1 else 'buses'} {named}" + (f" and {more} more" if more > 0 else "")


def _branch(case: "Case", row: int) -> str:
    ends = [
        (case.bus_names and case.bus_names[bus]) or f"bus {case.buses.number[bus]}"
        for bus in (case.branches.from_bus[row - 1], case.branches.to_bus[row - 1])
    ]
    circuit = f", circuit {case.branch_ids[row - 1].id}" if case.branch_ids else ""
    return f"branch {row}, {ends[0]} to {ends[1]}{circuit}"
