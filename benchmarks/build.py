"""The time and memory of whole commands, on a study with the deployable formulation.

python benchmarks/build.py configs/studies/paper118.yaml [--only sample|scaling|build] [--samples N]

sample   CPU time of `generate` for each sample that it solves, on one core, beside one cold Ipopt solve
scaling  `generate` with a tenth of the samples and with all of them
build    `build` on all cores
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import yaml

from gridshed_trainer.data.events import SampleError, Simulator
from gridshed_trainer.data.generate import generate
from gridshed_trainer.data.samples import catalogue
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.parallel import Workers
from gridshed_trainer.study.study import load_study

_COLD_SOLVES_AN_OUTAGE = 3
_SAMPLES_AN_OUTAGE = 250


def run(command: str, study: Path, out: Path, samples: int) -> tuple[float, float]:
    """Seconds on the clock, and the peak of resident memory over all processes together, in MiB."""
    arguments = [command, str(study), "--out", str(out), "--samples", str(samples)]
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "gridshed_trainer", *arguments], stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children(recursive=True))))
        time.sleep(0.25)
    if process.returncode:
        raise SystemExit(f"{command} exited with status {process.returncode}")
    seconds = time.perf_counter() - started
    print(
        f"== {command} with {samples} samples an outage: {seconds:.0f} s, {peak / 2**20:.0f} MiB", flush=True
    )
    return seconds, peak / 2**20


def whole_sample(path: Path, out: Path) -> None:
    study = load_study(path)

    def generated(samples: int) -> tuple[float, list]:
        started = time.process_time()
        dataset = generate(replace(study, settings=replace(study.settings, samples=samples)), out, Workers(1))
        seconds = time.process_time() - started
        return seconds / catalogue(dataset, 0).acts.sum(), dataset.scenarios

    generated(1)  # loads the compiled kernels, and builds Ipopt's model
    each, scenarios = generated(_SAMPLES_AN_OUTAGE)
    cold = []
    for scenario in scenarios:
        simulator = Simulator(study, scenario.contingency)
        for sample in range(_COLD_SOLVES_AN_OUTAGE + 1):
            try:
                states = simulator.states(stream(1, scenario, sample))
            except SampleError:
                continue
            started = time.process_time()
            if simulator.solver.solve_ipopt(*states).status != "secure" and sample:
                cold.append(time.process_time() - started)
    ratio = np.mean(cold) / each
    print(
        f"== a whole sample: {1e3 * each:.2f} ms; cold Ipopt: {1e3 * np.mean(cold):.0f} ms, {ratio:.1f}× that"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", type=Path, help="it must name no other file")
    parser.add_argument("--only", choices=("sample", "scaling", "build"), action="append")
    parser.add_argument("--samples", type=int, help="for scaling and build; default: the study's")
    arguments = parser.parse_args()
    parts = arguments.only or ("sample", "scaling", "build")
    with tempfile.TemporaryDirectory() as folder:
        study, keys = Path(folder, arguments.study.name), yaml.safe_load(arguments.study.read_text())
        study.write_text(yaml.safe_dump(keys | {"formulation": "deployable"}))
        samples = arguments.samples or keys["samples"]
        if "sample" in parts:
            whole_sample(study, Path(folder, "sample"))
        if "scaling" in parts:
            few = run("generate", study, Path(folder, "few"), samples // 10)
            many = run("generate", study, Path(folder, "many"), samples)
            print(
                "== ten times the samples: {:.1f}× the time, {:.2f}× the memory".format(*np.divide(many, few))
            )
        if "build" in parts:
            run("build", study, Path(folder, "build"), samples)


if __name__ == "__main__":
    main()
