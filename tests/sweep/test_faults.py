"""Each fault is followed by the same command, and must end as an undisturbed sweep does."""

import os
import signal
import subprocess

import psutil
import pytest

from tests.launching import Launcher, finish, free_port, mlflow_server, still_alive, wait_for
from tests.sweep.cluster import two_nodes

GRID = "-m", "clusters=1,4,20", "policies=100", "arms=40", "budgets=[100,1000]", "repeats=120"
SWEEP = *GRID, "seeds=12", "ray.shard_size=1", "output_dir=out"


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """Two sweeps started at once on a new store, which must both come through."""
    launcher = Launcher(tmp_path_factory.mktemp("undisturbed"))
    for process in [launcher.start(*SWEEP), launcher.start(*SWEEP, "output_dir=twin")]:
        finish(process)
    return launcher


def assert_whole(launcher, undisturbed, uri=None):
    assert launcher.summary().equals(undisturbed.summary())
    runs = launcher.runs(uri)
    assert sorted(run.data.params["clusters"] for run in runs) == ["1", "20", "4"]
    assert {run.info.status for run in runs} == {"FINISHED"}


def midway(launcher, *words, shards=4, **options):
    process = launcher.start(*SWEEP, *words, **options)
    wait_for(lambda: len(launcher.shards()) >= shards or process.poll() is not None)
    assert process.poll() is None, process.communicate()
    return process, psutil.Process(process.pid).children(recursive=True)


@pytest.mark.slow
def test_two_sweeps_at_once_on_a_new_store(undisturbed):
    assert undisturbed.summary().equals(undisturbed.summary("twin"))
    assert [run.info.status for run in undisturbed.runs()] == ["FINISHED"] * 6


def test_a_killed_worker_and_a_second_driver_in_the_same_folder(launcher, undisturbed):
    process, family = midway(launcher)
    workers = wait_for(
        lambda: [p for p in still_alive(family) if "ray::_run" in " ".join(p.cmdline())]
    )
    workers[0].kill()
    process.send_signal(signal.SIGSTOP)  # so that it is surely still there for the second driver
    assert "Another sweep is running" in launcher.run(*SWEEP, code=2).stderr
    process.send_signal(signal.SIGCONT)
    finish(process)
    assert_whole(launcher, undisturbed)


def test_a_killed_driver_then_a_truncated_shard(launcher, undisturbed):
    process, family = midway(launcher, shards=10)
    # Ray's two idle agents take a minute to notice a dead node; all else must end by itself.
    agents = [member for member in still_alive(family) if member.name().endswith("Agent")]
    process.kill()
    wait_for(lambda: set(still_alive(family)) <= set(agents))
    for agent in still_alive(agents):
        agent.kill()
    finish(process, -signal.SIGKILL)
    kept = launcher.shards()
    truncated, _ = kept.popitem()
    truncated.write_bytes(truncated.read_bytes()[:200])
    assert "is damaged" in launcher.run(*SWEEP).stdout
    assert kept.items() <= launcher.shards().items()
    assert len(launcher.shards()) == len(undisturbed.shards())
    assert_whole(launcher, undisturbed)

    # As if the driver had been killed while it logged a run.
    launcher.client().update_run(launcher.runs()[0].info.run_id, "RUNNING")
    assert "Computed 0 shards" in launcher.run(*SWEEP).stdout
    assert_whole(launcher, undisturbed)
    for run in launcher.runs():
        assert len(launcher.client().get_metric_history(run.info.run_id, "regret")) == 2


def test_ctrl_c_then_more_seeds(launcher, undisturbed):
    launcher.run(*SWEEP, "seeds=2")
    before = launcher.shards()
    process, family = midway(launcher, shards=len(before) + 20)
    os.killpg(process.pid, signal.SIGINT)
    assert "output_dir=out" in finish(process, 130, timeout=30).stderr
    wait_for(lambda: not still_alive(family), seconds=5)
    assert "RUNNING" not in {run.info.status for run in launcher.runs()}
    launcher.run(*SWEEP)
    assert before.items() <= launcher.shards().items()
    assert_whole(launcher, undisturbed)


def test_a_dead_head(launcher, undisturbed):
    process, family = midway(launcher, env={"RAY_gcs_rpc_server_reconnect_timeout_s": "12"})
    (head,) = [member for member in still_alive(family) if member.name() == "gcs_server"]
    # The workers stand still, or they would finish the sweep without a head.
    for member in still_alive(family):
        if member.name().startswith("ray::") and not member.name().endswith("Agent"):
            member.suspend()
    head.kill()
    try:
        done = finish(process, 2, timeout=60)
    finally:
        for member in still_alive(family):
            member.kill()
    assert "Lost Ray at 127.0.0.1:" in done.stderr
    assert "To resume" in done.stderr
    assert "Resuming" in launcher.run(*SWEEP).stdout
    assert_whole(launcher, undisturbed)


def test_tasks_killed_for_memory_fail_their_cell(launcher):
    # With this threshold, any machine counts as out of memory.
    env = {"RAY_memory_usage_threshold": "0.0001", "RAY_memory_monitor_refresh_ms": "50"}
    words = "seeds=2", "repeats=20000", "ray.cpus=1", "output_dir=out"
    done = finish(launcher.start(*words, env=env), 1, timeout=90)
    assert "ran out of memory" in done.stderr
    assert "Lower policies" in done.stderr
    (run,) = launcher.runs()
    assert run.info.status == "FAILED"


def test_one_cell_raising(launcher):
    (launcher.folder / "p.csv").write_text("policy,a,b\nx,0.2,0.8\ny,1,0\n")
    (launcher.folder / "fine.csv").write_text("arm,mean,std\na,1,1\nb,2,1\n")
    (launcher.folder / "huge.csv").write_text("arm,mean,std\na,1e308,1\nb,2,1\n")
    files = "problem=files", "problem.policies=p.csv", "clusters=1", "output_dir=out"
    done = launcher.run("-m", *files, "problem.rewards=huge.csv,fine.csv", code=1)
    runs = {run.data.params["problem.rewards"]: run for run in launcher.runs()}
    assert (runs["fine.csv"].info.status, runs["huge.csv"].info.status) == ("FINISHED", "FAILED")
    assert "overflowed" in runs["huge.csv"].data.tags["failure_reason"]
    assert "overflowed" in done.stderr
    survivor = launcher.summary().drop("cell")
    launcher.run(*files, "problem.rewards=fine.csv", "output_dir=alone")
    assert launcher.summary("alone").drop("cell").equals(survivor)


def test_a_full_disk(launcher, undisturbed):
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    try:
        subprocess.run([*private, f"mount -t tmpfs none {launcher.folder}"], check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("cannot mount a small file system here")
    # The small disk goes with its namespace, so what was saved on it is copied out.
    script = (
        'mkdir out; mount -t tmpfs -o size=120k none out; "$@"; code=$?; cp -r out kept; exit $code'
    )
    done = launcher.run(*SWEEP, code=2, prefix=[*private, script, "sh"])
    assert "No space left on device" in done.stderr
    (launcher.folder / "kept").replace(launcher.folder / "out")
    resumed = launcher.run(*SWEEP).stdout
    assert "Resuming" in resumed
    assert "damaged" not in resumed
    assert_whole(launcher, undisturbed)


def test_a_cluster_that_loses_a_node_and_a_server_that_goes_down(launcher, undisturbed):
    import ray

    port, server = free_port(), launcher.folder / "server"
    uri = f"http://127.0.0.1:{port}"
    # Side by side, one node might do all the work before the other's worker has started.
    with two_nodes(launcher.folder, in_turn=True) as cluster:
        words = f"ray.address={cluster.address}", f"tracking.uri={uri}"
        if hasattr(ray.exceptions, "AuthenticationError"):  # the oldest Rays have no tokens
            wrong = cluster.env | {"RAY_AUTH_TOKEN": "wrong"}
            assert "token" in launcher.run(*SWEEP, *words, code=2, env=wrong).stderr
        with mlflow_server(server, port):
            inherited = cluster.env | {"RAY_ADDRESS": cluster.address}
            process, _ = midway(launcher, words[1], env=inherited, shards=16)
            cluster.remove_node()
            process.send_signal(signal.SIGSTOP)  # so that the server surely goes before the end
        process.send_signal(signal.SIGCONT)
        done = finish(process, 3)
    assert "on 2 nodes" in done.stdout
    assert "safe on disk" in done.stderr
    assert launcher.summary().equals(undisturbed.summary())

    down_at_start = launcher.run(*SWEEP, words[1], code=3)
    assert "Computed 0 shards" in down_at_start.stdout
    with mlflow_server(server, port):
        launcher.run(*SWEEP, words[1])
        assert_whole(launcher, undisturbed, uri)
        artifacts = launcher.client(uri).list_artifacts(launcher.runs(uri)[0].info.run_id)
        assert {"report.html", "runs.parquet"} <= {artifact.path for artifact in artifacts}
