import json

import huggingface_hub
import pytest
import timm
import torch
from safetensors.torch import load_file, save_file

import bedres
from bedres import BedresError
from bedres.methods import model_folder, presets
from bedres.paper.networks import BUILDERS
from bedres.paper.networks.pretrained import load_pretrained
from bedres.runtime.ranks import Ranks
from glaciers import QUICK_PAPER, predicted
from methods.test_stored_formats import STORED, inputs


def chosen(pretrained, encoder="resnet18"):
    changes = {"model.pretrained": pretrained, "model.encoder": encoder, "model.channels": 32}
    return presets.load("paper", overrides=changes).model


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Weights as the hub has them, whose normalisation is far from doing nothing."""
    torch.manual_seed(0)
    weights = timm.create_model("resnet18").state_dict()
    for tensor in weights.values():
        if tensor.ndim == 1:
            tensor.uniform_(0.5, 1.5)
    folder = tmp_path_factory.mktemp("weights")
    save_file(weights, folder / "model.safetensors")
    return folder


def assert_gives_the_features_of(path, architecture, pretrained):
    original = timm.create_model("resnet18").eval()
    original.load_state_dict(load_file(path))
    network = BUILDERS[architecture](3, chosen(pretrained)).train()
    load_pretrained(network, chosen(pretrained))
    encoder = network.encoder
    image = torch.randn(2, 3, 64, 64)
    expected = original.forward_intermediates(image, intermediates_only=True)
    # DeepLabV3+ dilates the last stage.
    stages = 5 if architecture == "fpn" else 4
    for ours, theirs in zip(encoder(image)[1:][:stages], expected[:stages], strict=True):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-4 * theirs.abs().max().item())


@pytest.mark.parametrize("architecture", ["deeplabv3plus", "fpn"])
def test_an_encoder_gives_the_pretrained_features_even_in_training(folder, architecture):
    assert_gives_the_features_of(folder / "model.safetensors", architecture, folder)


@pytest.mark.parametrize("name", ["regnetx_002", "convnext_atto"])
def test_an_encoder_of_timm_takes_its_pretrained_weights(tmp_path, name):
    original = timm.create_model(name).eval()
    save_file(original.state_dict(), tmp_path / "model.safetensors")
    network = BUILDERS["fpn"](3, chosen(tmp_path, f"tu-{name}")).train()
    load_pretrained(network, chosen(tmp_path, f"tu-{name}"))
    image = torch.randn(2, 3, 64, 64)
    torch.testing.assert_close(network.encoder(image)[-1], original.forward_features(image))


def test_the_usual_weights_come_from_the_hub():
    try:
        path = huggingface_hub.hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
    except Exception as error:
        pytest.skip(f"the hub cannot be reached: {error!r:.100}")
    assert_gives_the_features_of(path, "fpn", True)


def test_a_trained_model_keeps_the_normalisation_and_needs_the_weights_no_more(
    folder, small_region, tmp_path
):
    (link := tmp_path / "weights").symlink_to(folder)
    changes = QUICK_PAPER | {"model.pretrained": str(link)}
    model = bedres.train(small_region, tmp_path / "m", preset="paper", settings=changes)
    link.unlink()
    stored, original = (
        load_file(model / "weights.safetensors"),
        load_file(folder / "model.safetensors"),
    )
    for name in ("layer3.0.bn1.running_var", "layer3.0.conv1.weight"):
        torch.testing.assert_close(stored[f"encoder.{name}"], original[name], rtol=0, atol=2e-3)
    assert predicted(model, small_region, tmp_path / "bed.nc").bed.notnull().all()


def test_a_pretrained_model_of_version_2_has_group_normalisation(tmp_path):
    model, _ = inputs(STORED / "v2" / "paper", tmp_path)
    record = json.loads((model / "model.json").read_text())
    record["settings"]["model"]["pretrained"] = True
    (model / "model.json").write_text(json.dumps(record))
    network = model_folder.read_network(model, model_folder.read(model), Ranks(torch.device("cpu")))
    assert isinstance(network.encoder.bn1, torch.nn.GroupNorm)


def test_weights_that_cannot_serve_are_refused_by_cause(folder, tmp_path, monkeypatch):
    def offline(*_):
        raise OSError("no route to host")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    network = BUILDERS["fpn"](3, chosen(True, "resnet34"))
    for model, cause in (
        (chosen(True, "resnext101_32x4d"), "no ImageNet weights are known for resnext101_32x4d"),
        (chosen(folder, "resnet34"), "not the weights of a resnet34: layer1.2"),
        (chosen(tmp_path), "model.safetensors: cannot be read"),
        (chosen(True), "timm/resnet18.a1_in1k is no folder here.*no route to host"),
    ):
        with pytest.raises(BedresError, match=cause):
            load_pretrained(network, model)


@pytest.mark.parametrize(("word", "value"), [("False", False), ("yes", True), (0, False)])
def test_a_word_for_yes_or_no_is_no_name_of_weights(word, value):
    assert chosen(word).pretrained is value
