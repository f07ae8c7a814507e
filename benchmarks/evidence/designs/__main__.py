"""Run the studies behind docs/evidence/papers.md, and write their tables into that page."""

import sys
import zlib

import pmcheck
from benchmarks.evidence import pages
from benchmarks.evidence.designs.tables import TABLES
from pmcheck.parallel import connected


def runner(folder, n_datasets=None, **where):
    """A function that runs one cell, whose name gives its seed and its file."""

    def run(design, *arguments, **options):
        name = "-".join([design.__module__.rpartition(".")[2], design.__name__, *map(str, arguments)])
        print(name, file=sys.stderr, flush=True)
        options = design(*arguments) | {"n_datasets": 500} | options
        options["n_datasets"] = n_datasets or options["n_datasets"]
        return pmcheck.study(**options, save=folder / f"{name}.jsonl", random_seed=zlib.crc32(name.encode()), **where)

    return run


def main(arguments=None):
    parser = pages.parser_for("designs", __doc__, TABLES, "papers.md")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler")
    given = parser.parse_args(arguments)
    try:
        with connected(given.scheduler) as client:
            run = runner(given.saved, given.datasets, cores=given.cores, executor=client)
            pages.publish(parser, given, TABLES, run)
    except pmcheck.PmcheckError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
