"""Prints the tables of docs/performance.md."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path


def _sizes() -> Iterator[str]:
    """Yield the table of sizes. Its imports come last, since a child process is charged with its parent's memory."""
    from benchmarks import sizes

    yield from sizes.table()


def _emitted(folder: Path) -> Iterator[str]:
    """Yield the table of generated code, whose imports come last for the same reason."""
    from benchmarks import emitted

    yield from emitted.table(folder)


def _any_size(folder: Path) -> Iterator[str]:
    """Yield the tables of formulas and of code for any size, whose imports come last too."""
    from benchmarks import any_size_code, any_size_formulas

    yield from any_size_formulas.table()
    yield ""
    yield from any_size_code.table(folder)


def main() -> None:
    from benchmarks import ages, builds, described, large, live, rivals

    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("--limit", type=float, default=45, help="seconds that each solver may take")
    parser.add_argument(
        "--only",
        choices=["ages", "any", "builds", "described", "emitted", "large", "limits", "live", "rivals", "sizes"],
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        tables = {
            "builds": builds.table(Path(name)),
            "live": live.table(Path(name)),
            "emitted": _emitted(Path(name)),
            "large": large.table(Path(name)),
            "described": described.table(Path(name)),
            "ages": ages.table(Path(name)),
            "limits": large.limits(Path(name)),
            "rivals": rivals.table(options.limit),
            "sizes": _sizes(),
            "any": _any_size(Path(name)),
        }
        for key in [options.only] if options.only else tables:
            for line in tables[key]:
                print(line, flush=True)
            print()


if __name__ == "__main__":
    main()
