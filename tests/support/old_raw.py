"""The grid of `small_raw.raw` in RAW versions 23 and 29."""

from tests.support.small_raw import FLAT, raw

_ORDER_23 = "bus unit line adjustment area dc bank table mtdc sections zone transfer owner facts"
_BUSES = (("WEST", "3,0,0,0,0"), ("MID", "1,110,30,0,0"), ("EAST", "1,70,15,1,12"))


def raw_23(*, state=FLAT, b=0, angle=0, shunts="0,0,0,0", tab=0, **added):
    """`b`, `angle`, `shunts` and `tab` are the transformer's. Other keywords add to their section."""
    lines = [f"{at},0.004,0.06,0.02,90,100,110,0,0,0,0,0,0,1" for at in ("1,2,'A'", "2,1,'B'", "2,3,'1'")]
    found = {
        "bus": "\n".join(
            f"{number},{powers},1,{vm!r},{va!r},'{name}',230,1"
            for number, ((name, powers), (vm, va)) in enumerate(zip(_BUSES, state, strict=True), 1)
        ),
        "unit": "1,'G1',181,40,150,-150,1.02,0,400,0,0.25,0,0,1,1,100,400,0",
        "line": "\n".join((*lines, f"1,3,'T',0.002,0.3,{b},150,0,0,1.02,{angle},{shunts},1")),
        "adjustment": f"1,3,'T',3,1.1,0.9,1.1,0.9,0.00625,{tab}",
        "bank": "2,0,1.1,0.9,0,8,1,8",
    }
    text = ["0  100.0", "Three buses", ""]
    for section in _ORDER_23.split():
        text += [*filter(None, (found.get(section), added.get(section))), f"0 / end of {section}"]
    return "\n".join((*text, ""))


def raw_29(rmpct="", **changes):
    text = raw(30, **changes).replace("0,100,30,0,0,60", "0, 100.0 / PSS/E-29.0")
    return text.replace("0,100,'',8", f"0,{rmpct}'',8")
