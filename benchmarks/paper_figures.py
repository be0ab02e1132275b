"""The figures that the paper reports, from the report.json of a build.

python benchmarks/paper_figures.py out/paper118 out/paper2000
"""

import argparse
import json
from pathlib import Path

import numpy as np


def show(report: dict) -> None:
    buses = report["accuracy"]["buses"]
    mae, size = np.array([(bus["alpha"]["mae"], bus["alpha"]["mean_abs_true"]) for bus in buses]).T
    by_bus = dict(zip((bus["bus"] for bus in buses), 100 * mae / size, strict=True))
    sheds = [bus["shed_mw"] for bus in buses if bus["has_load"]]
    medians = [shed["error_percentiles"]["50"] for shed in sheds]
    print(f"{report['study']}: {len(buses)} buses, {report['accuracy']['test_samples']} test samples")
    print(f"  α error {report['alpha_error_pct']:.2f}%: {mae.mean():.2f} of {size.mean():.2f} $/MWh")
    print(f"  at the median bus {np.median(list(by_bus.values())):.3f}%")
    print("  by bus, in %: " + ", ".join(f"{bus}: {error:.2f}" for bus, error in by_bus.items()))
    print(f"  mean shed {np.mean([shed['mean_true'] for shed in sheds]):.2f} MW")
    largest = max(shed["largest_error"] for shed in sheds)
    print(f"  shed error: mean {report['shed_mae_mw']:.3f} MW, largest {largest:.2f} MW")
    quartiles = np.percentile(medians, (25, 75)).round(3)
    print(f"  per-bus medians: mean {np.mean(medians):.3f} MW, quartiles {quartiles}")
    print(f"  training a bus: {np.mean([bus['seconds'] for bus in report['training']]):.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    for folder in parser.parse_args().folders:
        show(json.loads((folder / "report.json").read_text()))
