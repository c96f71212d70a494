"""Check answers, gradients and certificates against an oracle, on seeded problems."""

import argparse
import re
import sys

from benchmarks.accuracy import cases, report
from benchmarks.accuracy.families import FAMILIES
from benchmarks.accuracy.sweep import examine, sweep

# One round of the families, in which each of their shapes has its turn.
FULL = sum(family.turns * family.items for family in FAMILIES.values())


def command(words: list[str]) -> bool:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    add = parser.add_argument
    add("--count", type=int, help="the problems to draw; by default one round of the families")
    add("--seed", type=int, default=0)
    add("--family", default="", help="a regular expression, to keep the families that match it")
    add("--quick", action="store_true", help="leave out the families of large problems")
    add("--jobs", type=int, default=1, help="processes; set OMP_NUM_THREADS=1 for several")
    add("--list", type=int, default=3, help="the batches to list for each family and finding")
    add("--case", nargs="+", help="replay these batches, such as fit:0:12, or one item, fit:0:12@3")
    given = parser.parse_args(words)
    if given.case:
        verdicts = [examine(name, may_raise=True) for name in given.case]
        for verdict in verdicts:
            report.details(verdict)
        return not any(verdict.breaks for verdict in verdicts)
    families = {
        name: family
        for name, family in FAMILIES.items()
        if re.search(given.family, name) and (family.is_quick or not given.quick)
    }
    if not families:
        parser.error(f"no family matches; they are {', '.join(FAMILIES)}")
    count = given.count or sum(family.turns * family.items for family in families.values())
    names, verdicts = list(cases.names(count, given.seed, families)), []
    for verdict in sweep(names, given.jobs):
        verdicts.append(verdict)
        if sys.stderr.isatty():
            print(f"{len(verdicts)} of {len(names)} batches", end="\r", file=sys.stderr)
    return report.report(verdicts, given.list, needs_routes=families == FAMILIES and count >= FULL)


if __name__ == "__main__":
    sys.exit(not command(sys.argv[1:]))
