"""A small lossless case whose names are as awkward as those of real ones."""

from tests.support.studies import write_study

FORMULA = "=1+<b>x</b>"
# Number, name, kV and load. Two buses share a name, and bus 50 is named like the number of another.
BUSES = [
    (10, "North, Hill", 230, 0),
    (20, "Mill-Race", 230, 90),
    (30, "Quay", 230, 0),
    (40, "Quay", 115, 30),
    (50, "010", 115, 10),
    (60, FORMULA, 115, 0),
]
# Ends, x, and the ratings A, B and C.
BRANCHES = [
    (10, 20, 0.04, 80, 125, 150),
    (10, 20, 0.04, 80, 125, 0),
    (20, 30, 0.02, 70, 0, 0),
    (30, 40, 0.02, 70, 60, 90),
    (40, 50, 0.02, 0, 0, 0),
    (50, 60, 0.02, 0, 40, 0),
]
UNITS = [(10, "Coal 1", 60), (10, "Coal 2", 50), (60, "Peaker", 20)]


def write_case(folder, mvar_at_20=0):
    kinds = {10: 3, 60: 2}
    tables = {
        "bus": [
            f"{n} {kinds.get(n, 1)} {mw} {mvar_at_20 * (n == 20)} 0 0 {1 + (kv < 200)} 1 0 {kv} 1 1.1 0.9"
            for n, _, kv, mw in BUSES
        ],
        "gen": [f"{bus} {mw} 0 {2 * mw} {-2 * mw} 1 100 1 {2 * mw} 0" for bus, _, mw in UNITS],
        "branch": ["{} {} 0 {} 0 {} {} {} 0 0 1 -360 360".format(*branch) for branch in BRANCHES],
    }
    text = "".join(f"mpc.{name} = [\n{';'.join(rows)};\n];\n" for name, rows in tables.items())
    for key, rows in (("bus_name", BUSES), ("gen_name", UNITS)):
        text += f"mpc.{key} = {{{';'.join(repr(row[1]) for row in rows)}}};\n"
    path = folder / "named.m"
    path.write_text(f"function mpc = named\nmpc.version = '2';\nmpc.baseMVA = 100;\n{text}")
    return path


def named_study(folder, mvar_at_20=0, **keys):
    write_case(folder, mvar_at_20)
    return write_study(
        folder, **{"case": "named.m", "dispatch": "case", "contingencies": [{"branches": [1]}]} | keys
    )
