"""The sections of a RAW file and their leading fields, by the names in PSS/E's manual."""

import functools

VERSIONS = (32, 33, 35)
TEXT_FIELDS = ("NAME", "-")  # `-` is a field that is not used

# A field's default is 0 unless it follows `=`; `!` marks a field that has none. A default of nan
# depends on other fields.
_OWNERS = "- - - - - - - -"
_LAYOUTS = {
    "header": "IC SBASE=100 REV - - BASFRQ",
    "bus": "I! NAME BASKV IDE=1 AREA=1 - - VM=1 VA NVHI=1.1 NVLO=0.9",
    "load": "I! ID STAT=1 - - PL QL IP IQ YP YQ",
    "fixed shunt": "I! ID STAT=1 GL BL",
    "generator": (
        f"I! ID PG QG QT=9999 QB=-9999 VS=1 IREG - - - - - - STAT=1 - PT=9999 PB=-9999 {_OWNERS} WMOD WPF=1"
    ),
    "branch": "I! J! CKT R X! B RATE RATEB RATEC GI BI GJ BJ STAT=1",
    "transformer": "I! J! K CKT CW=1 CZ=1 CM=1 MAG1 MAG2 - NAME STAT=1",
    "impedance": "R12 X12! SBASE12=nan",
    "three impedances": "R12 X12! SBASE12=nan R23 X23! SBASE23=nan R31 X31! SBASE31=nan",
    "winding": "WINDV=nan NOMV ANG RATE RATEB RATEC - - - - - - - TAB",
    "second winding": "WINDV=nan NOMV",
    "DC line": "NAME STAT",
    "VSC DC line": "NAME STAT=1",
    "multi-terminal DC line": "NAME NCONV NDCBS NDCLN STAT",
    "FACTS device": "NAME I! J STAT=1",
    "switched shunt": "I! - - STAT=1 - - - - - BINIT",
    "induction machine": "I! ID STAT=1",
}
_RATES = "RATE RATEB RATEC" + " -" * 9
_LAYOUTS_35 = _LAYOUTS | {
    "load": _LAYOUTS["load"] + " - - - DGENP DGENQ DGENF",
    "generator": _LAYOUTS["generator"].replace("IREG", "IREG -").replace("PB=-9999", "PB=-9999 -"),
    "branch": f"I! J! CKT R X! B NAME {_RATES} GI BI GJ BJ STAT=1",
    "switching device": f"I! J! CKT X=0.0001 {_RATES} STAT=1",
    "winding": f"WINDV=nan NOMV ANG {_RATES} - - - - - - - - TAB",
    "switched shunt": "I! ID - - STAT=1 - - - - - - BINIT",
}
_SECTIONS = (
    "system-wide", "bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer",
    "area", "DC line", "VSC DC line", "impedance correction", "multi-terminal DC line", "multi-section line",
    "zone", "transfer", "owner", "FACTS device", "switched shunt", "GNE device", "induction machine",
    "substation",
)  # fmt: skip
_ONLY_35 = ("system-wide", "switching device", "substation")


def sections(version: int) -> list[str]:
    return [kind for kind in _SECTIONS if version == 35 or kind not in _ONLY_35]


@functools.cache
def layout(kind: str, version: int) -> list[tuple[str, float | None]]:
    """Each field's name and default."""
    words = (_LAYOUTS_35 if version == 35 else _LAYOUTS).get(kind, "").split()
    parts = (word.partition("=") for word in words)
    return [(name.rstrip("!"), None if "!" in name else float(default or 0)) for name, _, default in parts]
