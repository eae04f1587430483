"""Survival, proportions and curves: error, time, coverage, and false discoveries."""

import pandas as pd

from ..common import add_rivals_option, parse, parser, report, seeds_of
from ..discoveries.studies import rejections
from . import curves, proportions, survival

RESPONSES = {"survival": survival, "proportions": proportions, "curves": curves}
PARTS = ("accuracy", "level")


def main() -> None:
    """Print the tables that were asked for."""
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments.add_argument("--samples", type=int, default=400, help="repetitions")
    add_rivals_option(arguments)
    options, levels = parse(arguments, only=RESPONSES), {}
    for name in options.only or RESPONSES:
        response = RESPONSES[name]
        if "accuracy" in options.parts and len(table := response.accuracy(options)):
            report(name, table, options, digits=4)
        if "level" in options.parts and not options.rivals:
            levels[name] = rejections(response.DESIGNS, seeds_of(options), options.jobs)
    if levels:
        table = pd.concat(levels, names=["response"]).reset_index("response")
        report("responses_level", table, options)


if __name__ == "__main__":
    main()
