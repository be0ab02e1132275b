"""A grid of five buses in two areas, with names and fuels, and three days of hourly tables for it."""

import yaml

from gridshed_trainer.study.study import load_study

CASE = """\
function mpc = valley
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 230 1 1.05 0.95;
2 2 60 12 0 0 1 1 0 230 1 1.05 0.95;
3 1 40 10 0 0 1 1 0 230 1 1.05 0.95;
4 2 100 25 0 0 2 1 0 230 1 1.05 0.95;
5 1 0 0 0 0 2 1 0 230 1 1.05 0.95;
];
mpc.gen = [
1 150 0 150 -150 1.03 100 1 250 40;
2 53 0 60 -60 1.02 100 1 100 30;
4 0 0 80 -40 1.01 100 1 0 0;
5 0 0 0 0 1 100 0 120 0;
2 0 0 0 0 0.8 100 0 30 0;
];
mpc.branch = [
1 2 0.01 0.06 0.02 200 0 0 0 0 1 -360 360;
1 3 0.01 0.08 0.02 200 0 0 0 0 1 -360 360;
2 4 0.01 0.08 0.02 200 0 0 0 0 1 -360 360;
3 4 0.002 0.06 0 200 0 0 1 0 1 -360 360;
4 5 0.005 0.04 0.01 100 0 0 0 0 1 -360 360;
];
mpc.gencost = [
2 0 0 3 0.01 20 0;
2 0 0 3 0.01 40 0;
2 0 0 3 0 0 0;
2 0 0 3 0 0 0;
2 0 0 3 0 0 0;
];
mpc.bus_name = {'Dam'; 'Mill'; 'St John''s'; 'Port'; 'Ridge'};
mpc.gen_name = {
  'Coal 1';  % base load
  'Gas 1';
  'Condenser';
  'Ridge Wind';
  'Roofs';
};
mpc.genfuel = {'coal', 'ng', 'other', 'wind', 'solar'}';
"""
TIMES = [f"2027-03-{day} {hour:02}:00" for day in (13, 14, 15) for hour in range(24)]


def table(header, cells, times=TIMES):
    """`cells` is the rest of each row, or a function of the row's number."""
    rows = (f"{time},{cells(row) if callable(cells) else cells}" for row, time in enumerate(times))
    return "\n".join([header, *rows, ""])


LOADS = table("time,area 1,area 2", lambda row: f"{80 + row / 4},90")
GENERATION = table("time,Coal 1,Gas 1,Condenser,Ridge Wind,Roofs", lambda row: f"{110 + row / 4},0,0,50,10")


def changed(text, *changes):
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    return text


def write_valley(folder, case=CASE, points=None, study=None, **tables):
    """Each of `tables` is written to a file and named under `operating_points`."""
    (folder / "valley.m").write_text(case)
    for key, text in tables.items():
        (folder / f"{key}.csv").write_text(text)
    points = {key: f"{key}.csv" for key in tables} | (points or {})
    keys = {"case": "valley.m", **({"operating_points": points} if points else {}), **(study or {})}
    (path := folder / "study.yaml").write_text(yaml.safe_dump(keys))
    return path


def valley(folder, *arguments, **keys):
    return load_study(write_valley(folder, *arguments, **keys))
