"""Missing values are never solved as data, and labels in another order give a warning."""

import pickle
import re
import warnings
from collections import UserList, deque

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr

import torchstiefel as ts
from tests.problems import close
from torchstiefel.sklearn import OrthogonalRegression

RNG = np.random.default_rng(0)
X, Y = RNG.integers(0, 5, (12, 3)), RNG.normal(size=(12, 2))
GAP = np.zeros(X.shape, bool)
GAP[3, 1] = True
MASKED = np.ma.array(X, mask=GAP)


def table(kind, values=X):
    frame = pd.DataFrame(values)
    frame[1] = frame[1].astype(kind).where(~GAP[:, 1])
    return frame


def entries(marker):
    return [
        [marker if gap else x for x, gap in zip(*row, strict=True)]
        for row in zip(X.tolist(), GAP, strict=True)
    ]


def masked_tensor():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it is a prototype
        return torch.masked.masked_tensor(torch.tensor(X).double(), torch.tensor(~GAP))


class Lazy:
    """Like a variable in a netCDF file, it is no array, but gives a masked one."""

    def __array__(self, dtype=None, copy=None):
        return MASKED


WITH_GAPS = {
    "categorical": lambda: table("category"),
    "categorical booleans": lambda: table("category", X > 2),
    "nullable integers": lambda: table("Int64"),
    "nullable booleans": lambda: table("boolean", X > 2),
    "sparse column": lambda: table(pd.SparseDtype(float)),
    "list of tables": lambda: [table("category"), table("Int64")],
    "list of masked arrays": lambda: [MASKED, MASKED],
    "masked rows in a deque": lambda: deque(MASKED),
    "masked rows in another sequence": lambda: UserList(MASKED),
    "nested lists of masked arrays": lambda: [(MASKED,), [MASKED]],
    "masked objects": lambda: MASKED.astype(object),
    "masked entry": lambda: entries(np.ma.masked),
    "masked entry among objects": lambda: np.array(entries(np.ma.masked), object),
    "None": lambda: entries(None),
    "pandas' marker": lambda: entries(pd.NA),
    "masked tensor": masked_tensor,
    "list of masked tensors": lambda: [masked_tensor()],
    "lazy array": Lazy,
    "polars": lambda: pl.DataFrame(entries(None), orient="row"),
    "xarray": lambda: xr.DataArray(X).where(~GAP),
}


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize("form", WITH_GAPS)
def test_a_gap_is_reported_unless_its_row_has_no_weight(form):
    given = WITH_GAPS[form]()
    with pytest.raises(ValueError, match="X holds NaN"):
        ts.olsr(given, Y)
    assert (ts.olsr(given, Y, check_errors=False).status == ts.Status.NON_FINITE).all()
    assert ts.project(given).isnan().all()
    weights, values = 1.0 - GAP[:, 1], X > 2 if "booleans" in form else X
    close(
        ts.olsr(given, Y, weights=weights).objective, ts.olsr(values, Y, weights=weights).objective
    )


def test_gaps_in_the_other_arguments():
    column = table("category")[1]
    for gaps in (column, column.array, pd.Index(column), list(MASKED[:, 1])):
        with pytest.raises(ValueError, match="weights holds NaN"):
            ts.olsr(X, Y, weights=gaps)
        with pytest.raises(ValueError, match="g holds NaN"):
            ts.lsqe(X, gaps)
    with pytest.raises(ValueError, match="B holds NaN"):
        ts.solve_qpsm(np.eye(12), [MASKED])
    with pytest.raises(ValueError, match="X holds NaN"):
        ts.Moments().update(table("category"), Y)
    with pytest.raises(np.linalg.LinAlgError):
        ts.reference.olsr(MASKED, Y)


@pytest.mark.parametrize("marker", [np.datetime64("NaT", "s"), np.timedelta64("NaT", "s"), pd.NaT])
def test_a_missing_date_is_no_number(marker):
    with pytest.raises(TypeError, match="array of numbers"):
        ts.olsr(np.array(entries(marker), object), Y)


@pytest.mark.parametrize("given", [MASKED, table("category"), list(MASKED)])
def test_the_estimator_refuses_gaps(given):
    model = OrthogonalRegression().fit(X, Y)
    for call in (
        lambda: model.predict(given),
        lambda: model.fit(given, Y),
        lambda: model.fit(X, given),
    ):
        with pytest.raises(ValueError, match="NaN"):
            call()
    with pytest.raises(ValueError, match="sample_weight holds NaN"):
        model.fit(X, Y, sample_weight=MASKED[:, 1])


LEFT = pd.DataFrame(RNG.normal(size=(12, 3)), index=list("abcdefghijkl"), columns=list("xyz"))
RIGHT = pd.DataFrame(Y, index=LEFT.index, columns=list("uv"))
WEIGHTS, GRAM, CROSS = LEFT["x"].abs(), LEFT.T @ LEFT, LEFT.T @ RIGHT
REORDERED = {
    "rows": lambda turn: ts.olsr(LEFT, turn(RIGHT)),
    "weights": lambda turn: ts.procrustes(LEFT.to_numpy(), RIGHT, weights=turn(WEIGHTS)),
    "vector": lambda turn: ts.lsqe(LEFT, turn(RIGHT["u"])),
    "batch": lambda turn: ts.olsr(LEFT, [RIGHT, turn(RIGHT)]),
    "sets": lambda turn: ts.olsr([LEFT, LEFT[:5]], [RIGHT, turn(RIGHT[:5])]),
    "init": lambda turn: ts.olsr(LEFT, RIGHT, init=turn(CROSS)),
    "B": lambda turn: ts.solve_qpsm(GRAM, turn(CROSS)),
    "A": lambda turn: ts.solve_qpsm(turn(GRAM), CROSS.to_numpy()),
    "streamed rows": lambda turn: ts.Moments().update(LEFT, turn(RIGHT)),
    "streamed features": lambda turn: ts.Moments([(LEFT, RIGHT), (turn(LEFT.T).T, RIGHT)]),
    "merged targets": lambda turn: pickle.loads(pickle.dumps(ts.Moments([(LEFT, RIGHT)]))).merge(
        ts.Moments([(X, Y), (LEFT, turn(RIGHT.T).T)])
    ),
    "estimator": lambda turn: OrthogonalRegression().fit(LEFT, turn(RIGHT)),
    "estimator's weights": lambda turn: OrthogonalRegression().fit(LEFT, Y, turn(WEIGHTS)),
    "estimator's targets": lambda turn: (
        OrthogonalRegression().fit(LEFT, RIGHT).partial_fit(LEFT, turn(RIGHT.T).T)
    ),
}


@pytest.mark.parametrize("case", REORDERED)
def test_the_same_labels_in_another_order_warn(case):
    REORDERED[case](lambda table: table)
    REORDERED[case](lambda table: table.set_axis([f"other {i}" for i in range(len(table))]))
    with pytest.warns(UserWarning, match="another order.*paired by position. Pass ") as caught:
        REORDERED[case](lambda table: table.iloc[::-1])
    assert len(caught) == 1 and caught[0].filename == __file__


def test_rows_are_still_paired_by_position_and_the_remedy_works():
    turned = RIGHT.iloc[::-1]
    with pytest.warns(UserWarning, match=r"Y\.loc\[X\.index\].*Y\.to_numpy\(\)"):
        close(ts.olsr(LEFT, turned).W, ts.olsr(LEFT, turned.to_numpy()).W)
    close(ts.olsr(LEFT, turned.loc[LEFT.index]).W, ts.olsr(LEFT, RIGHT).W)


XL, XR = xr.DataArray(LEFT, dims=("atom", "xyz")), xr.DataArray(RIGHT, dims=("atom", "uv"))
XW, XC = xr.DataArray(WEIGHTS, dims="atom"), xr.DataArray(CROSS, dims=("xyz", "uv"))
XG = xr.DataArray(GRAM, dims=("xyz", "other"))
FRAMES = {"frame": [10, 20]}
# Each takes a function that may reverse an array along a dimension.
IN_XARRAY = {
    "rows": lambda turn: ts.olsr(XL, turn(XR, "atom")),
    "rows of a batch": lambda turn: ts.olsr(XL.expand_dims(FRAMES), turn(XR, "atom")),
    "items": lambda turn: ts.olsr(XL.expand_dims(FRAMES), turn(XR.expand_dims(FRAMES), "frame")),
    "beside pandas": lambda turn: ts.olsr(LEFT, turn(XR, "atom")),
    "weights": lambda turn: ts.olsr(XL, Y, weights=turn(XW.expand_dims(FRAMES), "atom")),
    "vector": lambda turn: ts.lsqe(XL, turn(XW.expand_dims(FRAMES), "atom")),
    "sets": lambda turn: ts.olsr([XL, XL[:5]], [XR, turn(XR[:5], "atom")]),
    "init": lambda turn: ts.olsr([XL, XL], XR, init=turn(XC, "xyz")),
    "init of lsqe": lambda turn: ts.lsqe([XL, XL], XW, init=turn(XC.T, "xyz")),
    "B": lambda turn: ts.solve_qpsm(XG, turn(XC, "xyz")),
    "A": lambda turn: ts.orthogonal_iteration(turn(XG, "other"), 3),
    "W": lambda turn: ts.certify(XG, XC, turn(XC.copy(data=np.eye(3, 2)), "xyz")),
    "streamed features": lambda turn: ts.Moments([(XL, XR), (turn(XL, "xyz"), XR)]),
    "estimator": lambda turn: OrthogonalRegression().fit(XL, XR, turn(XW, "atom")),
    "estimator's features": lambda turn: (
        OrthogonalRegression().fit(XL, XR).partial_fit(turn(XL, "xyz"), XR)
    ),
    "prediction": lambda turn: OrthogonalRegression().fit(XL, XR).predict(turn(XL, "xyz")),
}


@pytest.mark.parametrize("case", IN_XARRAY)
def test_xarray_labels_in_another_order_warn(case):
    def reverse(array, dim):
        return array.isel({dim: slice(None, None, -1)})

    IN_XARRAY[case](lambda array, dim: array)
    IN_XARRAY[case](lambda array, dim: reverse(array, dim).drop_vars(dim))
    with pytest.warns(UserWarning, match="another order.*paired by position. Pass ") as caught:
        IN_XARRAY[case](reverse)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize("left", [LEFT, XL, XL.rename(atom="index", xyz="columns")])
@pytest.mark.parametrize("right", [RIGHT[::-1], XR[::-1]])
def test_the_remedy_is_code_that_pairs_the_rows(left, right):
    with pytest.warns(UserWarning) as caught:
        ts.olsr(left, right)
    remedy = re.search("Pass (.*) to pair", str(caught[0].message))[1]
    close(ts.olsr(left, eval(remedy, {"X": left, "Y": right})).W, ts.olsr(LEFT, RIGHT).W)


def test_polars_tables_have_labels_for_their_columns_alone():
    left, right = (pl.DataFrame(table.to_dict("list")) for table in (LEFT, RIGHT))
    found = ts.olsr(left, right, weights=left["x"].abs(), init=CROSS)
    close(found.W, ts.olsr(LEFT, RIGHT, weights=WEIGHTS, init=CROSS).W)
    with pytest.warns(UserWarning, match="rows of init have the column labels of X"):
        ts.olsr(left, right, init=CROSS[::-1])
    with pytest.warns(UserWarning, match="X has the column labels of earlier rows"):
        ts.Moments([(left, right), (left[["z", "y", "x"]], right)])
