"""20 GB through two one-thread Dask workers of 1 GB each, at 4,096 -> 1,024."""

import dask
import dask.array as da
import numpy as np
from dask.distributed import Client, LocalCluster

import lowdim
from benchmarks.harness import faster, timed, within
from lowdim._core.threads import run_blocks
from lowdim._core.types import Array
from lowdim.distributed import project

D, K = 4096, 1024
CHUNK_ROWS, CHUNKS = 8192, 149  # Dask's default of 128 MiB a chunk


def make_chunk(block_id: tuple[int, ...]) -> Array:
    """An outer product, so that making the data does not outweigh projecting it."""
    generator = np.random.default_rng(block_id[0])
    return np.outer(generator.random(CHUNK_ROWS, np.float32), generator.random(D, np.float32))


def total(Y: da.Array) -> float:
    """Computes every chunk, and keeps none."""
    return float(Y.sum(split_every=CHUNKS).compute())


def twenty_gigabytes() -> None:
    f, meta = lowdim.Hadamard(D, K), np.empty((0, 0), np.float32)
    local = timed(lambda: run_blocks(lambda index: f(make_chunk((index,))).sum(), range(CHUNKS)), 3)
    X = da.map_blocks(make_chunk, chunks=((CHUNK_ROWS,) * CHUNKS, (D,)), meta=meta)
    matrix = da.random.default_rng(0).standard_normal((D, K), chunks=-1, dtype=np.float32)
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": "1GB",
        "dashboard_address": "127.0.0.1:0",
    }
    dask.config.set({"distributed.worker.profile.enabled": False})  # as docs/cluster.md advises
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster):
        total(project(f, X.blocks[:4]))  # The workers import their libraries.
        ours = timed(lambda: total(project(f, X)), 3, patience=30).seconds
        theirs = timed(lambda: total(X @ matrix), 1).seconds
    within(
        "20 GB, made lazily, 4,096 -> 1,024", ours, "lowdim's own two threads", local.seconds, 1.5
    )
    faster("", ours, "`dask.array` times a Gaussian matrix", theirs, 5)


CASES = (twenty_gigabytes,)
