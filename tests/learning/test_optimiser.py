import torch

from bedres.learning.optimiser import AdamW


def test_steps_are_those_of_the_library_s_class():
    ours, theirs = ([torch.linspace(-1, 1, n).requires_grad_() for n in (5, 3)] for _ in "ab")
    optimiser, peer = (
        AdamW(ours, 0.3, 1e-6),
        torch.optim.AdamW(theirs, 0.1, eps=1e-6, weight_decay=0.3),
    )
    for used in (1, 2, 2, 1):
        for weights, one in ((ours, optimiser), (theirs, peer)):
            one.zero_grad()
            torch.cat(weights[:used]).exp().sum().backward()
        optimiser.step(0.1)
        peer.step()
    torch.testing.assert_close(ours, theirs)


def test_a_loss_scaler_can_skip_a_step_and_take_one():
    weight, scaler = torch.ones(1, requires_grad=True), torch.amp.GradScaler("cpu")
    optimiser = AdamW([weight])
    for slope, expected in ((torch.inf, 1.0), (3.0, 0.75)):
        optimiser.zero_grad()
        scaler.scale(weight * slope).backward()
        scaler.step(optimiser, 0.25)
        scaler.update()
        torch.testing.assert_close(weight.item(), expected)
    assert weight.grad == 3
