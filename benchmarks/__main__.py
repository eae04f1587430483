"""Run every benchmark in turn. With ``--save``, that rewrites the manual's tables."""

import subprocess
import sys

from .common import parser

# The peers' errors come first, because others read them.
BENCHMARKS = (
    "peers.errors",
    "real_data",
    "known",
    "counts",
    "classes",
    "responses",
    "peers",
    "discoveries",
    "inference",
    "coverage",
    "exposure",
    "imputation",
    "gaps",
    "study",
    "separability",
    "speed",
    "growth",
    "memory",
)


def main() -> None:
    """Give each the same options and a process of its own; stop if one fails."""
    parser(__doc__).parse_args()
    for name in BENCHMARKS:
        command = [sys.executable, "-m", f"{__package__}.{name}", *sys.argv[1:]]
        subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
