"""A grid of three buses as RAW of any version and as RAWX, to which a test adds the records it is about."""

import json

from gridshed_trainer.grid.readers import load_case

# The sections in the order of version 33. Version 30 has no fixed shunts, and its switched shunts earlier.
_ORDER = "bus load shunt unit line transformer area dc vsc table mtdc sections zone transfer owner facts bank"
_ORDER_30 = "bus load unit line transformer area dc vsc bank table mtdc sections zone transfer owner facts"

FLAT = ((1.02, 0.0), (1.0, 0.0), (1.0, 0.0))
DC_LINE = (
    "'LINK',1,10,60,300,0,0\n1,2,25,5,0,8,230,0.52,1\n3,2,25,15,0,8,230,0.52,1"
)  # fmt: skip
VSC_LINE = "'VSC',1,2\n1,1,1,200,1.0,300,0,0\n3,2,2,40,0.8,200,0,0"


def raw(version=33, *, state=FLAT, flags="0,0,60", tap="1.02,0,0", cod=0, tab=0, ends="0,0,0,0", **added):
    """Lines 1-2 twice and 2-3, and a transformer 1-3. A keyword adds to the section of its name."""
    more_rates, node = "0," * 9 * (version >= 34), "0," * (version == 35)
    name = "''," * (version >= 34)
    places = ("0,0,1,1", "0,0,1,1", "1,12,1,1") if version == 30 else ("1,1,1",) * 3
    found = {
        "bus": "\n".join(
            f"{k + 1},'{label}',230,{1 if k else 3},{places[k]},{vm!r},{va!r}" + ",1" * (version == 30)
            for k, (label, (vm, va)) in enumerate(zip(("WEST", "MID", "EAST"), state, strict=True))
        ),
        "load": "2,'1',1,1,1,110,30\n3,'1',1,1,1,70,15",
        "shunt": "3,'1',1,1,12",
        "unit": f"1,'G1',181,40,150,-150,1.02,0,{node}400,0,0.25,0,0,1,1,100,400,0",
        "line": "\n".join(
            f"{place},0.004,0.06,0.02,{name}90,100,110,{more_rates}{shunts},1"
            for place, shunts in (("1,2,'A'", "0,0,0,0"), ("2,1,'B'", ends), ("2,3,'1'", "0,0,0,0"))
        ),
        "transformer": (
            f"1,3,0,'T',1,1,1,0,0,2,'',1\n0.002,0.3,100\n"
            f"{tap},150,0,0,{more_rates}{cod},0,{node}1.1,0.9,1.1,0.9,33,{tab}\n1,0"
        ),
        "bank": {
            30: "2,0,1.1,0.9,0,100,'',8,1,8",
            31: "2,0,1.1,0.9,0,100,'',8,1,8",
            35: "2,'1',0,0,1,1.1,0.9,0,0,100,'',8,1,1,8",
        }.get(version, "2,0,0,1,1.1,0.9,0,100,'',8,1,8"),
    }
    order = (_ORDER_30 if version == 30 else _ORDER).split()
    if version >= 34:
        order.insert(order.index("transformer"), "switch")
        order.insert(0, "system")
    lines = [f"0,100,{version},{flags}", "Three buses", ""]
    for section in order:
        lines += [*filter(None, (found.get(section), added.get(section))), f"0 / end of {section}"]
    return "\n".join((*lines, "Q\n"))


def _table(fields, *rows):
    return {"fields": fields.split(), "data": [list(row) for row in rows]}


def rawx(devices=False, indent=1):
    """The grid of `raw()`. With `devices`, that of `raw(35, **DEVICES)`."""
    line = 0.004, 0.06, 0.02, 90, 100, 110
    tables = {
        "caseid": {"fields": ["rev", "sbase", "basfrq"], "data": [35, 100, 60]},
        "bus": _table(
            "name ibus baskv ide vm", ("WEST", 1, 230, 3, 1.02), ("MID", 2, 230, 1, None), ("EAST", 3, 230)
        ),
        "load": _table("ibus loadid pl ql", (2, "1", 110, 30), (3, "1", 70, 15)),
        "fixshunt": _table("ibus shntid gl bl", (3, "1", 1, 12)),
        "generator": _table(
            "ibus machid pg qg qt qb vs mbase zx pt pb",
            (1, "G1", 181, 40, 150, -150, 1.02, 400, 0.25, 400, 0),
        ),
        "acline": _table(
            "ibus jbus ckt rpu xpu bpu rate1 rate2 rate3",
            (1, 2, "A", *line),
            (2, 1, "B", *line),
            (2, 3, "1", *line),
        ),
        "transformer": _table(
            "ibus jbus kbus ckt r1_2 x1_2 windv1 wdg1rate1 tab1",
            (1, 3, 0, "T", 0.002, 0.3, 1.02, 150, int(devices)),
        ),
        "swshunt": _table("ibus shntid binit", (2, "1", 8)),
    }
    if devices:
        converter = "ip{0} nb{0} anmx{0} anmn{0} xc{0} ebas{0} tr{0}"
        vsc = "ibus{0} type{0} mode{0} dcset{0} acset{0} aloss{0}"
        tables |= {
            "twotermdc": _table(
                f"name mdc rdc setvl vschd {converter.format('r')} {converter.format('i')}",
                ("LINK", 1, 10, 60, 300, 1, 2, 25, 5, 8, 230, 0.52, 3, 2, 25, 15, 8, 230, 0.52),
            ),
            "vscdc": _table(
                f"name mdc rdc {vsc.format(1)} {vsc.format(2)}",
                ("VSC", 1, 2, 1, 1, 1, 200, 1.0, 300, 3, 2, 2, 40, 0.8, 200),
            ),
            "impcor": _table("itable tap refact imfact", (1, 0.9, 0.8, 0), (1, 1.1, 1.2, 0)),
            "ntermdc": _table("name mdc vconv", ("STAR", 1, 1)),
            "ntermdcconv": _table("name ib setvl", ("STAR", 1, 400), ("STAR", 2, -6), ("STAR", 3, -4)),
            "facts": _table("name ibus jbus mode pdes qdes", ("UPFC", 2, 3, 1, 10, 2)),
        }
    return json.dumps({"network": tables}, indent=indent)


MULTI_TERMINAL = "'STAR',3,1,1,1,1\n1,,,,,,,,,,,,400\n2,,,,,,,,,,,,-6\n3,,,,,,,,,,,,-4\n1,1\n1,2,'1',1,5"
DEVICES = {
    "dc": DC_LINE,
    "vsc": VSC_LINE,
    "tab": 1,
    "table": "1,0.9,0.8,0,1.1,1.2,0,0,0,0",
    "mtdc": MULTI_TERMINAL,
    "facts": "'UPFC',2,3,1,10,2",
}


def loaded(folder, text, name="grid.raw"):
    (folder / name).write_text(text, encoding="utf-8")
    return load_case(name, folder)
