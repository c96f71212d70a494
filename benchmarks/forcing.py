"""Make the package take a route of our choice, whatever it is estimated to cost."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest import mock

from torchstiefel import _routes
from torchstiefel._api import direct
from torchstiefel._operators.factors import FactorCache

# For each route, the answers that replace those of _routes.py.
_SOON = {"first_order_patience": 0.0, "WORTH_TRYING": 0}
_SURE = {"writes_out": True, "takes_subspace": False, **_SOON}
_SUBSPACE = {"writes_out": False, "takes_subspace": True, "subspace_patience": math.inf, **_SOON}
ROUTES = {
    "first order": {"first_order_patience": math.inf},
    "trust region": _SURE | {"has_many_columns": False},
    "span": _SURE | {"has_many_columns": True, "WORTH_TRYING": math.inf},
    "subspace, polynomial": _SUBSPACE | {"pays": False, "for_data": "products"},
    "subspace, factors": _SUBSPACE | {"pays": True, "for_data": "products"},
    "XᴴX": {"for_data": "gram"},
    "SVD": {"for_data": "svd"},
    "written out": {"writes_out": True},
}


@contextmanager
def forced(route: str) -> Iterator[None]:
    """The empty name leaves the choice to the package."""
    with ExitStack() as stack:
        if route:  # or a plan from another route would be reused
            stack.enter_context(mock.patch.object(direct, "_kept_plan", direct._plan))
        for name, value in ROUTES[route].items() if route else ():
            answer = value if name.isupper() else lambda *_, value=value: value
            stack.enter_context(
                mock.patch.object(FactorCache if name == "pays" else _routes, name, answer)
            )
        yield
