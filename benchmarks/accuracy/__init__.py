"""Seeded problems over every call, option and route, beside an oracle with about 32 digits.

`families` says what is drawn, and `cases` draws it. `calls` runs the package, which `routes`
observes. `oracle` finds exact answers with `newton` and `double_double`, and uses nothing of the
package. `judge` compares the two, and `report` prints the result.
"""


def main() -> None:
    """The full sweep."""
    from benchmarks.accuracy.__main__ import command  # so that the oracle imports without torch

    command([])
