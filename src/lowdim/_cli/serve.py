"""The `lowdim serve` command, which serves a folder of collections over HTTP."""

import os
from pathlib import Path
from typing import Annotated

import typer

from lowdim._cli.console import note
from lowdim._cli.options import count


def serve(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A folder of collections.")],
    host: Annotated[
        str,
        typer.Option(
            "--host",
            metavar="ADDRESS",
            help="The address to listen on. Any but loopback needs LOWDIM_TOKEN.",
        ),
    ] = "127.0.0.1",
    port: Annotated[
        int, count("--port", help="The port to listen on; 0 takes any free port.", least=0)
    ] = 8000,
    read_only: Annotated[bool, typer.Option("--read-only", help="Refuse every change.")] = False,
    allow_reset: Annotated[
        bool, typer.Option("--allow-reset", help="Let a client delete all the collections at once.")
    ] = False,
) -> None:
    """Serve collections to Chroma's clients, over its HTTP API.

    If LOWDIM_TOKEN is set, each request must bring it, as a bearer token or as X-Chroma-Token.
    """
    import logging
    import signal
    from contextlib import suppress

    from lowdim._core.logs import log
    from lowdim._store import app

    token = os.environ.get("LOWDIM_TOKEN", "").strip() or None
    app.require_token(host, token)
    log.addHandler(logging.StreamHandler())
    # Uvicorn raises its signal again once it has finished, and that must not cut a merge short.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with app.listening_socket(host, port) as listener, suppress(KeyboardInterrupt):
        server = app.Server(Path(folder), token, is_read_only=read_only, allows_reset=allow_reset)
        address = f"[{host}]" if ":" in host else host
        note(f"Serving {folder} at http://{address}:{listener.getsockname()[1]}")
        app.run(server, listener)
