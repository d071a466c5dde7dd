"""`lowdim serve` beside `chroma run`, on loopback. The clients share the cores with the servers."""

import asyncio
import itertools
import json
import os
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import datasets
from benchmarks.harness import LOWDIM, duration, faster, judged, print_row, timed
from lowdim._core.threads import spans

ROWS = 20_000
BATCH = 2000
GROUPS = 50
CONNECTIONS = 16
LOAD_SECONDS = float(os.environ.get("LOAD_SECONDS", 300))


@contextmanager
def served(start: Sequence[Any]) -> Iterator[tuple[Any, int, int]]:
    """Start a server, and yield an empty collection, its port and its process's id.

    `start` is the server's command, up to the name of its folder.
    """
    import chromadb

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        command = [*start, folder, "--host", "127.0.0.1", "--port", str(port)]
        environment = os.environ | {"ANONYMIZED_TELEMETRY": "False", "LOWDIM_TOKEN": ""}
        quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, env=environment, **quiet) as server:
            try:
                for _ in range(300):
                    with socket.socket() as probe:
                        if not probe.connect_ex(("127.0.0.1", port)):
                            break
                    time.sleep(0.1)
                settings = chromadb.Settings(anonymized_telemetry=False)
                client = chromadb.HttpClient("127.0.0.1", port, settings=settings)
                yield client.create_collection("rows", embedding_function=None), port, server.pid
            finally:
                server.kill()


def _own_megabytes(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("RssAnon")) / 1000


async def _load(port: int, path: str, Q: Any) -> tuple[list[float], int]:
    """Return each query's time, and how many queries failed."""
    bodies = [json.dumps({"query_embeddings": [query.tolist()]}).encode() for query in Q]
    head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n".encode()
    times = []
    statuses = []
    end = time.monotonic() + LOAD_SECONDS

    async def ask() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for body in itertools.cycle(bodies):
            start = time.monotonic()
            if start > end:
                break
            writer.write(head + b"Content-Length: %d\r\n\r\n" % len(body) + body)
            reply = (await reader.readuntil(b"\r\n\r\n")).lower()
            await reader.readexactly(int(reply.partition(b"content-length:")[2].split()[0]))
            times.append(time.monotonic() - start)
            statuses.append(reply.split()[1])
        writer.close()

    await asyncio.gather(*(ask() for _ in range(CONNECTIONS)))
    return times, len(statuses) - statuses.count(b"200")


def _measured(start: Sequence[Any]) -> dict[str, Any]:
    X = np.array(datasets.gloss_embeddings()[: ROWS + 300])
    texts = datasets.all_glosses()
    ids = list(map(str, range(ROWS)))
    fields = [{"group": n % GROUPS} for n in range(ROWS)]
    Q = X[ROWS:]
    found = {}
    is_over = threading.Event()

    def add(span: slice) -> None:
        rows.add(ids[span], X[span], fields[span], texts[span])

    def write() -> None:
        """Ten rows, ten times a second."""
        for span in itertools.cycle(spans(ROWS, 10)):
            if is_over.wait(0.1):
                return
            rows.upsert(ids[span], X[span], fields[span], texts[span])
            memory.append(_own_megabytes(pid))

    with served(start) as (rows, port, pid):
        found["adding"] = float(timed(lambda: list(map(add, spans(ROWS, BATCH))), 1).seconds)
        for label, where in (
            ("plain", lambda _: None),
            ("filtered", lambda q: {"group": q % GROUPS}),
        ):
            ask = timed(lambda w=where: [rows.query(Q[q], where=w(q)) for q in range(len(Q))], 3, 6)
            found[label] = float(ask.seconds) / len(Q)
        memory = list[float]()
        writer = threading.Thread(target=write)
        writer.start()
        path = (
            f"/api/v2/tenants/{rows.tenant}/databases/{rows.database}/collections/{rows.id}/query"
        )
        times, failures = asyncio.run(_load(port, path, Q))
        is_over.set()
        writer.join()
    found["rate"] = len(times) / LOAD_SECONDS
    found["load"] = (
        f"{found['rate']:,.0f} a second, p99 {duration(float(np.percentile(times, 99)))}, "
        f"{failures} errors, {memory[len(memory) // 5]:.0f} MB and then {memory[-1]:.0f}"
    )
    return found


def chroma() -> None:
    ours = _measured([LOWDIM, "serve"])
    theirs = _measured([LOWDIM.with_name("chroma"), "run", "--path"])
    for key, work, target in (
        ("adding", f"adding {ROWS:,} glosses with their text", 4),
        ("plain", "one query", 1.2),
        ("filtered", "one under a filter that allows 2%", 3),
    ):
        faster(work, ours[key], "Chroma", theirs[key], target)
    work = f"queries of {CONNECTIONS} connections beside a writer, for {LOAD_SECONDS:.0f} s"
    ratio = ours["rate"] / theirs["rate"]
    verdict = judged("2x", ratio >= 2)
    print_row(work, ours["load"], f"Chroma, {theirs['load']}", f"{ratio:.3g}x its speed", verdict)


CASES = (chroma,)
