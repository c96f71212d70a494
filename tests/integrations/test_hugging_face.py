"""Constrained layers in tiny transformers models, and under PEFT's adapters."""

import copy
import warnings

import peft
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from transformers import LlamaConfig, LlamaForCausalLM, PretrainedConfig, PreTrainedModel

import torchstiefel as ts
from tests.test_project import deviation
from torchstiefel.nn import OrthogonalLinear, freeze, orthogonal

IDS = torch.tensor([[1, 5, 2, 7]])


class TinyConfig(PretrainedConfig):
    model_type = "tiny_orthogonal"


class Encoder(PreTrainedModel):
    config_class = TinyConfig

    def __init__(self, config):
        super().__init__(config)
        self.table = orthogonal(nn.Embedding(9, 4, padding_idx=0))
        if getattr(config, "has_head", False):
            self.head = OrthogonalLinear(4, 4, rotation=True)
        self.post_init()

    def forward(self, ids):
        return self.head(self.table(ids))


class OrthogonalLlama(LlamaForCausalLM):
    def __init__(self, config):
        super().__init__(config)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is tied to")  # the next line ties them anew
            orthogonal(self.model.embed_tokens)
        self.tie_weights()


def llama(kind=LlamaForCausalLM, **options):
    sizes = {"hidden_size": 8, "intermediate_size": 12, "num_attention_heads": 2}
    return kind(LlamaConfig(vocab_size=16, num_hidden_layers=1, **sizes, **options))


def step(model):
    output = model(IDS)
    getattr(output, "logits", output).sin().sum().backward()
    torch.optim.SGD(model.parameters(), lr=0.1).step()
    return model


def test_a_new_head_is_initialised_and_loaded_weights_are_left(tmp_path):
    saved = Encoder(TinyConfig())
    assert not saved.table.weight[0].any()
    saved.table.weight_unconstrained.data.normal_()
    saved.save_pretrained(tmp_path)
    model = Encoder.from_pretrained(tmp_path, config=TinyConfig(has_head=True))
    assert torch.equal(model.table.weight_unconstrained, saved.table.weight_unconstrained)
    free = model.head.weight_unconstrained
    assert deviation(free) < 1e-5 and free.det() > 0


def test_trained_and_frozen_checkpoints_come_back(tmp_path):
    model = step(Encoder(TinyConfig(has_head=True)))
    model.save_pretrained(tmp_path / "trained")
    assert torch.equal(Encoder.from_pretrained(tmp_path / "trained")(IDS), model(IDS))
    freeze(copy.deepcopy(model)).save_pretrained(tmp_path / "frozen")
    assert_close(Encoder.from_pretrained(tmp_path / "frozen")(IDS), model(IDS))


@pytest.mark.parametrize("tied", [False, True])
def test_resizing_a_constrained_table(tied):
    model = llama(OrthogonalLlama, tie_word_embeddings=tied)
    with pytest.warns(UserWarning, match="freeze"):
        table = model.resize_token_embeddings(20, mean_resizing=False)
    assert step(model)(IDS).logits.shape == (1, 4, 20)
    assert table.weight.shape == (20, 8) and deviation(table.weight) < 1e-5
    assert torch.equal(model.lm_head.weight, table.weight) == tied


def test_a_tied_model_comes_back_tied(tmp_path):
    model = step(llama(OrthogonalLlama, tie_word_embeddings=True))
    model.save_pretrained(tmp_path)
    loaded = OrthogonalLlama.from_pretrained(tmp_path)
    assert loaded.lm_head.weight_unconstrained is loaded.model.embed_tokens.weight_unconstrained
    assert_close(loaded(IDS).logits, model(IDS).logits)


def test_a_plain_model_loads_into_a_constrained_class(tmp_path):
    plain = llama(tie_word_embeddings=True)
    plain.model.save_pretrained(tmp_path)  # whose keys lack the prefix "model."
    with pytest.warns(UserWarning, match="freeze"):
        loaded = OrthogonalLlama.from_pretrained(tmp_path)
    assert_close(loaded.lm_head.weight, ts.project(plain.lm_head.weight))


def adapted(config):
    model = llama()
    layer = orthogonal(model.model.layers[0].self_attn.o_proj)
    layer.weight_unconstrained.data.normal_()
    return peft.get_peft_model(model, config).eval(), layer


@pytest.mark.parametrize("safe_merge", [False, True])
def test_an_orthogonal_adapter_merges_quietly(safe_merge):
    options = {"r": 0, "oft_block_size": 4, "init_weights": False, "use_cayley_neumann": False}
    model, layer = adapted(peft.OFTConfig(target_modules=["o_proj"], **options))
    expected, before = model(IDS).logits, layer.weight.clone()
    assert_close(model.merge_and_unload(safe_merge=safe_merge)(IDS).logits, expected)
    assert (layer.weight - before).abs().max() > 0.01


def test_lora_warns_on_merging_and_is_exact_after_freezing():
    model, layer = adapted(peft.LoraConfig(target_modules=["o_proj"], r=2, init_lora_weights=False))
    expected, before = model(IDS).logits, layer.weight.clone()
    change = model.base_model.model.model.layers[0].self_attn.o_proj.get_delta_weight("default")
    with pytest.warns(UserWarning, match="freeze"):
        model.merge_adapter()
    assert_close(layer.weight, ts.project(before + change))
    model.unmerge_adapter()
    assert_close(layer.weight, before)
    assert_close(freeze(model).merge_and_unload()(IDS).logits, expected)
