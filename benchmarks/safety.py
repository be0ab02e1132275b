"""The closed-loop figures of docs/safety.md: fresh outages through `gridshed-agent decide` at every bus.

python benchmarks/safety.py [--samples 40] [--pairs 2000] [--hours 24] [--seed 2027]
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gridshed_agent.core.decision import Reason
from gridshed_agent.core.signals import Floats
from gridshed_trainer.data.meters import Meters, Site
from gridshed_trainer.data.noise import instruments
from gridshed_trainer.data.plan import plan_scenarios
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.evaluation.closed_loop import score_outages
from gridshed_trainer.evaluation.fleet import Fleet
from gridshed_trainer.evaluation.quiet import buses_by_shed, quiet_hours
from gridshed_trainer.evaluation.summary import describe_closed_loop
from gridshed_trainer.evaluation.trials import AGENTS, Trial, TrialTask, draw_samples, judge
from gridshed_trainer.models import model_path, read_models
from gridshed_trainer.parallel import Workers, available_cores
from gridshed_trainer.study.settings import Evaluation, Noise
from gridshed_trainer.study.study import Study, load_study

ROOT = Path(__file__).parents[1]
REFERENCE_NOISE = Noise(gain=0, load_drift=0, frequency_drift_hz=0)


def decide(study: Study, folder: Path, pre: Floats, post: Floats, site: Site) -> Floats:
    """[reserve, shed or alarm, sample], from one real agent process."""
    rng = stream(study.settings.evaluation.seed, "decide", site.number)
    before = pre[:, site.span]
    measured = instruments(site.signals, study.noise).snapshots(before, post[:, site.span] - before, rng)
    lines = (
        json.dumps(
            {"pre": dict(zip(site.signals, a, strict=True)), "post": dict(zip(site.signals, b, strict=True))}
        )
        for a, b in zip(measured[0].tolist(), measured[1].tolist(), strict=True)
    )
    command = [
        sys.executable,
        "-m",
        "gridshed_agent",
        "decide",
        "--model",
        str(model_path(folder, site.number)),
    ]
    done = subprocess.run(command, input="\n".join(lines), capture_output=True, text=True, check=True)
    answers = map(json.loads, done.stdout.splitlines())
    return np.array([(a["reserve_mw"], a["shed_mw"], Reason(a["reason"]).is_doubt) for a in answers]).T


def through_agents(
    study: Study, folder: Path, buses: Collection[int], tasks: Sequence[TrialTask]
) -> list[Trial]:
    meters = Meters(study.case)
    sites = [site for site in meters.sites if site.number in buses]
    samples = [sample for task in tasks for sample in draw_samples(study, task)]
    pre = np.array([meters.read(sample.pre) for sample in samples])
    post = np.array([meters.read(sample.post) for sample in samples])
    reserve, shed, alarm = answers = np.zeros((3, len(samples), len(study.case.buses)))
    with ThreadPoolExecutor(available_cores()) as pool:
        for site, found in zip(
            sites, pool.map(partial(decide, study, folder, pre, post), sites), strict=True
        ):
            answers[:, :, site.index] = found
    return [
        judge(study, sample, {AGENTS: (reserve[i], shed[i])}, int(alarm[i].sum()))
        for i, sample in enumerate(samples)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", type=Path, default=ROOT / "configs/studies/ieee118.yaml")
    parser.add_argument("--models", type=Path, default=ROOT / "models/ieee118")
    parser.add_argument("--samples", type=int, default=40, help="for each outage")
    parser.add_argument("--pairs", type=int, default=2000, help="double outages never trained on")
    parser.add_argument("--hours", type=float, default=24, help="without an event, at ten buses")
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--json", type=Path, help="also write every figure here")
    arguments = parser.parse_args()

    study = load_study(arguments.study)
    evaluation = Evaluation(arguments.samples, arguments.pairs, arguments.hours, 10, arguments.seed)
    study = replace(study, settings=replace(study.settings, evaluation=evaluation))
    reference = replace(study, settings=replace(study.settings, noise=REFERENCE_NOISE))
    models = read_models(arguments.models)
    loop = score_outages(
        reference, plan_scenarios(study), models, partial(through_agents, reference, arguments.models, models)
    )
    print(*describe_closed_loop(loop), sep="\n", flush=True)

    quiet = quiet_hours(Fleet(study, models, arguments.models), buses_by_shed(list(models), loop), Workers())
    print(f"\nwithout an event: {quiet}")
    if arguments.json:
        arguments.json.write_text(json.dumps({"closed_loop": loop, "quiet": quiet}))


if __name__ == "__main__":
    main()
