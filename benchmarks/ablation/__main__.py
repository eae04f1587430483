"""Switch off each rule in turn, and show the error and the time without it."""

from threadpoolctl import threadpool_limits

from benchmarks import common

from . import default, imputer

PARTS = {"default": default.main, "imputer": imputer.main}


def main() -> None:
    """Run one part, or all."""
    parser = common.parser(__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="by default, all")
    options = parser.parse_args()
    with threadpool_limits(1):
        for name in [options.part] if options.part else PARTS:
            PARTS[name](options)


if __name__ == "__main__":
    main()
