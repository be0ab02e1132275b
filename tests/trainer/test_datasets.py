"""`generate`: the same data however the work is split or interrupted, and never a stale chunk."""

import json
import signal
import subprocess
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest

from gridshed_agent.errors import InputError, JobError
from gridshed_trainer.data.events import Simulator
from gridshed_trainer.data.fingerprint import fingerprint
from gridshed_trainer.data.generate import generate
from gridshed_trainer.data.layout import Layout, SolveResult
from gridshed_trainer.data.samples import catalogue, site_samples
from gridshed_trainer.data.sampling import stream
from gridshed_trainer.data.store import open_dataset
from gridshed_trainer.data.summary import summarise
from gridshed_trainer.grid.readers import case_path
from gridshed_trainer.parallel import Workers
from tests.support.cluster import cluster
from tests.support.studies import TRAINER, run_trainer, small_study
from tests.support.waiting import free_port, wait_for

KEYS = {"samples": 1000, "audit_share": 0.01}


def chunks(out):
    return {path.name: path.read_bytes() for path in out.glob("dataset/*/chunk_*")}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return small_study(tmp_path_factory.mktemp("study"), **KEYS)


@pytest.fixture(scope="module")
def made(study, tmp_path_factory):
    """The folder of a dataset made in one process."""
    out = tmp_path_factory.mktemp("made")
    generate(study, out, Workers(1))
    return out


@contextmanager
def process(*command, **options):
    with subprocess.Popen([*map(str, command)], stderr=subprocess.DEVNULL, **options) as started:
        try:
            yield started
        finally:
            started.kill()


def test_a_stored_sample_is_the_simulated_one(study, made):
    dataset = open_dataset(study, made)
    scenario, meters = dataset.scenarios[0], dataset.layout.meters
    event = Simulator(study, scenario.contingency).event(scenario.kind, stream(0, "dataset", scenario, 617))
    site = next(site for site in meters.sites if site.number == 5)
    stored = site_samples(dataset, site)
    assert stored.pre[617] == pytest.approx(meters.read(event.pre)[site.span], rel=1e-6)
    assert (stored.pre + stored.step)[617] == pytest.approx(meters.read(event.post)[site.span], abs=1e-4)
    assert stored.alpha_shed[617] == pytest.approx(event.solution.alpha_shed[site.index], rel=1e-6)
    assert stored.shed_mw[617] == pytest.approx(event.solution.shed_mw[site.index], rel=1e-6)

    # NumPy and the manifest are all that another program needs.
    row = json.loads((dataset.folder / "manifest.json").read_text())["rows"].index("bus_5.shed_mw")
    assert np.load(dataset.folder / "chunk_000002.npy")[row, 117] == stored.shed_mw[617]


def test_the_split_is_seventy_to_thirty_in_every_outage(study, made):
    samples = catalogue(open_dataset(study, made), 0.3)
    assert (samples.train.astype(int) + samples.validation + samples.test == 1).all()
    assert [samples.test[samples.scenario == k].sum() for k in (0, 1)] == [300, 300]


def test_the_audit_finds_the_fast_solver_in_agreement(study, made):
    summary = summarise(open_dataset(study, made))
    assert summary["action"] == sum(summary["solves_by_method"].values()) == 1000
    assert summary["fallback_pct"] < 5
    assert summary["audit"]["samples"] > 3
    assert 0 < summary["audit"]["largest_shed_mw"] < 0.01


def test_a_failed_sample_is_counted_with_its_cause_and_has_no_label(tmp_path):
    entries = [{"branches": [1]}, {"branches": [2]}, {"branches": [20]}]
    study = small_study(
        tmp_path, contingencies=entries, samples=10, costs={"shed_share": 0.01}, no_action_share=0
    )
    dataset = generate(study, tmp_path, Workers(1))
    causes = {f["scenario"]: (f["cause"].split(":")[0], f["samples"]) for f in summarise(dataset)["failures"]}
    assert causes == {"branch 1": ("collapse", 10), "branch 2": ("infeasible", 10)}
    assert (
        dataset.read_row(Layout.OUTCOME).tolist() == [SolveResult.FAILED] * 20 + [SolveResult.NO_ACTION] * 10
    )
    samples = catalogue(dataset, 0.3)
    assert not (samples.train | samples.validation | samples.test)[:20].any()


def test_a_killed_worker_loses_nothing(study, made, tmp_path):
    with process(*TRAINER, "generate", study.path, "--out", tmp_path, "--workers", 2) as trainer:
        wait_for(lambda: chunks(tmp_path), "the first chunk", 300)
        workers = [c for c in psutil.Process(trainer.pid).children() if "spawn_main" in " ".join(c.cmdline())]
        workers[0].kill()
        assert trainer.wait(300) == 0
    assert chunks(tmp_path) == chunks(made)


def test_an_interrupted_run_resumes_and_mends_damage(study, made, tmp_path):
    with process(*TRAINER, "generate", study.path, "--out", tmp_path, "--workers", 1) as trainer:
        wait_for(lambda: "chunk_000001.json" in chunks(tmp_path), "two chunks", 300)
        trainer.send_signal(signal.SIGKILL)
    first, second = sorted(tmp_path.glob("dataset/*/chunk_*.npy"))[:2]
    second.write_bytes(second.read_bytes()[:-8])
    kept = first.stat().st_mtime_ns
    with pytest.raises(InputError, match="missing or damaged; run `generate`"):
        open_dataset(study, tmp_path)
    generate(study, tmp_path, Workers(1))
    assert chunks(tmp_path) == chunks(made)
    assert first.stat().st_mtime_ns == kept


def test_dask_workers_that_share_no_folder_give_the_same_data(study, made, tmp_path, running):
    homes = [tmp_path / "a", tmp_path / "b"]
    address, (_, worker) = running(cluster(*homes))

    # A relative --out means another place to each worker, so the chunks must come back over the wire.
    with process(
        *TRAINER, "generate", study.path, "--out", "out", "--scheduler", address, cwd=tmp_path
    ) as trainer:
        wait_for(lambda: chunks(tmp_path / "out"), "the first chunk", 300)
        worker.kill()
        assert trainer.wait(300) == 0
    assert chunks(tmp_path / "out") == chunks(made)
    assert not [path for home in homes for path in home.rglob("chunk_*")]


def test_an_interrupt_that_a_solver_swallows_still_ends_the_run():
    def swallowing(_context, _task):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return "a failed solve"

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(Workers(1).run(swallowing, None, [1]))
    finally:
        signal.signal(signal.SIGINT, earlier)


def test_an_absent_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("gridshed_trainer.parallel._CONNECT_TIMEOUT_S", 0.2)
    with pytest.raises(JobError, match=r"cannot reach the Dask scheduler at tcp://127\.0\.0\.1"):
        list(Workers(1, f"tcp://127.0.0.1:{free_port()}").run(max, 1, [2]))


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"samples": 999},
        {"formulation": "paper"},
        {"limits": {"margin": 0.01}},
        {"loads": {"scale": [0.9, 1.05]}},
        {"costs": {"shed_price": 36}},
        {"noise": {"load_drift": 0}},
        {"dispatch": {"line": 0.96}},
        {"contingencies": [{"branches": [2]}]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_changed_study_does_not_find_the_old_dataset(made, tmp_path, change):
    with pytest.raises(InputError, match="other settings"):
        open_dataset(small_study(tmp_path, **KEYS | change), made)


def test_an_edited_case_file_changes_the_fingerprint(study, tmp_path):
    text = case_path("pglib:case30_ieee").read_text()
    (tmp_path / "own.m").write_text(text)
    assert fingerprint(small_study(tmp_path, case="own.m", **KEYS)) == fingerprint(study)
    (tmp_path / "own.m").write_text(text.replace("94.2", "94.3"))
    assert fingerprint(small_study(tmp_path, case="own.m", **KEYS)) != fingerprint(study)


def test_settings_that_only_training_reads_keep_the_dataset(made, tmp_path):
    changed = small_study(tmp_path, **KEYS, name="other", training={"epochs": 3}, noise={"gain": 0.01})
    assert len(open_dataset(changed, made)) > 2000


def test_a_dataset_of_another_size_is_found_only_when_no_size_is_asked_for(made, tmp_path):
    study = small_study(tmp_path, **KEYS | {"samples": 5})
    assert open_dataset(study, made, any_size=True).samples_setting == 1000
    assert run_trainer("train", study.path, "--out", made, "--samples", 7).returncode == 2
