from dataclasses import replace

import pytest
import torch
from torch import nn

from metercast.datamodules.batch import Dimensions
from metercast.lightning_modules.catalogue import models
from metercast.lightning_modules.networks.parts import ByteDropout
from metercast.lightning_modules.networks.transformers.attention import LayerSettings
from metercast.lightning_modules.networks.transformers.encoder_decoder import Core


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in models()
        if name not in ("Blend", "Chronos", "DayTransformer", "GradientBoosting", "RandomForest")
    ],
)
@pytest.mark.parametrize(
    ("lookback", "horizon", "day", "channels", "past", "future"),
    [
        (336, 24, 24, 1, 0, 0),
        (1, 1, 24, 1, 1, 0),
        (100, 200, 24, 3, 3, 2),
        (28, 1, 1, 1, 1, 1),
        (200, 7, 48, 2, 0, 0),
    ],
)
def test_every_network_forecasts_any_shape(name, lookback, horizon, day, channels, past, future, make_batch):
    model = models()[name]()
    lookback = max(lookback, model.input_spec(day).history)
    dimensions = Dimensions(lookback, horizon, day, 3, channels, 9, 9 + past, 9 + future)
    batch = make_batch(dimensions, model.input_spec(day).covariates)
    forecast = model.assemble(dimensions).eval()(replace(batch, target=batch.target * torch.nan))
    assert forecast.shape == (2, channels, horizon)
    assert forecast.isfinite().all()


@pytest.mark.parametrize(
    "name",
    [name for name, model in models().items() if model.fitted_by == "gradients" and name != "DayTransformer"],
)
@pytest.mark.parametrize("precision", [torch.float32, torch.bfloat16])
def test_every_option_wraps_every_network_and_all_weights_learn(name, precision, make_batch):
    model = models()[name](quantiles=[0.1, 0.9], normalise_window=True, weekly_profile=True, iterate=2)
    dimensions = Dimensions(12, 5, 4, 3, 2, 9, 11, 10)
    network, batch = model.assemble(dimensions), make_batch(dimensions)
    with torch.autocast("cpu", enabled=precision == torch.bfloat16):
        loss = model.masked_loss(network(batch), batch)
    loss.backward()
    assert [
        key for key, each in network.named_parameters() if each.grad is None or not each.grad.isfinite().all()
    ] == []
    assert network.eval()(batch).shape == (2, 2, 5, 3)


@pytest.mark.parametrize("causal", [False, True])
def test_the_transformer_computes_what_the_stock_one_does(causal):
    torch.manual_seed(0)
    ours = Core(2, LayerSettings(16, 4, 24, 0.1, 0.0), causal).eval()
    stock = nn.Transformer(16, 4, 2, 2, 24, batch_first=True).eval()
    for parameter in stock.parameters():
        nn.init.normal_(parameter, std=0.3)

    def copy_attention(own, theirs):
        own.projections.load_state_dict({"weight": theirs.in_proj_weight, "bias": theirs.in_proj_bias})
        own.output = theirs.out_proj

    for own, theirs in zip(
        [*ours.encoder[:-1], *ours.decoder], [*stock.encoder.layers, *stock.decoder.layers], strict=True
    ):
        copy_attention(own.attention, theirs.self_attn)
        own.feedforward[0], own.feedforward[3] = theirs.linear1, theirs.linear2
        own.after_attention.norm, own.after_feedforward.norm = theirs.norm1, theirs.norm2
        if hasattr(own, "cross_attention"):
            copy_attention(own.cross_attention, theirs.multihead_attn)
            own.after_cross_attention.norm, own.after_feedforward.norm = theirs.norm2, theirs.norm3
    ours.encoder[-1], ours.decoder_norm = stock.encoder.norm, stock.decoder.norm
    past, future = torch.randn(3, 11, 16), torch.randn(3, 5, 16)
    mask = nn.Transformer.generate_square_subsequent_mask(5) if causal else None
    torch.testing.assert_close(ours(past, future), stock(past, future, tgt_mask=mask))


def test_dropout_drops_its_share_in_every_byte_and_keeps_the_mean():
    torch.manual_seed(0)
    dropout, ones = ByteDropout(0.1), torch.ones(50_001, 8)
    dropped = dropout(ones)
    torch.testing.assert_close(
        (dropped == 0).float().mean(dim=0), torch.full((8,), 26 / 256), atol=0.005, rtol=0
    )
    assert dropped.mean().item() == pytest.approx(1, abs=0.003)
    assert dropout.eval()(ones) is ones
