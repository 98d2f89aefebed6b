import contextlib
import shutil
import socket
import tempfile
import time

import psutil
import pytest

from smcstudy import InputError, open_study
from smcstudy.execution.private_ray import confined
from tests.helpers import FAULTY, MODELS, ROOT, SMALL, assert_same_results, finish, launch


@pytest.fixture(scope="module")
def cluster():
    """Three nodes of one core, on loopback. The drivers inherit that from the environment."""
    with (
        tempfile.TemporaryDirectory(prefix="smc", dir="/tmp", ignore_cleanup_errors=True) as folder,
        pytest.MonkeyPatch.context() as patch,
        confined(),
    ):
        from ray.cluster_utils import Cluster

        patch.setenv("RAY_TMPDIR", folder)
        patch.setenv("PYTHONPATH", str(ROOT))
        nodes = Cluster(shutdown_at_exit=False)
        try:
            for _ in range(3):
                add_node(nodes)
            yield nodes
        finally:
            nodes.shutdown()


def add_node(cluster):
    return cluster.add_node(num_cpus=1, object_store_memory=100_000_000, include_dashboard=False)


def actors_on(node):
    raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
    with contextlib.suppress(psutil.Error):
        return [
            each
            for each in raylet.children()
            if "".join(each.cmdline()).startswith("ray::Worker.call")
        ]
    return []


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert process.poll() is None and time.monotonic() < deadline, finish(process)
        time.sleep(0.1)
    return found


def test_losing_an_actor_and_then_a_node_changes_no_number(cluster, study, tmp_path):
    model, gate = tmp_path / "elsewhere/mine.py", tmp_path / "gate"
    model.parent.mkdir()
    # Runs are slow for as long as the gate is there, so that the faults come mid-study.
    (model.parent / "pace.py").write_text(
        f"import os\ndef pause(): return 0.3 * os.path.exists({str(gate)!r})"
    )
    model.write_text(
        "import pace\n" + (MODELS / "faulty.py").read_text().replace("self.pause", "pace.pause()")
    )
    arguments = *FAULTY, f"model.path={model}", "study.replicates=400"
    expected = study(*arguments, into="local")
    gate.touch()
    process = launch(
        *arguments, f"cluster.address={cluster.address}", f"output={tmp_path}/out", cwd=tmp_path
    )

    def stored():
        with contextlib.suppress(InputError):
            return open_study(tmp_path / "out").status.any()

    try:
        wait_for(stored, process)
        shutil.rmtree(model.parent)
        first, second = cluster.worker_nodes
        wait_for(lambda: actors_on(first), process)[0].kill()
        wait_for(lambda: actors_on(second), process)
        cluster.remove_node(second, allow_graceful=False)
        late = add_node(cluster)
        wait_for(lambda: all(map(actors_on, (cluster.head_node, first, late))), process)
    finally:
        gate.unlink()
        finish(process)
    assert_same_results(open_study(tmp_path / "out"), expected)


def test_other_software_on_the_workers_is_named(cluster, tmp_path):
    script = (
        "import sys; from smcstudy.execution import actors; from smcstudy.app.cli import main; "
        "ours = actors.software(); actors.software = lambda: ours | {'numpy': '0.1'}; "
        "sys.exit(main())"
    )
    process = launch(
        *FAULTY,
        f"cluster.address={cluster.address}",
        f"output={tmp_path}/out",
        module=["-c", script],
    )
    assert "this machine has 0.1" in finish(process, 2)


def test_a_cluster_that_is_not_there_is_given_up_at_once(cli):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"cluster.address=127.0.0.1:{deaf.getsockname()[1]}"
        status, text = cli(*SMALL, "cluster.in_process=false", address)
    assert status == 2 and "No Ray cluster answers" in text
