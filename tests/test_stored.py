"""Files that a release wrote open in every later one, hold the right values, and go on working.

Expected values are computed afresh from the same data, and never read from the files.
"""

import copy
import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchstiefel as ts
from tests.stored import write
from tests.stored.write import SEEN, filled, numbers, rows
from torchstiefel import reference
from torchstiefel.sklearn import OrthogonalRegression

FORMATS = sorted((Path(__file__).parent / "stored").glob("format_*"))
F32 = torch.float32
# For each layer with weights: the plain layer that it should act as, and an input.
PLAIN = {
    "linear": (lambda: nn.Linear(3, 4), numbers(5, 3, dtype=F32)),
    "complex_linear": (
        lambda: nn.Linear(3, 2, bias=False, dtype=torch.complex64),
        numbers(5, 3, dtype=torch.complex64),
    ),
    "conv": (lambda: nn.Conv1d(2, 3, 2), numbers(2, 2, 4, dtype=F32)),
    "rnn": (lambda: nn.LSTM(3, 2), numbers(4, 3, dtype=F32)),
    "embedding": (lambda: nn.Embedding(5, 3), torch.tensor([4, 0, 2])),
}
# scikit-learn warns of any estimator that another of its versions pickled.
OTHER_SKLEARN = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored") / "today"
    write.write(folder)
    return folder


@pytest.fixture(params=[*FORMATS, None], ids=lambda folder: folder.name if folder else "today")
def folder(request):
    """The files of each format, and those that this code writes."""
    return request.param or request.getfixturevalue("today")


@pytest.fixture(params=[*FORMATS[1:], None], ids=lambda folder: folder.name if folder else "today")
def later_folder(request):
    """The same from format 2 on."""
    return request.param or request.getfixturevalue("today")


def unpickled(path):
    return pickle.loads(path.read_bytes())


def nearest(M):
    U, _, Vh = torch.linalg.svd(M, full_matrices=False)
    return U @ Vh


def nearest_rotation(M):
    U, _, Vh = torch.linalg.svd(M)
    U[..., -1] *= torch.det(U @ Vh)[..., None]
    return U @ Vh


def plain_layer(name):
    plain = filled(PLAIN[name][0]())
    for key, parameter in plain.named_parameters():
        if key.startswith("weight"):
            parameter.data = nearest(parameter.data.flatten(1)).reshape(parameter.shape)
    return plain


def check_layer(layer, name):
    plain, x = plain_layer(name), PLAIN[name][1]
    assert_close(layer(x), plain(x))
    frozen = ts.nn.freeze(copy.deepcopy(layer))
    assert type(frozen) is type(plain)
    assert_close(frozen.state_dict(), plain.state_dict())

    output = layer(x)
    (output[0] if name == "rnn" else output).abs().sin().sum().backward()
    torch.optim.SGD(layer.parameters(), lr=0.5).step()
    for key, before in plain.named_parameters():
        if key.startswith("weight"):
            W = getattr(layer, key).flatten(1)
            assert (W - before.flatten(1)).abs().max() > 1e-4
            assert_close(torch.linalg.svdvals(W), torch.ones(min(W.shape)))


def test_every_format_has_its_files(today):
    assert [folder.name for folder in FORMATS] == ["format_1", "format_2"]
    assert {path.name for path in FORMATS[-1].iterdir()} == {path.name for path in today.iterdir()}


@pytest.mark.parametrize("name", PLAIN)
def test_state_dicts_load_into_new_layers(folder, name):
    layer = write.layers()[name]
    layer.load_state_dict(torch.load(folder / "states.pt", weights_only=True)[name])
    check_layer(layer, name)


@pytest.mark.parametrize("name", PLAIN)
def test_pickled_layers_compute_train_and_freeze(folder, name):
    layer, new = torch.load(folder / "layers.pt", weights_only=False)[name], write.layers()[name]
    assert type(layer) is type(new) and repr(layer) == repr(new)
    check_layer(layer, name)


def test_pickled_layers_without_weights_keep_their_options(folder):
    layers, M = torch.load(folder / "layers.pt", weights_only=False), numbers(6, 3, 3)
    assert (torch.det(M) < 0).any()
    assert_close(layers["projection"](M), nearest(M))
    assert_close(layers["rotation"](M), nearest_rotation(M))
    X, Y, _ = rows()
    assert repr(layers["solver"]) == "QPSMLayer(tol=1e-10, restarts=2)"
    assert_close(layers["solver"](X.T @ X, X.T @ Y), ts.procrustes(X, Y).W)


@OTHER_SKLEARN
def test_a_fitted_estimator_predicts_and_goes_on_fitting(folder):
    model = unpickled(folder / "estimators.pkl")["fitted"]
    X, Y, weights = (part.numpy() for part in rows())
    for count in (SEEN, len(X)):
        if count > SEEN:
            model.partial_fit(X[SEEN:], Y[SEEN:], weights[SEEN:])
        fit = ts.olsr(X[:count], Y[:count], weights=weights[:count])
        W, bias = fit.W.numpy(), fit.bias.numpy()
        assert_close(model.transform(X), X @ W, atol=1e-6, rtol=0)
        assert_close(model.predict(X), X @ W + bias, atol=1e-6, rtol=0)
        assert (model.rotation, model.scale, model.scale_) == (False, False, 1)
        assert model.n_features_in_ == 4 and model.feature_importances_.sum() == pytest.approx(1)


@OTHER_SKLEARN
def test_estimators_keep_their_parameters(folder):
    models, (X, Y, _) = unpickled(folder / "estimators.pkl"), rows()
    new = OrthogonalRegression(method="gpi", max_iter=50)
    assert models["unfitted"].get_params() == new.get_params()
    assert not hasattr(models["unfitted"], "coef_")

    model = models["streamed"]
    assert (model.fit_intercept, model.tol, model.restarts) == (False, 1e-10, 3)
    assert_close(model.coef_, ts.lsqe(X[:SEEN], Y[:SEEN, 0]).W.numpy())
    model.partial_fit(X[SEEN:].numpy(), Y[SEEN:, 0].numpy())
    assert_close(model.predict(X.numpy()), (X @ ts.lsqe(X, Y[:, 0]).W).numpy())


@pytest.mark.parametrize(
    ("name", "batch", "dtype"),
    [("single", (), F32), ("batched", (3,), torch.float64), ("complex", (), torch.complex128)],
)
def test_moments_solve_and_take_more_rows(folder, name, batch, dtype):
    moments = unpickled(folder / "moments.pkl")[name]
    X, Y, weights = rows(*batch, dtype=dtype)
    weights, tol = weights.to(X.real.dtype), 1e-4 if dtype == F32 else 1e-6
    for count in (SEEN, len(weights)):
        if count > SEEN:
            moments.update(X[..., SEEN:, :], Y[..., SEEN:, :], weights=weights[SEEN:])
        for call in ("olsr", "procrustes"):
            fit = getattr(moments, call)()
            direct = getattr(ts, call)(
                X[..., :count, :], Y[..., :count, :], weights=weights[:count]
            )
            for field in ("W", "bias", "objective"):
                assert_close(getattr(fit, field), getattr(direct, field), atol=tol, rtol=tol)


def test_empty_moments_merge_as_no_rows(folder):
    stored = unpickled(folder / "moments.pkl")
    with pytest.raises(ValueError, match="nothing to fit"):
        stored["empty"].olsr()
    assert_close(stored["empty"].merge(stored["batched"]).olsr().W, stored["batched"].olsr().W)


def test_a_result_keeps_every_field(folder):
    result, (X, Y, _) = unpickled(folder / "results.pkl")["full"], rows(3)
    assert type(result) is ts.Result and type(result.certificate) is ts.Certificate
    for W, x, y in zip(result.W, X.numpy(), Y.numpy(), strict=True):
        np.testing.assert_allclose(W, reference.olsr(x, y).W, atol=1e-5)
    assert_close(result.bias, (Y - X @ result.W).mean(1))
    assert_close(result.objective, (X @ result.W + result.bias[:, None] - Y).square().sum((1, 2)))
    assert result.history.shape == (3, result.iterations.max() + 1)
    assert_close(result.history[:, -1], result.objective)
    assert result.converged.all() and (result.status == ts.Status.CONVERGED).all()
    assert result.residual.max() <= 1e-8 and result.path == "torch"
    is_global, gap = result.certificate
    assert is_global.all() and gap.max() < 1e-6 and not result.certificate.estimated.any()
    assert repr(result).startswith("Result(W=")  # which reads every field, new ones included


def test_statuses_keep_their_meaning(folder):
    stored = unpickled(folder / "results.pkl")
    names = ["CONVERGED", "MAX_ITER", "STALLED", "SMALL_DECREASE", "NON_FINITE", "OVERFLOW"]
    assert [status.name for status in stored["statuses"]][: len(names)] == names
    bare = stored["bare"]
    assert (bare.status == ts.Status.MAX_ITER).all() and bare.iterations.tolist() == [2, 2, 2]
    assert bare.bias is None and bare.history is None and bare.certificate is None
    assert bare.scale is None


def exported(path):
    program = torch.export.load(path)
    assert "torchstiefel.polar" in str(program.graph)
    return program.module()


def test_an_exported_layer_runs(folder):
    x = PLAIN["linear"][1]
    assert_close(exported(folder / "linear.pt2")(x), plain_layer("linear")(x))


def test_an_exported_projection_runs_and_has_its_gradient(folder):
    M, G = numbers(6, 3, 3, dtype=F32).requires_grad_(), numbers(6, 3, 3, seed=1, dtype=F32)
    Q = exported(folder / "rotation.pt2")(M)
    assert_close(Q, nearest_rotation(M.detach()))
    expected = torch.autograd.grad(ts.project(M, rotation=True), M, G)
    assert_close(torch.autograd.grad(Q, M, G), expected)


def test_an_exported_solver_runs_and_has_its_gradient(later_folder):
    (X, Y, _), loaded = rows(3), torch.export.load(later_folder / "solver.pt2").module()
    A, B = X.mT @ X, (X.mT @ Y).requires_grad_()
    found = loaded(A, B), ts.solve_qpsm(A, B, tol=1e-10).W
    assert_close(*((W, torch.autograd.grad(W.sum(), B)) for W in found))


@OTHER_SKLEARN
def test_rotations_scales_and_labels_are_kept(later_folder):
    stored, (X, Y, _) = unpickled(later_folder / "added_in_format_2.pkl"), rows()
    assert_close(stored["blocks"].R, nearest_rotation(numbers(2, 3, 3, dtype=F32)))
    assert_close(stored["result"].scale, ts.olsr(X[:, :2], Y, rotation=True, scale=True).scale)
    model = stored["estimator"].partial_fit(X[SEEN:].numpy(), Y[SEEN:].numpy())
    assert model.scale_ == pytest.approx(float(ts.olsr(X, Y, scale=True).scale))
    with pytest.warns(UserWarning, match="another order"):
        stored["moments"].update(pd.DataFrame(X.numpy(), columns=list("dcba")), Y)


@OTHER_SKLEARN
def test_new_files_name_only_public_modules(today):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.partition(".")[0] == "torchstiefel":
                named.add(f"{module}.{name}")
            return super().find_class(module, name)

    layers = torch.load(today / "layers.pt", weights_only=False)
    for data in (pickle.dumps(layers), *(path.read_bytes() for path in today.glob("*.pkl"))):
        Recorder(io.BytesIO(data)).load()
    assert named == {
        "torchstiefel.Certificate",
        "torchstiefel.Moments",
        "torchstiefel.Result",
        "torchstiefel.Status",
        "torchstiefel.nn.OrthogonalLinear",
        "torchstiefel.nn.QPSMLayer",
        "torchstiefel.nn.StiefelProjection",
        "torchstiefel.nn._rebuild",  # a fixed name in a public module, and part of the format
        "torchstiefel.sklearn.OrthogonalRegression",
    }
    for path in today.glob("*.pt*"):
        with zipfile.ZipFile(path) as archive:
            for member in archive.namelist():
                data = archive.read(member)
                assert b"torchstiefel._" not in data and b"torchstiefel.nn._" not in data


def test_a_stored_result_is_applied(folder):
    result, (X, Y, _) = unpickled(folder / "results.pkl")["full"], rows(3)
    assert_close((result.transform(X) - Y).square().sum((1, 2)), result.objective)
    assert result.mean is None
    if folder in FORMATS:
        with pytest.raises(AttributeError, match="sum of the weights"):
            result.rmsd  # noqa: B018
    else:
        assert_close(result.rmsd, (result.objective / X.shape[1]).sqrt())
