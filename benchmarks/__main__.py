"""Prints the tables of docs/performance.md."""

import argparse
import tempfile
from pathlib import Path


def main() -> None:
    from benchmarks import ages, builds, described, emitted, large, live, rivals, sizes

    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("--limit", type=float, default=45, help="seconds that each solver may take")
    parser.add_argument(
        "--only", choices=["ages", "builds", "described", "emitted", "large", "limits", "live", "rivals", "sizes"]
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        tables = {
            "sizes": sizes.table(),
            "builds": builds.table(Path(name)),
            "live": live.table(Path(name)),
            "emitted": emitted.table(Path(name)),
            "large": large.table(Path(name)),
            "described": described.table(Path(name)),
            "ages": ages.table(Path(name)),
            "limits": large.limits(Path(name)),
            "rivals": rivals.table(options.limit),
        }
        for key in [options.only] if options.only else tables:
            for line in tables[key]:
                print(line, flush=True)
            print()


if __name__ == "__main__":
    main()
