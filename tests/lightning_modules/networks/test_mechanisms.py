"""Each special mechanism against a slow, plain calculation."""

import cmath
import math
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
from sklearn.ensemble import RandomForestRegressor
from torch import nn
from torch.testing import assert_close

from metercast.datamodules.batch import Dimensions
from metercast.lightning_modules.models.random_forest import as_tensors
from metercast.lightning_modules.networks.baselines import Forest
from metercast.lightning_modules.networks.feedforward import LinearMap, TemporalConvolutions
from metercast.lightning_modules.networks.parts import Decoding, Decomposition, moving_average
from metercast.lightning_modules.networks.recurrent import EncoderDecoderGRU
from metercast.lightning_modules.networks.transformers.attention import LayerSettings
from metercast.lightning_modules.networks.transformers.autoformer import AutoCorrelation
from metercast.lightning_modules.networks.transformers.autoregressive import StepByStep
from metercast.lightning_modules.networks.transformers.encoder_decoder import EncoderDecoder
from metercast.lightning_modules.networks.transformers.fedformer import FrequencyAttention, FrequencyBlock
from metercast.lightning_modules.networks.transformers.informer import Distilling, ProbSparseAttention
from metercast.lightning_modules.networks.transformers.patch_tst import cut_patches
from metercast.lightning_modules.networks.transformers.tft import InterpretableAttention, VariableSelection
from metercast.lightning_modules.networks.transformers.wavelets import Multiwavelets, WaveletBlock
from metercast.lightning_modules.networks.wrappers import Iterated, WindowNormalised, WithWeeklyProfile

SETTINGS = LayerSettings(d_model=6, heads=2, feedforward=8, dropout=0.0, attention_dropout=0.0)
SIZE = Dimensions(20, 7, 4, 3, 2, 9, 9, 9)
CLOSE = {"atol": 1e-4, "rtol": 1e-4}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def plain_average(values, kernel):
    steps = values.shape[1]
    windows = [[min(max(t - kernel // 2 + i, 0), steps - 1) for i in range(kernel)] for t in range(steps)]
    return torch.stack([values[:, window].mean(dim=1) for window in windows], dim=1)


def plain_modes(values, chosen):
    """[..., steps, width] to [..., modes, width], by the sums that define the Fourier transform."""
    steps = values.shape[-2]
    waves = torch.tensor(
        [[cmath.exp(-2j * math.pi * mode * t / steps) for t in range(steps)] for mode in chosen.tolist()]
    )
    return waves @ values.to(waves.dtype) / steps**0.5


def plain_inverse(modes, chosen, steps):
    waves = [
        [
            (1 if 2 * mode in (0, steps) else 2) * cmath.exp(2j * math.pi * mode * t / steps)
            for mode in chosen.tolist()
        ]
        for t in range(steps)
    ]
    return (torch.tensor(waves) @ modes).real / steps**0.5


@pytest.mark.parametrize("kernel", [1, 4, 5, 25])
def test_the_moving_average(kernel):
    values = torch.randn(2, 11, 3)
    assert_close(moving_average(values, kernel), plain_average(values, kernel))


def test_the_mixture_of_decompositions():
    mixture, values = Decomposition([2, 5, 8]), torch.randn(2, 11, 3)
    weights = mixture.gate(values[..., None]).softmax(dim=-1)
    trend = sum(weights[..., at] * plain_average(values, kernel) for at, kernel in enumerate([2, 5, 8]))
    assert_close(mixture(values), (values - trend, trend))


def test_dlinear_and_nlinear(make_batch):
    batch, dlinear, nlinear = make_batch(SIZE), LinearMap(SIZE, "dlinear", 5), LinearMap(SIZE, "nlinear", 5)
    trend = plain_average(batch.past_load.transpose(1, 2), 5).transpose(1, 2)
    assert_close(dlinear(batch), dlinear.linear(batch.past_load - trend) + dlinear.trend(trend))
    assert_close(nlinear(replace(batch, past_load=batch.past_load + 9)), nlinear(batch) + 9)


@pytest.mark.parametrize("memory_steps", [7, 12, 20])
def test_auto_correlation_by_fft_equals_direct_sums(memory_steps):
    queries, keys, values = torch.randn(2, 2, 12, 3), *torch.randn(2, 2, 2, memory_steps, 3)
    mixed = AutoCorrelation(SETTINGS, factor=2).mix(queries, keys, values, False)
    keys, values = (nn.functional.pad(each, (0, 0, 0, 12 - memory_steps)) for each in (keys, values))
    for window in range(2):
        correlation = torch.stack(
            [(queries[window] * keys[window].roll(delay, 1)).mean() for delay in range(12)]
        )
        best = correlation.topk(int(2 * math.log(12)))
        rolled = [values[window].roll(-delay, 1) for delay in best.indices.tolist()]
        assert_close(mixed[window], sum(map(torch.mul, best.values.softmax(0), rolled)), **CLOSE)


@pytest.mark.parametrize("causal", [False, True])
def test_probsparse_attention_query_by_query(causal):
    attention, (queries, keys, values) = (
        ProbSparseAttention(SETTINGS, factor=2).eval(),
        torch.randn(3, 2, 2, 30, 3),
    )
    mixed = attention.mix(queries, keys, values, causal)
    for at in product(range(2), range(2)):
        sampled = queries[at] @ keys[at][attention.sample(30)].T
        active = (sampled.max(dim=1).values - sampled.mean(dim=1)).topk(8).indices
        for step in range(30):
            seen = slice(step + 1 if causal else 30)
            scores = keys[at][seen] @ queries[at][step] / 3**0.5
            assert_close(mixed[at][step], (scores * (step in active)).softmax(0) @ values[at][seen])


def test_distilling_pools_each_three_steps_to_half_the_length():
    distilling, tokens = Distilling(6).eval(), torch.randn(2, 9, 6)
    convolved = distilling.layers(tokens)
    expected = [convolved[:, max(0, step - 1) : step + 2].amax(dim=1) for step in range(0, 9, 2)]
    assert_close(distilling(tokens), torch.stack(expected, dim=1))


@pytest.mark.parametrize("steps", [11, 12])
def test_the_frequency_block(steps):
    block, tokens = FrequencyBlock(SETTINGS, steps, modes=4), torch.randn(2, steps, 6)
    heads = []
    for head, part in enumerate(block.input(tokens).chunk(2, dim=-1)):
        modes, kernel = plain_modes(part, block.modes.chosen), torch.view_as_complex(block.kernel[head])
        mixed = torch.stack([modes[:, mode] @ kernel[mode] for mode in range(4)], dim=1)
        heads.append(plain_inverse(mixed, block.modes.chosen, steps))
    assert_close(block(tokens), block.output(torch.cat(heads, dim=-1)), **CLOSE)


def test_the_frequency_attention():
    attention = FrequencyAttention(SETTINGS, 12, 9, modes=4)
    queries, keys, values = torch.randn(2, 2, 12, 3), *torch.randn(2, 2, 2, 9, 3)
    ours, theirs = attention.query_modes.chosen, attention.memory_modes.chosen
    scores = plain_modes(queries, ours) @ plain_modes(keys, theirs).transpose(2, 3) / 3**0.5
    mixed = (scores.real.tanh() + 1j * scores.imag.tanh()) @ plain_modes(values, theirs) / 2
    assert_close(attention.mix(queries, keys, values, False), plain_inverse(mixed, ours, 12), **CLOSE)


def test_patches():
    patches = cut_patches(torch.arange(8.0)[None, None], patch=4, stride=2)[0, 0]
    assert patches.tolist() == [[0, 1, 2, 3], [2, 3, 4, 5], [4, 5, 6, 7], [6, 7, 7, 7]]


def test_multiwavelets_lose_nothing_and_find_no_detail_in_a_polynomial():
    wavelets, tokens = Multiwavelets(4), torch.randn(3, 7, 4)
    assert_close(wavelets.join(*wavelets.split(tokens), 7), tokens, **CLOSE)
    # The line y = x over two steps, in each step's orthonormal Legendre polynomials.
    line = torch.tensor([[[0.5, 12**-0.5, 0, 0], [1.5, 12**-0.5, 0, 0]]])
    smooth, detail = wavelets.split(line)
    assert_close(smooth, 2**0.5 * torch.tensor([[[1, 3**-0.5, 0, 0]]]), **CLOSE)
    assert_close(detail, torch.zeros(1, 1, 4), **CLOSE)


@pytest.mark.parametrize(("fourier", "steps"), [(FrequencyBlock, [13]), (FrequencyAttention, [13, 3])])
def test_a_wavelet_block_keeps_the_length_and_uses_all_its_weights(fourier, steps):
    block = WaveletBlock(lambda *lengths: fourier(SETTINGS, *lengths, 4), SETTINGS.d_model, *steps)
    output = block(*(torch.randn(2, count, SETTINGS.d_model) for count in steps))
    output.square().sum().backward()
    assert output.shape == (2, 13, SETTINGS.d_model)
    assert all(weight.grad.any() for weight in block.parameters())


@pytest.mark.parametrize("future_calendar", [False, True])
def test_cached_generation_equals_running_the_whole_decoder_at_each_step(make_batch, future_calendar):
    network, batch = StepByStep(SIZE, 2, SETTINGS, Decoding(True, future_calendar)).eval(), make_batch(SIZE)
    load = torch.zeros_like(batch.target)
    for step in range(SIZE.horizon):
        load[..., step] = network.teacher_forced(batch, load)[..., step].detach()
    assert_close(network(batch), load, **CLOSE)


DECODERS = [partial(StepByStep, SIZE, 2, SETTINGS), partial(EncoderDecoderGRU, SIZE, 8)]


@pytest.mark.parametrize("decoder", DECODERS)
@pytest.mark.parametrize("future_calendar", [False, True])
def test_a_decoder_on_its_own_forecasts_trains_as_it_runs(make_batch, decoder, future_calendar):
    network, batch = decoder(Decoding(False, future_calendar)), make_batch(SIZE)
    changed = replace(batch, future_covariates=batch.future_covariates + (torch.arange(7) == 3)[:, None])
    trained = network(batch)
    assert trained.requires_grad
    assert (trained != network(changed)).any(dim=0).any(dim=0).tolist().index(True) == 4 - future_calendar
    assert_close(trained, network.eval()(batch), **CLOSE)


@pytest.mark.parametrize("decoder", DECODERS)
def test_teacher_forcing_shows_a_step_only_the_readings_before_it(make_batch, decoder):
    network, batch = decoder(Decoding(True, False)), make_batch(SIZE)
    changed = replace(batch, target=batch.target + (torch.arange(7) == 3))
    assert (network(batch) != network(changed)).any(dim=0).any(dim=0).tolist() == [False] * 4 + [True] * 3
    gap = {"target_mask": (torch.arange(7) != 3).expand(2, 2, 7)}
    assert_close(network(replace(changed, **gap)), network(replace(batch, **gap)))


def test_the_building_transformers_decoder_starts_with_history_and_is_masked(make_batch):
    network, batch, seen = EncoderDecoder(SIZE, 1, SETTINGS, causal=True, start=4), make_batch(SIZE), []
    network.future_embedding.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    changed = replace(batch, future_covariates=batch.future_covariates + (torch.arange(7) == 5)[:, None])
    assert (network(batch) != network(changed)).any(dim=0).any(dim=0).tolist() == [False] * 5 + [True] * 2
    assert_close(
        seen[0][..., :2].transpose(1, 2), torch.cat([batch.past_load[..., -4:], torch.zeros(2, 2, 7)], -1)
    )


def test_the_convolutions_are_causal_and_reach_over_the_lookback():
    blocks, steps = (
        TemporalConvolutions(SIZE, 32, 2, 0.0, True).blocks,
        torch.randn(4, 11, 20, requires_grad=True),
    )
    for step in (10, 19):
        (gradient,) = torch.autograd.grad(blocks(steps)[..., step].sum(), steps)
        assert gradient.abs().sum(dim=(0, 1)).bool().tolist() == [each <= step for each in range(20)]


def test_the_fusion_transformers_attention_and_selection():
    attention, tokens = InterpretableAttention(6, 2), torch.randn(2, 9, 6)
    later = torch.ones(9, 9).triu(1).bool()
    heads = zip(attention.queries(tokens).chunk(2, -1), attention.keys(tokens).chunk(2, -1), strict=True)
    weights = (
        sum((queries @ keys.mT / 3**0.5).masked_fill(later, -math.inf).softmax(-1) for queries, keys in heads)
        / 2
    )
    assert_close(attention(tokens, 4), attention.output(weights @ attention.values(tokens))[:, -4:])

    selection, steps, context = VariableSelection(3, 6, 0.0), torch.randn(2, 9, 3), torch.randn(2, 1, 6)
    embedded = [steps[..., at, None] * selection.slopes[at] + selection.offsets[at] for at in range(3)]
    weights = selection.scores(torch.cat(embedded, dim=-1), context).softmax(dim=-1)
    assert_close(
        selection(steps, context),
        sum(weights[..., at, None] * selection.each[at](embedded[at]) for at in range(3)),
    )


def test_the_forest_as_tensors_forecasts_what_scikit_learn_does(make_batch):
    network, random = Forest(SIZE), np.random.default_rng(0)
    forest = RandomForestRegressor(7, max_depth=6, random_state=0)
    forest.fit(random.normal(size=(300, network.width)), random.normal(size=(300, 7)))
    network.load_state_dict(as_tensors(forest))
    batch = make_batch(SIZE)
    np.testing.assert_allclose(
        network(batch).flatten(0, 1), forest.predict(network.features(batch).flatten(0, 1)), atol=1e-6
    )


def test_window_normalisation_follows_any_level_and_scale(make_batch):
    network, batch = WindowNormalised(LinearMap(SIZE, "plain", 1)), make_batch(SIZE)
    small, large = (
        network(replace(batch, past_load=scale * batch.past_load + level))
        for scale, level in ((30, 0), (90, 500))
    )
    assert_close(large, 3 * small + 500, atol=0.01, rtol=0)


class Rule(nn.Module):
    """The load of two steps ago, plus the first calendar feature then and now, plus the step of the week."""

    def forward(self, batch):
        steps = batch.future_covariates.shape[1]
        calendar = batch.past_covariates[:, -2:, 0][:, :steps] + batch.future_covariates[..., 0]
        return batch.past_load[..., -2:][..., :steps] + (calendar + batch.week_slot[:, -steps:])[:, None]


def test_iterated_forecasts_equal_a_plain_recursion(make_batch):
    batch = make_batch(SIZE)
    load, calendar = (
        list(batch.past_load.unbind(-1)),
        torch.cat([batch.past_covariates, batch.future_covariates], 1)[..., 0],
    )
    for step in range(20, 27):
        load.append(
            load[-2] + (calendar[:, step - 2] + calendar[:, step] + batch.week_slot[:, step])[:, None]
        )
    for steps in (1, 2):
        assert_close(Iterated(Rule(), steps).eval()(batch), torch.stack(load[20:], dim=-1))


def test_the_weekly_profile_is_taken_out_and_put_back(make_batch):
    inner, batch = LinearMap(SIZE, "plain", 1), make_batch(SIZE)
    network = WithWeeklyProfile(inner, SIZE).eval()
    nn.init.normal_(network.profile.own)
    past, future = network.profile(batch.series, batch.week_slot).split([20, 7], dim=-1)
    assert_close(network(replace(batch, past_load=batch.past_load + past)), inner(batch) + future)
