"""Print the verdicts of a sweep."""

from collections import Counter, defaultdict

from benchmarks.accuracy import routes
from benchmarks.accuracy.families import FAMILIES
from benchmarks.accuracy.judge import PROOFS, Verdict
from benchmarks.timing import print_table

# The share of problems that single precision may flag where double precision converges.
MOST_FLAGGED = 1e-3
_COLUMNS = {
    "Problems": lambda v: v.count,
    "Silent breaks": lambda v: len({f.item for f in v.breaks if f.kind not in PROOFS}),
    "False proofs": lambda v: sum(f.kind == "false proof" for f in v.breaks),
    "Gaps too low": lambda v: sum(f.kind in PROOFS[1:] for f in v.breaks),
    "Flagged": lambda v: len(v.flagged),
    "In single only": lambda v: len(v.flagged_in_single),
    "Allowed for rounding": lambda v: len(v.excused),
    "Worse minimum": lambda v: len(v.worse),
    "Oracle unsure": lambda v: len(v.unsure),
    "Seconds": lambda v: v.seconds,
}
_LISTS = {
    "flagged": "Flagged",
    "flagged_in_single": "Flagged where double precision converges",
    "unsure": "The oracle has no verdict",
}


def report(verdicts: list[Verdict], listed: int, needs_routes: bool) -> bool:
    """Lists up to so many batches of each family and kind, and gives whether the sweep passed."""
    groups = {name: [v for v in verdicts if v.family == name] for name in FAMILIES}
    groups = {name: group for name, group in groups.items() if group} | {"All": verdicts}
    rows = (
        [name, *(round(sum(map(count, group))) for count in _COLUMNS.values())]
        for name, group in groups.items()
    )
    print_table("Accuracy", ["Family", *_COLUMNS], rows)
    taken, unknown = Counter(route for v in verdicts for route in v.routes), routes.unknown()
    rows = ([r, "not in the package" if r in unknown else taken[r]] for r in routes.ROUTES)
    print_table("Routes", ["Route", "Batches"], rows)

    _list("Breaks", [(v, breaks(v)) for v in verdicts if v.breaks], listed)
    for name, title in _LISTS.items():
        lines = [(v, f"items {getattr(v, name)}") for v in verdicts if getattr(v, name)]
        _list(title, lines, listed)
    failures = [f"{sum(bool(v.breaks) for v in verdicts)} batches have breaks"]
    failures *= any(v.breaks for v in verdicts)
    flagged = sum(len(v.flagged_in_single) for v in verdicts)
    if flagged > MOST_FLAGGED * sum(v.count for v in verdicts):
        failures.append(f"{flagged} problems are flagged where double precision converges")
    if needs_routes and (missed := [route for route in routes.ROUTES if not taken[route]]):
        failures.append(f"these routes were not taken: {'; '.join(missed)}")
    print(*(f"Failed: {failure}." for failure in failures) if failures else ["Passed."], sep="\n")
    if unsure := sum(len(v.unsure) for v in verdicts):
        print(f"That leaves out {unsure} problems on which the oracle has no verdict.")
    return not failures


def breaks(verdict: Verdict) -> str:
    """Each kind of break in a batch, with its count and its worst item."""
    kinds = defaultdict(list)
    for finding in verdict.breaks:
        kinds[finding.kind].append(finding)
    worst = (max(found, key=lambda f: f.size / (f.allowed or 1)) for found in kinds.values())
    return "; ".join(
        f"{f.kind} ×{len(kinds[f.kind])} (item {f.item}: {f.size:.1e} > {f.allowed:.1e})"
        for f in worst
    )


def details(verdict: Verdict) -> None:
    """Each item of one batch, with its relative errors."""
    print(verdict.description, f"Routes: {'; '.join(sorted(verdict.routes))}\n", sep="\n")
    marks = ("flagged", "flagged_in_single", "excused", "worse", "unsure")

    def row(i: int) -> list[object]:
        notes = [mark.replace("_", " ") for mark in marks if i in getattr(verdict, mark)]
        notes += [
            f"{f.kind}: {f.size:.1e} > {f.allowed:.1e}" for f in verdict.breaks if f.item == i
        ]
        errors = (f"{errors[i]:.0e}" if errors[i] else "" for errors in verdict.errors.values())
        return [i, *errors, "; ".join(notes)]

    print_table(verdict.name, ["Item", *verdict.errors, "Verdict"], map(row, range(verdict.count)))


def _list(title: str, lines: list[tuple[Verdict, str]], most: int) -> None:
    shown: Counter[str] = Counter()
    print(f"{title}: {len(lines)} batches\n")
    for verdict, line in sorted(lines, key=lambda pair: pair[0].family):
        shown[verdict.family] += 1
        if shown[verdict.family] <= most:
            print(f"- {verdict.name}: {line}\n  {verdict.description}")
    print(end="\n" * bool(lines))
