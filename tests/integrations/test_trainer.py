"""`keep_orthonormal` on a tiny GPT-2 with tied weights, under the Trainer of transformers."""

import copy

import peft
import pytest
import torch
from torch.testing import assert_close
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainerCallback, TrainingArguments

import torchstiefel as ts
from tests.test_project import deviation
from torchstiefel._inputs.sharded import whole

pytestmark = pytest.mark.filterwarnings("ignore:.*pin_memory")
TEXTS = [{"input_ids": ids, "labels": ids} for ids in (torch.arange(64).view(8, 8) % 20)]


def gpt2():
    torch.manual_seed(0)
    drops = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    sizes = {"n_layer": 1, "n_embd": 16, "n_head": 2, "vocab_size": 20, "n_positions": 8}
    return GPT2LMHeadModel(GPT2Config(**sizes, **drops, bos_token_id=0, eos_token_id=0))


def weights_of(model):
    return [
        model.transformer.wte.weight,
        model.lm_head.weight,
        model.transformer.h[0].attn.c_proj.weight,
    ]


class Orthonormal(TrainerCallback):
    """The recipe of the manual, with a record of each step."""

    def __init__(self, choose):
        self.choose, self.deviations = choose, []

    def on_train_begin(self, args, state, control, model, optimizer, **_):
        ts.optim.keep_orthonormal(optimizer, self.choose(model))

    def on_step_end(self, args, state, control, model, **_):
        self.deviations += [deviation(whole(W.detach())) for W in self.choose(model)]


def trained(model, choose, folder, checkpoint=None, **options):
    arguments = TrainingArguments(
        str(folder), max_steps=6, save_steps=3, learning_rate=0.02, per_device_train_batch_size=2,
        gradient_accumulation_steps=2, use_cpu=True, report_to=[], disable_tqdm=True, **options,
    )  # fmt: skip
    callback, batch = Orthonormal(choose), torch.stack([text["labels"] for text in TEXTS])
    before = model(batch, labels=batch).loss
    trainer = Trainer(model, arguments, train_dataset=TEXTS, callbacks=[callback])
    trainer.train(resume_from_checkpoint=checkpoint and str(folder / checkpoint))
    assert callback.deviations and max(callback.deviations) < 1e-5
    assert model(batch, labels=batch).loss < before
    return model


def test_it_trains_resumes_and_comes_back_exactly(tmp_path):
    model = trained(gpt2(), weights_of, tmp_path)
    resumed = trained(gpt2(), weights_of, tmp_path, "checkpoint-3")
    assert_close(resumed.state_dict(), model.state_dict(), atol=0, rtol=0)
    model.save_pretrained(tmp_path / "saved")
    loaded = GPT2LMHeadModel.from_pretrained(tmp_path / "saved")
    assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0)
    assert loaded.lm_head.weight is loaded.transformer.wte.weight


def test_with_adapters(tmp_path):
    def choose(model):
        adapters = [W for name, W in model.named_parameters() if "lora_A" in name]
        return [*adapters, model.get_input_embeddings().weight]

    base = gpt2()
    ts.optim.keep_orthonormal(torch.optim.SGD(base.parameters()), base.transformer.wte.weight)
    config = peft.LoraConfig(r=4, target_modules=["c_attn"], fan_in_fan_out=True)
    model = trained(peft.get_peft_model(copy.deepcopy(base), config), choose, tmp_path)
    resumed = peft.get_peft_model(copy.deepcopy(base), config)
    assert_close(
        trained(resumed, choose, tmp_path, "checkpoint-3").state_dict(), model.state_dict()
    )
    model.save_pretrained(tmp_path / "saved")
    loaded = peft.PeftModel.from_pretrained(base, tmp_path / "saved")
    assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0)


def test_saving_a_stock_model_with_a_constrained_layer_warns(tmp_path):
    model = gpt2()
    ts.nn.orthogonal(model.transformer.h[0].attn.c_proj)
    with pytest.warns(UserWarning, match="from_pretrained would leave.*c_proj.weight random"):
        model.save_pretrained(tmp_path)
    ts.nn.freeze(model).save_pretrained(tmp_path)


def test_a_transformers_that_is_not_known(monkeypatch):
    monkeypatch.delattr("transformers.modeling_utils.convert_and_load_state_dict_in_model")
    with pytest.warns(UserWarning, match="this version of transformers"):
        ts.nn.OrthogonalLinear(3, 3, device="meta").state_dict()
