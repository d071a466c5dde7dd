"""The command line. Each command parses, calls and prints, and imports nothing heavy until run."""


def main() -> None:
    from lowdim.cli.app import app

    app(prog_name="lowdim")
