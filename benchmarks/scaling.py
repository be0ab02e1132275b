"""Time and memory of each stage of a local build, on grids of several sizes. Linux only.

python benchmarks/scaling.py --grids 118 500 2000 10000 --share 0.05
python benchmarks/scaling.py --grids 2000 --rebuild rating:556 status:1721 --keep DIR

Every grid gets the settings of configs/studies/texas.yaml, with that share of its points and trials.
`--rebuild` then builds once more for each change: a branch's rating falls by a tenth, or it is taken out.
"""

import argparse
import math
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import yaml

from gridshed_trainer.grid.readers import case_path
from gridshed_trainer.pipeline import STAGES

TEXAS = Path(__file__).parents[1] / "configs/studies/texas.yaml"
CASES = {
    118: "pglib:case118_ieee",
    500: "matpower:case_ACTIVSg500",
    2000: "matpower:case_ACTIVSg2000",
    10000: "matpower:case_ACTIVSg10k",
}
_RATE_A, _STATUS = 5, 10  # columns of a MATPOWER branch


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    memory_gb: float  # the peak of all processes together


def keys_for(buses: int, share: float) -> dict[str, Any]:
    keys = yaml.safe_load(TEXAS.read_text()) | {"case": CASES[buses]}
    keys["samples"] = math.ceil(share * keys["samples"])
    keys["evaluation"] = {
        k: n if k == "seed" else math.ceil(share * n) for k, n in keys["evaluation"].items()
    }
    if share < 1:  # a few cold Ipopt solves would outweigh so small a sample
        keys["audit_share"] = 0
    if buses == 118:  # it is local only on request, and its own limits are 0.94 and 1.06 pu
        keys["operating_points"]["local"] = True
        del keys["dispatch"]
    return dict(keys)


def run_stage(stage: str, study: Path, out: Path, options: list[str]) -> Cost:
    def cpu_s() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    started_s, before_s, peak = time.perf_counter(), cpu_s(), 0
    command = [sys.executable, "-m", "gridshed_trainer", stage, str(study), "--out", str(out), *options]
    with (log := study.with_suffix(f".{stage}.log")).open("w") as said:
        process = psutil.Popen(command, stdout=said, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children(True))))
            time.sleep(0.5)
    if process.returncode and "NOT CLEARED" not in log.read_text():
        raise SystemExit(f"{stage} exited with status {process.returncode}:\n{log.read_text()[-2000:]}")
    return Cost(time.perf_counter() - started_s, cpu_s() - before_s, peak / 1e9)


def build(title: str, keys: dict[str, Any], out: Path, options: list[str]) -> float:
    """Prints a row, and returns the seconds on the clock."""
    study = out.parent / title / TEXAS.name
    study.parent.mkdir()
    study.write_text(yaml.safe_dump(keys))
    costs = [run_stage(stage, study, out, options) for stage in STAGES]
    for report in out.glob("report.*"):
        (study.parent / report.name).write_bytes(report.read_bytes())
    disk_gb = sum(path.stat().st_size for path in out.rglob("*")) / 1e9
    largest_kb = max(path.stat().st_size for path in out.glob("*.onnx")) / 1e3
    cells = " | ".join(f"{cost.wall_s:.0f} s, {cost.cpu_s:.0f} s, {cost.memory_gb:.1f} GB" for cost in costs)
    print(f"| {title} | {cells} | {disk_gb:.2f} GB | {largest_kb:.0f} kB |", flush=True)
    return sum(cost.wall_s for cost in costs)


def changed_case(case: str, change: str, folder: Path) -> str:
    kind, row = change.split(":")
    source = case_path(case)
    lines = source.read_text().splitlines()
    at = lines.index("mpc.branch = [") + int(row)
    fields = lines[at].split()
    if kind == "rating":
        fields[_RATE_A] = f"{0.9 * float(fields[_RATE_A]):g}"
    else:
        fields[_STATUS] = "0"
    lines[at] = "\t".join(fields)
    (path := folder / f"{kind}_{row}.m").write_text("\n".join(lines))
    return str(path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--grids", type=int, nargs="+", choices=CASES, default=[118, 500, 2000])
    parser.add_argument("--share", type=float, default=1.0)
    parser.add_argument("--rebuild", nargs="+", default=[], metavar="rating:ROW|status:ROW")
    parser.add_argument("--workers", default="2")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="a new folder for the models, logs and reports"
    )
    arguments = parser.parse_args()
    print("Each stage has its time on the clock, its CPU time and its peak memory.\n")
    print(f"| buses | {' | '.join(STAGES)} | disk | largest model |\n{'|---' * 6}|")
    with tempfile.TemporaryDirectory() as temporary:
        folder, options = (arguments.keep or Path(temporary)).absolute(), ["--workers", arguments.workers]
        folder.mkdir(exist_ok=True)
        for buses in arguments.grids:
            keys, out = keys_for(buses, arguments.share), folder / f"out_{buses}"
            full_s = build(str(buses), keys, out, options)
            for change in arguments.rebuild:
                case = changed_case(keys["case"], change, folder)
                again_s = build(f"{buses}, {change}", keys | {"case": case}, out, options)
                print(f"| that rebuild ÷ the full build: {again_s / full_s:.2f} |", flush=True)


if __name__ == "__main__":
    main()
