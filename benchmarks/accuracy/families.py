"""What the sweep draws from: calls, shapes, forms of input and options, and how often."""

from typing import NamedTuple

QPSM, FITS = ("solve_qpsm",), ("olsr", "procrustes")
# An entry that is repeated is drawn more often.
TYPES = ("float32",) * 5 + ("float64",) * 3 + ("complex64", "complex128")
REAL = ("float32", "float64")
WAYS = ("backward",) * 8 + ("create_graph", "forward", "func", "vmap")

# Shapes are (m, k), or (m, k, n) to fix the number of rows.
TALL = ((2, 1), (3, 2), (4, 2), (5, 3), (6, 1), (6, 5), (8, 3), (8, 3), (10, 4), (12, 2))
SQUARE = ((2, 2), (3, 3), (3, 3), (4, 4), (6, 6), (8, 8))
WIDE_W = ((1, 3), (2, 3), (3, 5), (4, 8))
# The kernel changes its layout after 24 rows. Its second stage ends at 16 columns on a GPU.
LAYOUTS, COLUMNS = ((24, 2), (25, 2), (24, 3), (25, 3), (33, 2)), ((18, 16), (19, 17))
# Data: sums in blocks of 128 rows, the kernel's layout after 256, its limit of 2,048 entries.
ROWS = ((5, 2, 128), (5, 2, 129), (5, 2, 256), (5, 2, 257), (3, 3, 256), (3, 3, 257))
ROWS += ((22, 3, 59), (22, 3, 60), (13, 13, 65), (13, 13, 66))
# Thin data leaves the kernel after 2¹⁹ entries.
MANY_ROWS = ((5, 3, 65531), (5, 3, 65532), (4, 4, 65532), (4, 4, 65533))
# X is reduced to the span of its rows where m > n + 2k.
FEW_ROWS = ((10, 2, 6), (11, 2, 6), (12, 3, 8), (12, 1, 4), (25, 3, 5))
# A is inspected from 256 rows. The streamed kernel comes after 352, single-precision products from
# 512, and a certificate by Lanczos after 96 for a shared A, or else after 768.
LARGE, HUGE = ((96, 2), (97, 2), (255, 2), (256, 2), (352, 2), (353, 2)), (511, 512, 513, 768, 769)
# The kernel's limits of 64 columns, square or streamed, and of 2²⁵ multiplications in a step.
MANY_COLUMNS = ((64, 64), (65, 65), (353, 64), (353, 65), (200, 132), (200, 133))
MANY_COLUMNS += ((34, 32), (35, 33))  # and of 32 in its second stage
# The routes for large problems are forced on these, whose size the oracle can afford.
SPARSE, WIDE_X = ((160, 1, 300), (161, 2, 300)), ((400, 2, 120),)
SPAN = ((8, 3), (12, 9), (14, 7))
# Projection: single precision from 8 columns, Jacobi's method up to 1,024 entries, and the
# kernel's products up to 2²² multiplications.
POLAR, LARGE_POLAR = ((16, 7), (16, 8), (32, 32), (33, 32), (130, 8)), ((256, 128), (257, 128))


class Family(NamedTuple):
    """One entry of each tuple is drawn. Shapes are taken in turn, so that none is left out."""

    turns: int  # its batches in a round of the sweep
    items: int  # in a batch
    calls: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    options: tuple[str, ...] = ("",)  # each entry lists the options of one call
    forms: tuple[str, ...] = ("dense",)
    types: tuple[str, ...] = TYPES
    ways: tuple[str, ...] = WAYS
    freedom: str = ""  # why the minimum may not be isolated or unique
    is_mild: bool = False  # for slow methods, and for sizes at which the oracle needs it
    planted: float = 0.3  # the share of fits whose targets are a noisy image of X
    routes: tuple[str, ...] = ("",)  # of benchmarks/forcing.py, which its batches take in turn
    is_quick: bool = True  # whether it is cheap enough for the tests


_SEARCH = ("",) * 6 + ("init", "restarts", "init local", "history")
_SIMILARITY = ("", "rotation", "scale", "rotation scale")
_EAGER, _NONE = ("backward", "backward", "create_graph"), ("",)
_OPERATORS, _SETS = ("sparse", "function"), ("shared", "sparse", "nested", "list")
_SUBSPACE = ("subspace, polynomial", "subspace, factors", "subspace, factors")
_HELP = ("", "", "preconditioner", "orthogonal_to")


def _dear(*arguments, **more) -> Family:
    return Family(*arguments, **{"ways": ("backward",), "is_quick": False, **more})


# A round has just over 50,000 problems.
FAMILIES = {
    "qpsm": Family(250, 40, QPSM, TALL, _SEARCH, ("dense",) * 4 + ("shared",)),
    "qpsm square": Family(40, 40, QPSM, SQUARE, ("", "rotation")),
    "qpsm operator": Family(30, 16, QPSM, TALL, _HELP, _OPERATORS, ways=_EAGER),
    "qpsm orthogonal_to": Family(40, 32, QPSM, TALL[6:], ("orthogonal_to",), ways=_EAGER),
    "qpsm zero columns": Family(40, 32, QPSM, TALL, freedom="zero columns"),
    "fit": Family(250, 40, FITS, TALL, _SEARCH),
    "fit forms": Family(60, 24, FITS, TALL + SQUARE, forms=_SETS, ways=_EAGER),
    "fit square": Family(200, 40, FITS, SQUARE, _SIMILARITY),
    "fit wide W": Family(40, 40, FITS, WIDE_W, ("", "scale")),
    "fit free scale": Family(48, 32, FITS, TALL[:8], ("scale",)),
    "fit classes": Family(20, 32, ("olsr",), TALL[3::3], types=REAL, freedom="classes"),
    "fit few rows": Family(30, 16, FITS, FEW_ROWS, freedom="few rows"),
    "lsqe": Family(50, 40, ("lsqe",), ((2, 1), (3, 1), (6, 1), (12, 1)), _SEARCH),
    "Moments": Family(60, 40, FITS, TALL + SQUARE, _SIMILARITY, ("Moments",), ways=_NONE),
    "certify": Family(50, 40, ("certify",), TALL, ("", "", "", "rough"), ways=_NONE),
    "project": Family(90, 40, ("project",), TALL + SQUARE + WIDE_W, ("", "rotation")),
    "orthogonal_iteration": Family(
        16, 16, ("orthogonal_iteration",), TALL, ("", "polar"), ways=_NONE, is_mild=True
    ),
    "gpi": Family(16, 16, QPSM + FITS, TALL, ("gpi",), is_mild=True),
    "layouts": Family(25, 16, QPSM + FITS, LAYOUTS),
    "rows": Family(30, 16, FITS, ROWS),
    "compiled": _dear(8, 32, QPSM + FITS + ("project",), TALL[1:4] + SQUARE[:2], ways=("compile",)),
    "columns": _dear(8, 3, QPSM + FITS, COLUMNS, types=REAL),
    "long sets": Family(8, 8, FITS, ROWS[5:6], _SIMILARITY, types=REAL),
    "many rows": _dear(4, 1, FITS, MANY_ROWS, types=REAL),
    "large": _dear(12, 2, QPSM, LARGE, forms=("dense", "dense", "shared"), types=REAL),
    "large graph": _dear(8, 2, QPSM, LARGE[2:4], _HELP, ("graph",), types=REAL, routes=_SUBSPACE),
    "huge": _dear(5, 1, QPSM, tuple((m, 1) for m in HUGE), types=REAL),
    "many columns": _dear(8, 1, QPSM, MANY_COLUMNS, types=REAL, is_mild=True),
    "span": _dear(24, 8, QPSM + FITS, SPAN, _SEARCH, routes=("span",)),
    "sparse X": _dear(6, 1, FITS, SPARSE, forms=("sparse",), types=REAL, routes=_SUBSPACE),
    "sparse X scale": _dear(
        2,
        1,
        FITS[1:],
        SPARSE,
        ("scale",),
        ("sparse",),
        REAL,
        is_mild=True,
        planted=1,
        routes=_SUBSPACE,
    ),
    "wide X": _dear(
        2, 1, FITS, WIDE_X, types=REAL, freedom="few rows", is_mild=True, routes=_SUBSPACE
    ),
    "project sizes": _dear(15, 2, ("project",), POLAR, types=REAL),
    # Products are taken only where the condition is small, as it often is here.
    "project tall": _dear(24, 1, ("project",), POLAR[-1:], types=REAL, is_mild=True),
    "project large": _dear(4, 1, ("project",), LARGE_POLAR, types=REAL, is_mild=True),
}
