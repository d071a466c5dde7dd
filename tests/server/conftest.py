import os
import subprocess
import sys
from contextlib import contextmanager

import pytest


@contextmanager
def served(folder, *flags, token=""):
    """A real server on loopback, and its port."""
    command = [sys.executable, "-m", "lowdim", "serve", str(folder), "--port", "0", *flags]
    environment = os.environ | {"LOWDIM_TOKEN": token}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as server:
        try:
            yield server, int(server.stderr.readline().rpartition(":")[2])
        finally:
            server.kill()


@pytest.fixture(scope="session")
def serve():
    pytest.importorskip("uvicorn")
    return served
