"""Survival, proportions and curves: error, time, coverage, and false discoveries."""

from ..common import add_rivals_option, parse, parser, report, seeds_of
from ..discoveries.studies import rejections
from . import curves, proportions, survival

RESPONSES = {"survival": survival, "proportions": proportions, "curves": curves}
# Another benchmark saves a table of nonlinear effects as "curves".
TITLES = {"curves": "curve_responses"}
PARTS = ("accuracy", "level")


def main() -> None:
    """Print the tables that were asked for."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=RESPONSES, default=RESPONSES)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments.add_argument("--samples", type=int, default=400, help="repetitions")
    add_rivals_option(arguments)
    options = parse(arguments)
    for name in options.only:
        response, title = RESPONSES[name], TITLES.get(name, name)
        if "accuracy" in options.parts and len(table := response.accuracy(options)):
            report(title, table, options, digits=4)
        if "level" in options.parts and not options.rivals:
            table = rejections(response.DESIGNS, seeds_of(options), options.jobs)
            report(f"{title}_level", table, options)


if __name__ == "__main__":
    main()
