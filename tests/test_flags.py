"""No flag takes a word for false as true, and the values that programs rely on keep working."""

import numpy as np
import pytest
import torch

import torchstiefel as ts
from torchstiefel import _backends
from torchstiefel.sklearn import OrthogonalRegression

X, Y = np.split(np.random.default_rng(0).normal(size=(9, 5)), [3], axis=1)
A, B = X.T @ X, X.T @ Y
CALLS = {
    "solve_qpsm": lambda **flag: ts.solve_qpsm(A, B, **flag),
    "olsr": lambda **flag: ts.olsr(X, Y, **flag),
    "lsqe": lambda **flag: ts.lsqe(X, Y[:, 0], **flag),
    "Moments": lambda **flag: ts.Moments([(X, Y)]).procrustes(**flag),
    "orthogonal_iteration": lambda **flag: ts.orthogonal_iteration(A, 1, **flag),
    "QPSMLayer": lambda **flag: ts.nn.QPSMLayer(**flag)(A, B),
}


def raises_for_nan(value):
    try:
        return ts.olsr(X * np.nan, Y, check_errors=value).status != ts.Status.NON_FINITE
    except ValueError:
        return True


def kernel_is_on(value):
    with ts.use_kernel(value):
        return "switched off" not in _backends.describe()[0]


def mapped_certificate(value):
    data = torch.tensor(X), torch.tensor(Y)[None]
    return torch.vmap(lambda *data: ts.olsr(*data, certify=value), (None, 0))(*data).certificate


# For each flag, whether a value has switched it on.
EFFECTS = [
    ("certify", lambda value: ts.solve_qpsm(A, B, certify=value).certificate is not None),
    ("certify", lambda value: mapped_certificate(value) is not None),
    ("history", lambda value: ts.orthogonal_iteration(A, 1, history=value).history is not None),
    ("check_errors", raises_for_nan),
    ("enabled", kernel_is_on),
    ("bias", lambda value: ts.nn.OrthogonalLinear(2, 3, value).bias is not None),
    ("fit_intercept", lambda v: OrthogonalRegression(fit_intercept=v).fit(X, Y).intercept_.any()),
    (
        "fit_intercept",
        lambda v: OrthogonalRegression(fit_intercept=v).partial_fit(X, Y).intercept_.any(),
    ),
]


@pytest.mark.parametrize(("name", "is_on"), EFFECTS)
def test_what_a_flag_takes(name, is_on):
    for value in (True, 1, 1.0, np.True_, np.int64(1), torch.tensor(True), torch.ones(1)):
        assert is_on(value)
    for value in (False, 0, None, np.False_, np.array(False), torch.tensor(False)):
        assert not is_on(value)
    for value in ("anything", "yes", 2, ""):
        with pytest.warns(UserWarning, match=f"{name} should be True or False") as caught:
            assert bool(is_on(value)) == bool(value)
        assert len(caught) == 1 and caught[0].filename == __file__
    for value in ("no", "False", " OFF", "0", torch.ones(2), np.zeros(2, bool)):
        with pytest.raises(TypeError, match=f"{name} must be True or False"):
            is_on(value)


@pytest.mark.parametrize("call", CALLS)
def test_every_call_checks_its_flags(call):
    names = ["history", "progress", "check_errors"]
    for name in names + ["certify"] * (call != "orthogonal_iteration"):
        with pytest.raises(TypeError, match=f"{name} must be True or False, not 'no'"):
            CALLS[call](**{name: "no"})
