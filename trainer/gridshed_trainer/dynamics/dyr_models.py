"""The PSS/E models that the plant runs, and what the others are for."""

import re
from typing import Literal

from gridshed_trainer.dynamics.dyr_records import DyrRecord
from gridshed_trainer.dynamics.library import dyr_layouts
from gridshed_trainer.dynamics.machines import Device

Role = Literal["generator", "inverter", "exciter", "governor", "stabiliser"]

# ANDES reads a few more, such as GGOV1 and SCRX, but drops their data for the defaults of another model.
# AC8B and IEEET3 are left out because its order of their values is in doubt.
_RUN = frozenset(
    {"GENCLS", "GENROU", "GENSAL", "GENROE", "GENSAE", "IEEEST", "ST2CUT"}
    | {"ESAC1A", "ESDC1A", "ESDC2A", "ESST1A", "ESST3A", "ESST4B", "EXAC1", "EXAC2", "EXAC4"}
    | {"EXDC2", "EXST1", "IEEET1", "IEEEX1", "SEXS", "GAST", "HYGOV", "IEEEG1", "IEESGO", "TGOV1"}
)
# ANDES lacks these or cannot start them, and has a close relative that takes most of their values.
_READ_AS = {"GENROE": "GENROU", "GENSAE": "GENSAL", "ESST1A": "EXST1"}
# PSS/E's order of the values, where that of ANDES 2.0 is another.
_ORDER = {
    "ESAC1A": "TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE E1 SE1 E2 SE2 VRMAX VRMIN",
    "ESST1A": "UEL VOS TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR",
}
_ROLES: dict[Role, str] = {
    "generator": r"GEN.*|CGEN1|CIMTR.|FRECHG",
    "inverter": r"REGC.*|WT[1-4]G.*|PVGU.*|DER.*",
    "stabiliser": r"IEEEST|IEE2ST|ST2CUT|PSS.*|STAB.*|PTIST.|OSTB.*|IVOST|BEPSST",
    "exciter": r"(ES|EX).*|(AC|DC|ST)\d+[A-C]|IEEE[TX]\d|IEET.*|IEEX2A|SEXS|SCRX|REXS.*|URST5T|BBSEX1|IVOEX",
    "governor": r".*GOV.*|GAST.*|IEEEG\d|IEESGO|WSIEG1|WSHY..|URGS3T|WPIDHY|WEH.*|CRCMGV|TURCZT|TWDM..|HYG.*",
}
_ABOVE_ZERO = {
    "GENROU": ("M", "Td10", "Td20", "Tq10", "Tq20", "xd2"),
    "GENCLS": ("M",),
    "TGOV1": ("R",),
    "GAST": ("R",),
    "HYGOV": ("R", "r", "Tw", "At"),
    "SEXS": ("K",),
}
_INFINITE_S = 1e6


def role_of(model: str) -> Role | None:
    """By the families of PSS/E's names. None for a load, a relay, a plant controller and the like."""
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, model)), None)


def device_of(record: DyrRecord) -> Device | None:
    """None if the plant cannot run it."""
    if record.model not in _RUN:
        return None
    layout = dyr_layouts()[_READ_AS.get(record.model, record.model)]
    given = record.numbers(_ORDER.get(record.model, "").split() or layout["inputs"][2:])
    if given.get("BUS2"):  # a cross-compound unit
        return None
    values: dict[str, float | None] = {
        name: given[source] for name, source in layout["outputs"].items() if source in given
    }
    if "H" in given:  # PSS/E takes a classical machine without inertia for an infinite bus
        values["M"] = 2 * (given["H"] or _INFINITE_S * (record.model == "GENCLS"))
    for name in ("BUSR", "BUSR2"):
        if name in given:
            values[name.lower()] = int(given[name]) or None
    _check(record, layout["destination"], given, values)
    return Device(layout["destination"], values)


def _check(record: DyrRecord, model: str, given: dict[str, float], values: dict[str, float | None]) -> None:
    for name in _ABOVE_ZERO.get(model, ()):
        if not (values[name] or 0.0) > 0:
            record.refuse(f"{'H' if name == 'M' else name} must be above 0")
    for name, value in given.items():
        if re.fullmatch(r"T[0-9A-Fa-z]+|TR", name) and value < 0 and model != "IEEEG1":
            record.refuse(f"the time constant {name} is {value:g}, below 0")
        if name.startswith("MODE") and value not in range(7):
            record.refuse(f"the input code is {value:g}, not one of 0 to 6")
    if model == "GENROU" and not given["Xl"] < given["Xd2"] <= given["Xd1"] <= given["Xd"]:
        record.refuse("the reactances must rise in the order Xl, X''d, X'd, Xd")
