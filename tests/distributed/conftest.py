import os
from unittest import mock

import pytest
from dask.distributed import Client, LocalCluster


@pytest.fixture(scope="module")
def client():
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        mock.patch.dict(os.environ),  # Dask would leave later tests with OMP_NUM_THREADS=1.
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client
