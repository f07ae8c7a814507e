"""What the commands behind docs/evidence share: work that resumes, and tables that are written into their page.

A page keeps each table between `<!-- table NAME -->` and `<!-- end -->`. A table is a function that yields its rows,
the header first.
"""

import argparse
import contextlib
import json
import re
import warnings
from pathlib import Path

import pmcheck
from pmcheck import parallel
from pmcheck.display.files import write_whole

ROOT = Path(__file__).parents[2]
EVIDENCE = ROOT / "docs" / "evidence"
CHUNK = 5


def markdown(rows):
    header, *body = ([str(cell) for cell in row] for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *body])


def _place(page, name):
    found = list(re.finditer(rf"(?s)<!-- table {name} -->\n(.*?)<!-- end -->", page))
    if len(found) != 1:
        raise pmcheck.DataError(f"The page needs one place marked <!-- table {name} --> and <!-- end -->.")
    return found[0]


def replaced(page, name, table):
    start, end = _place(page, name).span(1)
    return f"{page[:start]}\n{table}\n{page[end:]}"


def read(path, name):
    """A page's table, as a dictionary of cells for each row."""
    lines = _place(path.read_text("utf-8"), name)[1].strip().splitlines()
    header, _, *body = ([cell.strip() for cell in line[1:-1].split("|")] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in body]


def records(name, job, count, options):
    """`job(k)` for each k below `count`. Results are kept in a file of that name, and are not computed again."""
    path = options.saved / f"{name}.jsonl"
    text = path.read_text() if path.exists() else ""
    if not text.endswith("\n"):  # a run that is killed can leave half a line
        text = text[: text.rfind("\n") + 1]
        write_whole(path, text)
    done = dict(json.loads(line) for line in text.splitlines())

    def numbered(k):
        return k, job(k)

    left = [k for k in range(count) if k not in done]
    for batch in ([left[:1]] if left else [], [left[k : k + CHUNK] for k in range(1, len(left), CHUNK)]):
        with contextlib.closing(parallel.run_chunks(numbered, batch, options.cores, None)) as finished:
            for _, results in finished:  # the first runs here, so that workers inherit what it compiles
                done.update(results)
                with path.open("a") as file:
                    file.writelines(json.dumps(result) + "\n" for result in results)
    return [done[k] for k in range(count)]


def parser_for(module, description, tables, page):
    """The options that every command takes."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.evidence.{module}", description=description)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"by default all of: {', '.join(tables)}")
    parser.add_argument("--datasets", type=int, help="for each cell, in place of the page's numbers")
    parser.add_argument("--saved", type=Path, default=ROOT / "output" / module, help="the folder to resume from")
    parser.add_argument("--page", type=Path, default=EVIDENCE / page, help="the page to write into")
    parser.add_argument("--print", action="store_true", help="print the tables, and leave the page as it is")
    parser.add_argument("--cores", type=int)
    return parser


def publish(parser, options, tables, argument):
    """Print each chosen table, which is called with `argument`, and write it into the page."""
    if unknown := set(options.tables) - set(tables):
        parser.error(f"there is no table {unknown.pop()}")
    try:
        options.saved.mkdir(parents=True, exist_ok=True)
        for name in options.tables or tables:
            if not options.print:
                _place(options.page.read_text("utf-8"), name)  # fail before the work, and not after it
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
                table = markdown(tables[name](argument))
            print(table, flush=True)
            if not options.print:
                write_whole(options.page, replaced(options.page.read_text("utf-8"), name, table))
    except (pmcheck.PmcheckError, OSError) as error:
        parser.exit(2, f"{error}\n")


def main(module, description, tables, page, arguments=None):
    """Run a command whose tables take its options."""
    parser = parser_for(module, description, tables, page)
    options = parser.parse_args(arguments)
    publish(parser, options, tables, options)
