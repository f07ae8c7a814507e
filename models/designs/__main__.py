"""Run the studies behind docs/evidence/papers.md, and write their tables into that page."""

import argparse
import re
import sys
import zlib
from pathlib import Path

import pmcheck
from models.designs.tables import TABLES
from pmcheck.calibration.parallel import connected
from pmcheck.display.files import write_whole

ROOT = Path(__file__).parents[2]


def runner(folder, n_datasets=None, **where):
    """A function that runs one cell, whose name gives its seed and its file."""

    def run(design, *arguments, **options):
        name = "-".join([design.__module__.rpartition(".")[2], design.__name__, *map(str, arguments)])
        print(name, file=sys.stderr, flush=True)
        options = design(*arguments) | {"n_datasets": 500} | options
        options["n_datasets"] = n_datasets or options["n_datasets"]
        return pmcheck.study(**options, save=folder / f"{name}.jsonl", random_seed=zlib.crc32(name.encode()), **where)

    return run


def markdown(rows):
    header, *body = ([str(cell) for cell in row] for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *body])


def replaced(page, name, table):
    new, found = re.subn(rf"(?s)(<!-- table {name} -->\n).*?(<!-- end -->)", lambda m: f"{m[1]}\n{table}\n{m[2]}", page)
    if found != 1:
        raise pmcheck.DataError(f"The page needs one place marked <!-- table {name} --> and <!-- end -->.")
    return new


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m models.designs", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"by default all of: {', '.join(TABLES)}")
    parser.add_argument("--datasets", type=int, help="for each cell, in place of the page's numbers")
    parser.add_argument("--saved", type=Path, default=ROOT / "build" / "studies", help="the folder to resume from")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "evidence" / "papers.md")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler")
    given = parser.parse_args(arguments)
    if unknown := set(given.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()}")
    try:
        given.saved.mkdir(parents=True, exist_ok=True)
        with connected(given.scheduler) as client:
            run = runner(given.saved, given.datasets, cores=given.cores, executor=client)
            for name in given.tables or TABLES:
                replaced(given.page.read_text("utf-8"), name, "")  # fail before the work, and not after it
                table = markdown(TABLES[name](run))
                write_whole(given.page, replaced(given.page.read_text("utf-8"), name, table))
    except (pmcheck.PmcheckError, OSError) as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
