"""Each private name of torch does what the package relies on, and only one file reaches them."""

import ast
import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.utils.flop_counter import FlopCounterMode

import torchstiefel as ts
from torchstiefel import _torch_internals as internals

PACKAGE = Path(ts.__file__).parent


def test_no_other_file_reaches_a_private_name_of_torch():
    members = {*dir(nn.LSTM(1, 1)), *dir(torch.Tensor), *dir(nn.MultiheadAttention(1, 1))}
    private = {name for name in members if re.match("_[a-z]", name)} - {*internals.OVERRIDDEN}
    for path in {*PACKAGE.rglob("*.py")} - {Path(internals.__file__)}:
        text = path.read_text("utf-8")
        assert not re.search(
            r"\b(torch|forward_ad|nn)(\.\w+)*\._[a-zA-Z]", text.replace("torchstiefel.nn", "")
        ), path
        assert not re.search(r"from torch\b[\w.]* import .*\b_[a-z]", text), path
        for node in ast.walk(ast.parse(text)):
            is_own = isinstance(getattr(node, "value", None), ast.Name) and node.value.id == "self"
            name = node.value if isinstance(node, ast.Constant) else getattr(node, "attr", None)
            assert is_own or name not in private, (path, name)


def test_each_name_is_tested():
    tests = Path(__file__).read_text("utf-8") + (
        Path(__file__).parent / "integrations/test_sharded.py"
    ).read_text("utf-8")
    source = Path(internals.__file__).read_text("utf-8")
    names = re.findall(r"^(?:def )?([a-zA-Z]\w+)(?: =|\()", source, re.MULTILINE)
    assert len(names) > 25 and [name for name in names if f"internals.{name}" not in tests] == []


def test_a_missing_name_is_loud(monkeypatch):
    with pytest.raises(RuntimeError, match=r"needs torch\._C\._gone, which torch 2"):
        internals._find("torch._C:_gone")()
    internals.check_overridden()
    monkeypatch.delattr(nn.Module, internals.OVERRIDDEN[0])
    with pytest.raises(RuntimeError, match=r"Module\._apply"):
        internals.check_overridden()


def test_transforms():
    def look(X):
        batched = internals.is_batched_by_vmap(X), internals.is_batched_by_autograd(X)
        seen.append((internals.under_torch_func(), *batched, internals.has_storage(X)))
        return X

    seen, X = [], torch.ones(2, requires_grad=True)
    torch.vmap(look)(look(X))
    Y = 2 * X
    Y.register_hook(look)
    torch.autograd.grad(Y, X, torch.eye(2), is_grads_batched=True)
    assert seen[0] == (False, False, False, True) and seen[1][:3] == (True, True, False)
    assert seen[2] == (False, False, True, False)


def test_modes():
    assert internals.count_dispatch_modes() == 0
    with FlopCounterMode(display=False):
        assert internals.count_dispatch_modes() == 1
        assert type(internals.dispatch_mode_at(0)).__module__ == FlopCounterMode.__module__


def test_switches_of_the_dispatcher():
    X = torch.ones(2, requires_grad=True)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(X, X)
        assert internals.is_forward_mode_enabled()
        with internals.forward_mode(False):
            doubled, is_enabled = 2 * dual, internals.is_forward_mode_enabled()
        assert not is_enabled and forward_ad.unpack_dual(doubled).tangent is None
    with internals.below_autograd():
        assert not (2 * X).requires_grad
    with internals.exclude_dispatch_key(torch.DispatchKey.ADInplaceOrView, True):
        assert torch.ones(2)[:1]._base is None

    class Subclass(torch.Tensor):
        pass

    Y = X.as_subclass(Subclass)
    with internals.without_subclass_functions():
        assert type(2 * Y) is torch.Tensor
    assert not isinstance(Y, nn.Parameter)
    setattr(Y, internals.PARAMETER_MARK, True)
    assert isinstance(Y, nn.Parameter)


def test_precision_flags():
    before = internals.get_fp32_precision("cuda", "matmul")
    internals.set_fp32_precision("cuda", "matmul", "tf32")
    shown = torch.backends.cuda.matmul.fp32_precision
    internals.set_fp32_precision("cuda", "matmul", before)
    assert shown == "tf32" and torch.backends.cuda.matmul.fp32_precision == before
    assert not internals.get_xpu_tf32()
    assert internals.set_xpu_tf32 is torch._C._set_onednn_allow_tf32  # a call warns without an XPU


def test_containers():
    class Box:
        def __init__(self, X):
            self.X = X

    internals.register_pytree_node(Box, lambda box: ([box.X], None), lambda parts, _: Box(*parts))
    assert internals.attribute_key("X").get(Box(1)) == internals.tree_map(abs, Box(-1)).X
    assert torch.vmap(Box)(torch.ones(3)).X.shape == (3,)


def test_modules_and_optimisers():
    norm, rnn = nn.BatchNorm1d(2), nn.RNN(1, 1, bias=False)
    assert internals.own_parameters(norm).pop("bias") is not None and not hasattr(norm, "bias")
    assert internals.own_buffers(norm)["running_var"] is norm.running_var
    assert internals.is_initialised(norm) and not internals.is_initialised(object.__new__(nn.RNN))
    assert not internals.is_managed_by_fsdp(norm)
    assert internals.rnn_weight_names(rnn) == ["weight_ih_l0", "weight_hh_l0"]
    internals.own_parameters(rnn)["weight_ih_l0"] = new = nn.Parameter(torch.ones(1, 1))
    internals.list_rnn_weights(rnn)
    assert getattr(rnn, internals.RNN_WEIGHTS)[0] is new is internals.local_part(new)
    assert callable(getattr(nn.MultiheadAttention, internals.RESET_ATTENTION))
    assert internals.has_own_hooks(torch.optim.SGD([new]))
    assert not internals.has_own_hooks(object.__new__(torch.optim.SGD))
