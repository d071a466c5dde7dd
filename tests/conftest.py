import gc
import importlib
import json
import logging
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from lowdim._core import _kernels_baseline, native

os.environ.update(ANONYMIZED_TELEMETRY="False", HAYSTACK_TELEMETRY_ENABLED="False")
# A child process whose files are limited in size would leave cut bytecode for all later ones.
NO_BYTECODE = {"PYTHONDONTWRITEBYTECODE": "1"}
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_collection_finish():
    """Otherwise every full collection of garbage walks all the libraries that the tests import."""
    gc.freeze()


def pytest_runtest_setup(item):
    for mark in item.iter_markers("native_linux"):
        if sys.platform != "linux" or os.environ.get("LOWDIM_TESTS_ARE_EMULATED"):
            pytest.skip(f"It {mark.args[0]}, which takes Linux without emulation")
    if os.environ.get("LOWDIM_TESTS_ARE_EMULATED") == "qemu" and not os.environ.get("WHOLE"):
        slow = (Path(__file__).parent / "platforms" / "slow_under_qemu.txt").read_text().split("\n")
        if item.nodeid.partition("[")[0] in slow:
            pytest.skip("It is too slow under QEMU, and runs with WHOLE=1")


@pytest.fixture(autouse=True)
def seeded_global_generator():
    """`random_state=None` draws from it, in lowdim as in scikit-learn and SciPy."""
    np.random.seed(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=_kernels_baseline.supported_isas())
def kernels(request, monkeypatch):
    """Runs a test once on each instruction set that this CPU has."""
    variant = importlib.import_module(f"lowdim._core._kernels_{request.param}")
    for name, function in vars(variant).items():
        if not name.startswith("_") and variant is not native.kernels:
            monkeypatch.setattr(native.kernels, name, function)
    return variant


@pytest.fixture
def python():
    """Runs code in a new interpreter, and returns what it printed."""

    def run(code, **environment):
        done = subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | NO_BYTECODE | environment,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status in (0, 3), self.err
        return json.loads(self.out)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(here, monkeypatch):
    """Runs a command line in this process, which is far quicker than starting one."""
    from typer.testing import CliRunner

    from lowdim._cli.app import app

    def run(line, stdin=None):
        arguments = shlex.split(line)
        monkeypatch.setattr(sys, "argv", ["lowdim", *arguments])
        result = CliRunner().invoke(app, arguments, input=stdin, catch_exceptions=False)
        return Ran(result.exit_code, result.stdout, result.stderr)

    return run


@pytest.fixture
def shell(here, tmp_path_factory):
    """Runs a real shell command, with `lowdim` on its path."""
    if sys.platform == "win32":
        pytest.skip("It needs a POSIX shell")

    def run(line):
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
        environment = os.environ | NO_BYTECODE | {"PATH": path}
        if "ulimit -f" in line:  # The measurement of coverage would cut its own files short.
            environment.pop("COVERAGE_PROCESS_START", None)
            environment["GCOV_PREFIX"] = str(tmp_path_factory.mktemp("gcov"))
        done = subprocess.run(
            ["bash", "-c", line], env=environment, capture_output=True, timeout=600
        )
        return Ran(
            done.returncode, *(s.decode(errors="replace") for s in (done.stdout, done.stderr))
        )

    return run


@pytest.fixture
def small_chunks(monkeypatch):
    """Cuts even a tiny file into many pieces."""
    monkeypatch.setattr("lowdim._files.transport.decoding.CHUNK_BYTES", 97)
    monkeypatch.setattr("lowdim._files.interfaces.MOST_BATCH_ROWS", 7)


@pytest.fixture(scope="module")
def s3():
    """A server on loopback with the bucket "data". Clients are told of no other address."""
    server = pytest.importorskip("moto.server")
    s3fs = pytest.importorskip("s3fs")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto = server.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    settings = {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*moto.get_host_and_port()),
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        storage = s3fs.S3FileSystem()
        storage.makedirs("data", exist_ok=True)
        yield storage
    moto.stop()
