"""The sections of a RAW file and their leading fields, by the names in PSS/E's manual."""

import functools

VERSIONS = (23, 29, 30, 31, 32, 33, 34, 35)
TEXT_FIELDS = ("NAME", "-")  # `-` is a field that is not used


def _unused(count: int) -> str:
    return " ".join("-" * count)


# A field's default is 0 unless it follows `=`; `!` marks a field that has none. A default of nan
# depends on other fields. Whatever says that an element is in service is called STAT.
_CONVERTER = "I! N=1 ANMX ANMN RC XC EBAS TR=1 TAP=1"
_LAYOUTS = {
    "header": "IC SBASE=100 REV XFRRAT NXFRAT BASFRQ",
    "bus": "I! NAME BASKV IDE=1 AREA=1 - - VM=1 VA NVHI=1.1 NVLO=0.9",
    "load": "I! ID STAT=1 - - PL QL IP IQ YP YQ",
    "fixed shunt": "I! ID STAT=1 GL BL",
    "generator": (
        f"I! ID PG QG QT=9999 QB=-9999 VS=1 IREG {_unused(6)} STAT=1 - PT=9999 PB=-9999 {_unused(8)} "
        "WMOD WPF=1"
    ),
    "branch": "I! J! CKT R X! B RATE RATEB RATEC GI BI GJ BJ STAT=1",
    "transformer": "I! J! K CKT CW=1 CZ=1 CM=1 MAG1 MAG2 - NAME STAT=1",
    "impedance": "R12 X12! SBASE12=nan",
    "three impedances": "R12 X12! SBASE12=nan R23 X23! SBASE23=nan R31 X31! SBASE31=nan",
    "winding": f"WINDV=nan NOMV ANG RATE RATEB RATEC COD {_unused(6)} TAB",
    "second winding": "WINDV=nan NOMV",
    "DC line": "NAME STAT RDC SETVL VSCHD - RCOMP",
    "converter": _CONVERTER,
    "VSC DC line": "NAME STAT=1 RDC",
    "VSC converter": "I! TYPE! MODE=1 DCSET ACSET=1 ALOSS BLOSS MINLOSS",
    "impedance correction": "TAB!",
    "correction point": "T F",
    "multi-terminal DC line": "NAME NCONV NDCBS NDCLN STAT VCONV - VCONVN",
    "multi-terminal converter": f"{_CONVERTER} - - - SETVL",
    "FACTS device": f"NAME I! J STAT=1 PDES QDES {_unused(10)} SET1 SET2",
    "switched shunt": f"I! - - STAT=1 {_unused(5)} BINIT",
    "induction machine": f"I! ID STAT=1 {_unused(10)} PSET",
}
# Fields past the end of an old record keep their defaults.
_LAYOUTS_31 = _LAYOUTS | {"switched shunt": f"I! - - - - RMPCT - BINIT {_unused(99)} STAT=1"}
_LAYOUTS_30 = _LAYOUTS_31 | {
    "bus": f"I! NAME BASKV IDE=1 GL BL AREA=1 - VM=1 VA {_unused(99)} NVHI=1.1 NVLO=0.9"
}
# Version 23 has the load in the bus record, and a transformer is a branch with a RATIO.
_LAYOUTS_23 = _LAYOUTS | {
    "bus": f"I! IDE=1 PL QL GL BL AREA=1 VM=1 VA NAME BASKV {_unused(99)} NVHI=1.1 NVLO=0.9",
    "generator": f"I! ID PG QG QT=9999 QB=-9999 VS=1 IREG {_unused(6)} STAT=1 - PT=9999 PB=-9999",
    "branch": "I! J! CKT R X! B RATE RATEB RATEC RATIO ANG GI BI GJ BJ STAT=1",
    "transformer adjustment": f"I! J! CKT {_unused(6)} TAB",
    "switched shunt": f"I! - - - - BINIT {_unused(99)} STAT=1",
}
_RATES = f"RATE RATEB RATEC {_unused(9)}"
_LAYOUTS_34 = _LAYOUTS | {
    "load": _LAYOUTS["load"] + " - - - DGENP DGENQ DGENF",
    "branch": f"I! J! CKT R X! B NAME {_RATES} GI BI GJ BJ STAT=1",
    "switching device": f"I! J! CKT X=0.0001 {_RATES} STAT=1",
    "transformer": f"{_LAYOUTS['transformer']} {_unused(9)} ZCOD",
    "winding": f"WINDV=nan NOMV ANG {_RATES} COD {_unused(6)} TAB",
    "correction point": "T F IMF",
}
# Version 35 moves the regulated node from the end of a record to just after the regulated bus.
_LAYOUTS_35 = _LAYOUTS_34 | {
    "generator": _LAYOUTS["generator"].replace("IREG", "IREG -").replace("PB=-9999", "PB=-9999 -"),
    "winding": _LAYOUTS_34["winding"].replace("COD", "COD -"),
    "switched shunt": f"I! ID - - STAT=1 {_unused(6)} BINIT",
}
_BY_VERSION = {
    23: _LAYOUTS_23, 29: _LAYOUTS_30, 30: _LAYOUTS_30, 31: _LAYOUTS_31, 34: _LAYOUTS_34, 35: _LAYOUTS_35,
}  # fmt: skip
# Sections whose fields in these versions could not be checked against a description or a public file.
UNVERIFIED = {23: ("multi-terminal DC line", "FACTS device"), 29: ("VSC DC line", "FACTS device")}

_SECTIONS = (
    "system-wide", "bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer",
    "area", "DC line", "VSC DC line", "impedance correction", "multi-terminal DC line", "multi-section line",
    "zone", "transfer", "owner", "FACTS device", "switched shunt", "GNE device", "induction machine",
    "substation",
)  # fmt: skip
_SECTIONS_23 = (
    "bus", "generator", "branch", "transformer adjustment", "area", "DC line", "switched shunt",
    "impedance correction", "multi-terminal DC line", "multi-section line", "zone", "transfer", "owner",
    "FACTS device",
)  # fmt: skip
_SINCE = {
    **dict.fromkeys(("system-wide", "switching device", "substation"), 34),
    **dict.fromkeys(("fixed shunt", "GNE device", "induction machine"), 31),
}


def sections(version: int) -> list[str]:
    if version == 23:
        return list(_SECTIONS_23)
    kinds = [kind for kind in _SECTIONS if version >= _SINCE.get(kind, 0)]
    if version <= 30:
        kinds.insert(kinds.index("impedance correction"), kinds.pop())  # the switched shunts
    return kinds


@functools.cache
def layout(kind: str, version: int) -> list[tuple[str, float | None]]:
    """Each field's name and default."""
    parts = (word.partition("=") for word in _BY_VERSION.get(version, _LAYOUTS).get(kind, "").split())
    return [(name.rstrip("!"), None if "!" in name else float(default or 0)) for name, _, default in parts]
