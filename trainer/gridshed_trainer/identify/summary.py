"""The analysis in words, for the terminal and the report."""

from typing import Any

_LEFT_OUT = {
    "islanding": "Left out, because they split the grid and have no distribution factors",
    "generators": "Left out, because they lose a generator",
    "too_many": "Left out, because there are too many pairs for this many buses and these carry least",
}
_NOISE = {"study": "study's noise", "reference": "reference noise"}
_NAMED = 8
_SHOWN = 20
_COLUMNS = (
    ("bus", "bus"),
    ("lines", "lines"),
    ("identifiable", "identifiable"),
    ("by angle", "distinct_pairs"),
    ("least angle", "smallest_angle_deg"),
    ("above noise", "separated_pairs"),
    ("least σ", "smallest_separation"),
    ("costly", "costly_pairs"),
    ("unnoticed", "unnoticed_outages"),
)


def verdict(result: dict[str, Any]) -> list[str]:
    """Sentences."""
    buses, pairs = result["buses"], result["pairs"]
    if result["identifiable"] is None:
        return ["There is nothing to tell apart: that takes two branch outages that split nothing."]
    able = [_label(bus) for bus in buses if bus["identifiable"]]
    which = f" (bus {', '.join(able)})" if 0 < len(able) <= _SHOWN and len(buses) > 1 else ""
    return [
        f"The set of {result['outages']} outages ({pairs:,} {'pair' if pairs == 1 else 'pairs'}) is "
        f"identifiable by principal angles at {len(able)} of {len(buses)} "
        f"{'bus' if len(buses) == 1 else 'buses'}{which}.",
        f"Buses that see every pair at least {result['clear_separation']:g} σ apart, given the "
        f"{_NOISE[result['noise']]} and the load variation: "
        f"{sum(bus['separated_pairs'] == pairs for bus in buses)}.",
        f"Buses that confuse outages whose sheds there differ by over {result['different_shed_mw']:g} MW: "
        f"{sum(bus['costly_pairs'] > 0 for bus in buses)}.",
        "Buses that do not notice an outage for which they should shed: "
        f"{sum(bus['unnoticed_outages'] > 0 for bus in buses)}.",
    ]


def omissions(result: dict[str, Any]) -> list[tuple[str, list[str]]]:
    """Each reason with its outages."""
    reasons = [(text, result["left_out"][key]) for key, text in _LEFT_OUT.items()]
    reasons.append(("With no optimum at nominal load, so no shed to compare", result["no_optimum"]))
    return [(text, names) for text, names in reasons if names]


def costliest(result: dict[str, Any], each: int | None = 1) -> list[dict[str, Any]]:
    """So many costly pairs of each bus, the largest difference in shed first."""
    pairs = [_of(bus) | pair for bus in result["buses"] for pair in bus["costly"][:each]]
    return sorted(pairs, key=lambda pair: -abs(pair["shed_mw"][0] - pair["shed_mw"][1]))


def unnoticed(result: dict[str, Any], each: int | None = 1) -> list[dict[str, Any]]:
    """So many unnoticed outages of each bus, the largest shed first."""
    missed = [_of(bus) | outage for bus in result["buses"] for outage in bus["unnoticed"][:each]]
    return sorted(missed, key=lambda outage: -outage["shed_mw"])


def describe_identifiability(result: dict[str, Any]) -> list[str]:
    lines, buses = [], result["buses"]
    if result["identifiable"] is not None:
        lines.append("".join(f"{title:>13}" for title, _ in _COLUMNS))
        lines += [
            "".join(f"{_cell(bus[key]):>13}" for _, key in _COLUMNS) + f"  {bus.get('name') or ''}".rstrip()
            for bus in buses
        ]
    if len(buses) == 1:
        lines += _section("costly confusions:", costliest(result, None))
        closest = [_of(buses[0]) | pair for pair in buses[0].get("closest", ())[:_SHOWN]]
        lines += _section("closest pairs:", closest)
    else:
        title = "costliest confusions, one for each bus (--bus N lists all of a bus's):"
        lines += _section(title, costliest(result)[:_SHOWN])
    if missed := unnoticed(result, None if len(buses) == 1 else 1)[:_SHOWN]:
        lines += ["", "largest sheds for outages that look like no outage:"]
        lines += [
            f"  bus {_label(m)}: {m['outage']} ({m['shed_mw']:.1f} MW): {m['separation']:.1f} σ"
            for m in missed
        ]
    lines += [""] if lines else []
    for text, names in omissions(result):
        more = f"; and {len(names) - _NAMED} more (see --json)" if len(names) > _NAMED else ""
        lines.append(f"{text}: {'; '.join(names[:_NAMED])}{more}.")
    return [*lines, *verdict(result)]


def _section(title: str, pairs: list[dict[str, Any]]) -> list[str]:
    lines = []
    for pair in pairs:
        both = zip(pair["outages"], pair["shed_mw"], strict=True)
        sides = [f"{name} ({'no optimum' if shed is None else f'{shed:.1f} MW'})" for name, shed in both]
        apart = f"{pair['separation']:.1f} σ, {pair['angle_deg']:.1f}°"
        lines.append(f"  bus {_label(pair)}: {' against '.join(sides)}: {apart}")
    return ["", title, *lines] if lines else []


def _of(bus: dict[str, Any]) -> dict[str, Any]:
    return {key: bus[key] for key in ("bus", "name") if bus.get(key) is not None}


def _label(entry: dict[str, Any]) -> str:
    return f"{entry['bus']} ({entry['name']})" if entry.get("name") else str(entry["bus"])


def _cell(value: float) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.2f}" if isinstance(value, float) else str(value)
