"""Observe which of the package's routes a call takes. Only this file knows private names."""

from __future__ import annotations

import functools
import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from unittest import mock

_KERNEL = "_backends.cpu.library:run"
# The kernel holds a problem in each lane up to this many rows of W, or of data (cpu/schedule.h).
_ACROSS, _DATA_ACROSS = 24, 256


def _job(name: str, test: Callable = lambda job: True) -> tuple[str, Callable]:
    return _KERNEL, lambda kernel, job, *_, **__: kernel == name and test(job)


# For each route, a function that runs only on it, and maybe a test of that function's arguments.
ROUTES: dict[str, str | tuple[str, Callable]] = {
    "kernel descent, float32 across lanes": _job("descend", lambda j: j.m <= _ACROSS and j.single),
    "kernel descent, float64 across lanes": _job(
        "descend", lambda j: j.m <= _ACROSS and not j.single
    ),
    "kernel descent, along lanes": _job("descend", lambda j: j.m > _ACROSS),
    "kernel descent, square": _job("descend", lambda j: j.m == j.k),
    "kernel descent, streamed": _job("stream"),
    "kernel second stage, across lanes": _job("second_stage", lambda j: j.m <= _ACROSS),
    "kernel second stage, along lanes": _job("second_stage", lambda j: j.m > _ACROSS),
    "kernel Newton step, across lanes": _job("newton", lambda j: j.m <= _ACROSS and not j.g),
    "kernel Newton step, along lanes": _job("newton", lambda j: j.m > _ACROSS and not j.g),
    "kernel adjoint, across lanes": _job("newton", lambda j: j.m <= _ACROSS and j.g),
    "kernel adjoint, along lanes": _job("newton", lambda j: j.m > _ACROSS and j.g),
    "kernel certificate, across lanes": _job("certificate", lambda j: j.m <= _ACROSS),
    "kernel certificate, along lanes": _job("certificate", lambda j: j.m > _ACROSS),
    "kernel sums, across lanes": _job("sums", lambda j: j.rows <= _DATA_ACROSS),
    "kernel sums, along lanes": _job("sums", lambda j: j.rows > _DATA_ACROSS),
    "kernel closed form, across lanes": _job("balanced", lambda j: j.rows <= _DATA_ACROSS),
    "kernel closed form, along lanes": _job("balanced", lambda j: j.rows > _DATA_ACROSS),
    "kernel closed form's gradient": _job("gradient"),
    "kernel polar factor": _job("polar"),
    "kernel polar derivative": _job("derivative"),
    "kernel polar factor by products": _job("products"),
    "kernel polar derivative by products": _job("products_derivative"),
    "conjugate gradients": "_solvers.riemannian_cg:RiemannianCG.step",
    "trust region": "_solvers.trust_region:TrustRegion.step",
    "Newton's method on the span": "_solvers.span_newton:SpanNewton.step",
    "Hessian solve in eigenbases": "_manifold.reduced_hessian:ReducedHessian.solve_in_eigenbases",
    "exact factors": "_operators.factors:FactorCache.solve",
    "subspace method": "_solvers.subspace.iteration:SequentialSubspace.step",
    "convex relaxation": "_solvers.relaxation:relax",
    "generalized power iteration": "_solvers.gpi:PowerIteration.step",
    "orthogonal iteration": "_solvers.orthogonal_iteration:OrthogonalIteration.step",
    "free scale": "_solvers.free_scale.search:search_with_scale",
    "closed form": "_least_squares.closed_form:decompose",
    "closed form, refined": "_least_squares.closed_form:_refined",
    "second try by SVD": "_least_squares.singular:of_tall",
    "basis of a wide X": "_least_squares.singular:of_wide",
    "products with X": "_least_squares.products:by_products",
    "Hessian solve by a factor": "_manifold.reduced_hessian:ReducedHessian.solve_by_factor",
    "Hessian solve by plain steps": "_manifold.reduced_hessian:ReducedHessian.solve_plainly",
    "Hessian solve by deflation": "_manifold.reduced_hessian:ReducedHessian.solve_by_inverse",
    "best turn": "_solvers.verification:_turned",
    "second search": (
        "_solvers.search:search",
        lambda _, options, *__, **___: options.tol == 1e-14,
    ),
    "irregular polish": "_solvers.irregular:polished",
    "irregular adjoint": "_solvers.irregular:pseudo_inverse",
    "A written out": "_operators.matrix_free:MatrixFree.written_out",
    "certificate": "_manifold.certificate:bound",
    "Lanczos": "_linalg.lanczos:lowest_eigenvalue",
    "polar factor by eigenvectors": "_polar.decomposition:in_widest",
    "polar factor by products": "_polar.by_products:_iterated",
    "traced operator": "_api.operators:_options",
}


def _find(place: str) -> tuple[object, str]:
    module, _, path = place.partition(":")
    owner, _, name = path.rpartition(".")
    return pkgutil.resolve_name(f"torchstiefel.{module}:{owner}"), name


def _split(entry: str | tuple[str, Callable]) -> tuple[str, Callable]:
    return (entry, lambda *_, **__: True) if isinstance(entry, str) else entry


def _exists(place: str) -> bool:
    try:
        return hasattr(*_find(place))
    except (ImportError, AttributeError):
        return False


def unknown() -> list[str]:
    """The routes whose function the package no longer has."""
    return [route for route, entry in ROUTES.items() if not _exists(_split(entry)[0])]


@contextmanager
def warnings_of_backward() -> Iterator[list[list[bool]]]:
    """Gives a list that gains, for each such warning, flags for the items that it is about."""
    named: list[list[bool]] = []

    def spy(function: Callable, flags, batch) -> str:
        named.append(flags.tolist())
        return function(flags, batch)

    with ExitStack() as stack:
        for place in filter(
            _exists, ("_solvers.minimum:name_item", "_api.orthogonal_to:name_item")
        ):
            owner, name = _find(place)
            wrapper = functools.partial(spy, getattr(owner, name))
            stack.enter_context(mock.patch.object(owner, name, wrapper))
        yield named


@contextmanager
def observed() -> Iterator[set[str]]:
    """Gives a set that gains each route as it is taken."""
    taken: set[str] = set()

    def spy(function: Callable, tests: dict[str, Callable]) -> Callable:
        @functools.wraps(function)
        def wrapper(*arguments, **more):
            taken.update(route for route, test in tests.items() if test(*arguments, **more))
            return function(*arguments, **more)

        return wrapper

    places: dict[str, dict[str, Callable]] = {}
    for route, entry in ROUTES.items():
        place, test = _split(entry)
        places.setdefault(place, {})[route] = test
    modules = [module for name, module in sys.modules.items() if name.startswith("torchstiefel")]
    with ExitStack() as stack:
        for place in filter(_exists, places):
            owner, name = _find(place)
            function = getattr(owner, name)
            # Modules that have imported the function hold it under names of their own.
            for holder in {owner, *(m for m in modules if vars(m).get(name) is function)}:
                stack.enter_context(mock.patch.object(holder, name, spy(function, places[place])))
        yield taken
