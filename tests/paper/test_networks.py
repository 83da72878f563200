from typing import get_args

import numpy as np
import pytest
import torch
from torch import nn

import bedres
from bedres import BedresError, settings
from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import steered_layers
from bedres.kernels import steered as kernel
from bedres.learning.augmentation import TRANSFORMS, restore, transform
from bedres.learning.checkpoint import weights_of
from bedres.methods import model_folder, presets
from bedres.paper.networks import BUILDERS, build_network
from evaluation.cases import TINY

BASELINES = ("cnn", "unet", "attention-unet", "fpn")


def test_every_architecture_of_the_settings_can_be_built():
    assert {*BUILDERS, "compact"} == set(get_args(settings.Architecture))


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize("channels", [8, 72])
def test_a_network_keeps_the_grid_and_uses_every_weight(name, channels):
    chosen = presets.load("paper", None, {"model.encoder": "resnet18", "model.channels": channels})
    network = BUILDERS[name](5, chosen.model)
    output = network(torch.randn(1, 5, 32, 32))
    output.square().mean().backward()
    assert output.shape == (1, 1, 32, 32)
    assert all(weight.grad is not None for weight in network.parameters())
    kinds = {type(layer) for layer in network.modules()}
    assert {nn.GroupNorm, nn.LeakyReLU} <= kinds
    assert not {nn.BatchNorm2d, nn.ReLU, nn.ConvTranspose2d} & kinds


@pytest.mark.parametrize("name", BASELINES)
def test_a_network_trains_under_the_default_preset(name, region, tmp_path):
    changes = TINY | {"model.architecture": name, "train.ensemble": name != "fpn"}
    folder = bedres.train(region, tmp_path / "model", split="vertical", settings=changes)
    validated = model_folder.read(folder).calibration.validated
    assert 0 < validated.conditioned < 2 * validated.prior


@pytest.fixture
def steered():
    torch.manual_seed(0)
    network = FoldNetworks(7, presets.load().model, 3, steered=True)
    for weight in network.parameters():
        nn.init.normal_(weight, std=0.2)
    return network.eval()


@pytest.mark.parametrize("which", TRANSFORMS)
def test_the_steered_network_turns_with_the_world(steered, which):
    inputs = torch.randn(2, 7, 32, 48)
    expected = steered(inputs)
    torch.testing.assert_close(restore(steered(transform(inputs, which, [5])), which), expected)
    if which:
        assert (restore(steered(transform(inputs, which)), which) - expected).std() > 0.005


def test_the_kernel_gives_what_the_steered_network_does(steered):
    inputs, reach = torch.randn(1, 7, 64, 80), steered.reach
    expected = steered.cnn[0].in_pytorch(inputs)[0, :, reach:-reach, reach:-reach]
    layers, wanted = steered_layers(weights_of(steered.cnn[0]), np), np.ones(expected.shape[1:])
    found = kernel.steered(layers, steered.cnn[0].aspp.rates, inputs[0].numpy(), reach, wanted)
    torch.testing.assert_close(torch.from_numpy(found), expected)


def test_the_steered_network_learns_alike_by_the_kernel_and_in_pytorch(steered):
    (cnn,), inputs, slopes = steered.cnn, torch.randn(2, 7, 32, 16), torch.randn(2, 3, 32, 16)
    outputs = cnn(inputs), cnn.in_pytorch(inputs)
    assert "ByKernel" in outputs[0].grad_fn.name()
    torch.testing.assert_close(*outputs)
    gradients = [torch.autograd.grad(one, list(cnn.parameters()), slopes) for one in outputs]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_the_steered_network_sees_its_neighbours_but_no_further_than_its_reach(steered):
    inputs, reach = torch.randn(1, 7, 64, 64), steered.reach
    whole = steered(inputs)[..., 24:40, 24:40]
    for border, same in ((reach, True), (4, False)):
        tile = inputs[..., 24 - border : 40 + border, 24 - border : 40 + border]
        assert (
            torch.allclose(steered(tile)[..., border:-border, border:-border], whole, atol=1e-5)
            == same
        )


def test_the_paper_s_network_is_as_published():
    network = build_network(20, presets.load("paper").model)
    kinds = {type(layer) for layer in network.modules()}
    assert {nn.GroupNorm, nn.LeakyReLU} <= kinds
    assert not {nn.BatchNorm2d, nn.ReLU} & kinds
    tile = torch.zeros(1, 20, 64, 64)
    assert network.encoder(tile)[-1].shape == (1, 2048, 4, 4)
    assert network(tile).shape == (1, 1, 64, 64)


@pytest.mark.parametrize(
    "encoder", ["mobilenet_v2", "efficientnet-b0", "vgg11", "mit_b0", "tu-regnetx_002"]
)
def test_any_encoder_serves_and_every_weight_that_trains_gets_a_gradient(encoder):
    """VGG cannot be dilated, EfficientNet keeps layers that it never runs, and MiT is no CNN."""
    chosen = presets.load("paper", None, {"model.encoder": encoder, "model.channels": 16})
    network = build_network(5, chosen.model)
    output = network(torch.randn(2, 5, 64, 64))
    output.square().mean().backward()
    assert output.shape == (2, 1, 64, 64)
    assert all(weight.requires_grad == (weight.grad is not None) for weight in network.parameters())
    assert not any(isinstance(layer, nn.BatchNorm2d) for layer in network.modules())


@pytest.mark.parametrize(
    ("encoder", "message"),
    [("mobilenetv2", "Did you mean 'mobilenet_v2'"), ("tu-nothing", "cannot make a deeplabv3plus")],
)
def test_an_encoder_that_does_not_exist_is_refused(encoder, message):
    with pytest.raises(BedresError, match=message):
        build_network(5, presets.load("paper", None, {"model.encoder": encoder}).model)
