"""Hold what a call returned to the promise of accuracy, and its certificate to the truth."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy import calls
from benchmarks.accuracy.calls import Outcome
from benchmarks.accuracy.cases import Case
from benchmarks.accuracy.double_double import DD, norm
from benchmarks.accuracy.oracle import Minimum, Oracle

# The promise: this relative error in single and in double precision, or this many times what one
# rounding of the input does. The largest effect among a few roundings stands for that.
SINGLE_BOUND, DOUBLE_BOUND, ROUNDINGS, _DRAWS = 1e-3, 1e-6, 100, 8
# The oracle's verdict stands if its own error is below this share of the error that it reports.
_OWN_ERROR = 1e-2
# A slope along a Gaussian direction errs by the gradient's error times a Gaussian number. That
# number exceeds this in under one of a million draws, so forward mode is not blamed by chance.
_GAUSSIAN_TAIL = 5
# Minima that are further apart than this are different ones.
_APART = 1e-6
# A W with a larger defect in WᴴW = I is no start for Newton's method.
_INFEASIBLE = 0.1
# The ways in which a certificate can be wrong.
PROOFS = ("false proof", "gap", "gap for W's rounding")


class Finding(NamedTuple):
    item: int
    kind: str  # an output, a gradient, "raised", or one of PROOFS
    size: float  # the relative error, or the excess of the objective
    allowed: float


@dataclass
class Verdict:
    """On one batch. The lists of numbers are of items."""

    name: str
    family: str
    description: str
    count: int
    breaks: list[Finding] = field(default_factory=list)
    flagged: list[int] = field(default_factory=list)
    flagged_in_single: list[int] = field(default_factory=list)  # where double precision is not
    excused: list[int] = field(default_factory=list)  # within the allowance for rounding alone
    unsure: list[int] = field(default_factory=list)  # on which the oracle has no verdict
    worse: list[int] = field(default_factory=list)  # in a worse minimum than the best known
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    routes: set[str] = field(default_factory=set)
    seconds: float = 0.0


def judge(case: Case, outcome: Outcome) -> Verdict:
    verdict = Verdict(case.name, case.family, str(case), case.count)
    flagged = outcome.flagged
    verdict.flagged = _items(flagged)
    if case.is_single and flagged.any():
        verdict.flagged_in_single = _items(flagged & ~calls.run(calls.in_double(case)).flagged)

    W, scale = outcome.values["W"], outcome.values.get("scale", np.ones((case.count, 1, 1)))
    sizes = np.linalg.svd(np.nan_to_num(W), compute_uv=False)
    is_usable = (abs(sizes - 1) < _INFEASIBLE).all(1) & np.isfinite(scale + W).all((1, 2))
    is_usable &= scale.ravel() > 0
    if case.model.rotation:
        is_usable &= np.linalg.det(np.nan_to_num(W)) > 0
    verdict.breaks += [Finding(i, "W", np.inf, 0) for i in _items(~is_usable & outcome.converged)]
    # An item that is flagged has no promise to keep, but its certificate must still be true.
    is_wanted = outcome.converged | (outcome.gap is not None)
    if len(items := np.flatnonzero(is_usable & is_wanted)):
        oracle = Oracle(case.model, _inputs(case)).take(items)
        minimum = oracle.minimum(W[items], scale[items])
        is_claimed = outcome.converged[items] & (case.call != "certify")
        verdict.unsure += list(items[is_claimed & ~minimum.reached])
        if (index := is_claimed & minimum.reached).any():
            _check_values(
                case, outcome, verdict, items[index], oracle.take(index), minimum.take(index)
            )
        if case.call not in ("project", "orthogonal_iteration"):
            _check_optimality(case, outcome, verdict, items, oracle, minimum)
    verdict.unsure = sorted(set(map(int, verdict.unsure)))
    return verdict


def _items(flags: np.ndarray) -> list[int]:
    return np.flatnonzero(flags).tolist()


def _inputs(case: Case) -> dict[str, np.ndarray]:
    """Sets of different sizes are rows without weight."""
    if case.lengths is None:
        return case.inputs
    return case.inputs | {"weights": case.inputs.get("weights", 1.0) * _present(case)}


def _present(case: Case) -> np.ndarray:
    return np.arange(case.inputs["X"].shape[1])[:, None] < case.lengths[:, None, None]


def _answers(case: Case, items: np.ndarray, oracle: Oracle, at: Minimum) -> dict[str, np.ndarray]:
    """The oracle's, with gradients only in the entries that the call was given."""
    found = oracle.answers(at, case.loss and case.loss.take(items))
    if case.loss and case.form in ("sparse", "graph"):
        found[f"d{case.shared}"] *= case.inputs[case.shared][items] != 0
    if case.loss and case.lengths is not None:
        found["dweights"] *= _present(case)[items]
    return found


def _check_values(
    case: Case, outcome: Outcome, verdict: Verdict, items: np.ndarray, oracle: Oracle, at: Minimum
) -> None:
    exact, bound = (
        _answers(case, items, oracle, at),
        SINGLE_BOUND if case.is_single else DOUBLE_BOUND,
    )
    names = list(outcome.values)
    sizes = np.array([norm(exact[name]) for name in names]) + np.finfo(float).tiny
    errors = (
        np.array([_distance(case, name, outcome, items, exact[name]) for name in names]) / sizes
    )
    errors[np.isnan(errors)] = np.inf
    for name, row in zip(names, errors, strict=True):
        if name.startswith("d"):
            row[outcome.warned[items]] = 0
        verdict.errors[name] = np.zeros(case.count)
        verdict.errors[name][items] = row
    random = np.random.default_rng(0)

    def moves(index: np.ndarray, other: Oracle) -> tuple[np.ndarray, np.ndarray]:
        there = other.minimum(at.W[index], at.scale[index])
        found = _answers(case, items[index], other, there)
        distances = np.array([norm(found[name] - exact[name][index]) for name in names])
        return np.nan_to_num(distances / sizes[:, index]), there.reached

    allowed, is_unsure = np.full_like(errors, bound), np.zeros(len(items), bool)
    for _ in range(_DRAWS):
        if len(index := np.flatnonzero((errors > allowed).any(0))):
            moved, reached = moves(
                index, oracle.take(index).rounded(np.finfo(case.dtype).eps, random)
            )
            allowed[:, index] = np.maximum(allowed[:, index], ROUNDINGS * moved * reached)
            is_unsure[index] |= ~reached
    misses = errors > allowed
    is_unsure &= misses.any(0)
    # An answer within the plain bound confirms the oracle. For the others it must confirm itself.
    if len(index := np.flatnonzero((errors > bound).any(0))):
        moved, reached = moves(index, oracle.take(index).shaken(random))
        is_shaky = moved > np.maximum(_OWN_ERROR * errors[:, index], bound)
        is_unsure[index] |= ~reached | is_shaky.any(0)
    verdict.unsure += list(items[is_unsure])
    verdict.excused = items[(errors > bound).any(0) & ~misses.any(0) & ~is_unsure].tolist()
    for i, row in np.argwhere((misses & ~is_unsure).T):
        verdict.breaks.append(Finding(int(items[i]), names[row], errors[row, i], allowed[row, i]))


def _distance(
    case: Case, name: str, outcome: Outcome, items: np.ndarray, exact: np.ndarray
) -> np.ndarray:
    found = outcome.values[name]
    if name == f"d{case.shared}":
        return np.where(items == 0, norm(found - exact), 0)
    if name.startswith("d") and case.way == "forward":
        slope = (exact.conj() * case.direction[items]).real.sum((1, 2), keepdims=True)
        return norm(found[items] - slope) / _GAUSSIAN_TAIL
    return norm(found[items] - exact)


def _check_optimality(
    case: Case, outcome: Outcome, verdict: Verdict, items: np.ndarray, oracle: Oracle, at: Minimum
) -> None:
    """The certificate covers W at the scale returned, so rivals are compared at that scale."""
    is_local = bool(case.options & {"local", "gpi"}) or case.call == "certify"
    if is_local and outcome.gap is None:
        return
    rival = {}

    def starts() -> list[np.ndarray]:
        rival.update(calls.run(calls.rival(case)).values)
        return [rival["W"][items]]

    best = oracle.lowest(at, starts)
    Z, V = at.W * at.scale, best * at.scale
    excess, tie = oracle.excess(Z, V), ROUNDINGS * oracle.excess_rounding(Z, V)
    is_refuted = at.reached & (excess > tie) & (norm(best - at.W) > _APART)
    is_worse = is_refuted.copy()
    if "scale" in rival:
        other = oracle.minimum(rival["W"][items], rival["scale"][items])
        V = other.W * other.scale
        is_lower = oracle.excess(Z, V) > ROUNDINGS * oracle.excess_rounding(Z, V)
        is_worse |= at.reached & is_lower & (norm(Z - V) > _APART * norm(Z))
    verdict.worse = [] if is_local else items[is_worse & outcome.converged[items]].tolist()
    if outcome.gap is None:
        return
    verdict.unsure += list(items[outcome.is_global[items] & ~at.reached])
    for i in np.flatnonzero(is_refuted & outcome.is_global[items]):
        verdict.breaks.append(Finding(int(items[i]), "false proof", excess[i], tie[i]))
    # The gap must cover W as returned. It is a graver fault if the nearest feasible W escapes too.
    scale = outcome.values["scale"][items] if case.model.scale else 1.0
    W, V, gap = DD(outcome.values["W"][items]), best * scale, outcome.gap[items]
    Z, nearest = W * scale, oracle.feasible(W) * scale
    excess, allowed = oracle.excess(Z, V), gap + ROUNDINGS * oracle.excess_rounding(Z, V)
    is_grave = ~(np.minimum(excess, oracle.excess(nearest, V)) <= allowed)
    allowed = np.where(is_grave, allowed, allowed + ROUNDINGS * oracle.value_rounding(Z))
    for i in np.flatnonzero(~(excess <= allowed)):
        kind = "gap" if is_grave[i] else "gap for W's rounding"
        verdict.breaks.append(Finding(int(items[i]), kind, excess[i], allowed[i]))
