"""A trained model as one function of tensors in real units, which ONNX can hold."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from metercast.datamodules.batch import Batch
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.calendar import CONTEXTUAL, FEATURES
from metercast.datamodules.windows.lookback_scale import filled_before_first_reading, offset_and_scale
from metercast.datamodules.windows.windowed import WindowedData
from metercast.datamodules.windows.windows import IndexedBatch
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.finishing import RawForecast

MOST_NETWORKS = 16
"""The graph runs each of them on every window."""


@dataclass(frozen=True)
class Feature:
    """A column of the covariate tensors. Its scaler has an entry per value of the input `meter`."""

    name: str
    mean: np.ndarray
    deviation: np.ndarray


class Graph(nn.Module):
    """The input `meter` indexes `meters`, or is -1 for another. A multivariate model has one for all."""

    def __init__(self, model: Forecaster, data: WindowedData) -> None:
        super().__init__()
        groups = [group for group in data.groups[:-1] if group.rows.size and model.ready[group.model or 0]]
        if not 0 < len(groups) <= MOST_NETWORKS:
            raise InputError(
                f"The checkpoint has {len(groups)} trained networks for these data, and one file holds 1 to "
                f"{MOST_NETWORKS}. " + Message("Choose meters with {data.series}, or export a global model.")
            )
        self.networks = nn.ModuleList(model.networks[group.model or 0] for group in groups)
        self.rows = np.concatenate([group.rows for group in groups])
        self.meters = [data.panel.series[row] for row in self.rows.ravel()]
        self.serves_others = data.preparation.grouping.unseen_group is not None
        self.features = _features(data, self.rows)
        self.levels, self.day = model.quantiles, data.panel.grid.steps_per_day
        self.horizon, self.knows_distribution = data.horizon, model.knows_distribution

        def with_others(table: np.ndarray, last: float) -> Tensor:
            return torch.from_numpy(np.concatenate([table, np.full_like(table[:1], last)]))

        owners = np.concatenate([np.full(len(group.rows), number) for number, group in enumerate(groups)])
        self.owner = with_others(owners, 0 if self.serves_others else -1)
        series = np.concatenate([group.series for group in groups])
        self.series = with_others(series, data.dimensions(0).series)
        scaler, pooled = data.preparation.input_scaler_for(data.panel.series), data.preparation.pooled
        self.mean, self.deviation = (
            with_others(table[self.rows], table[0] if pooled else np.nan).float()[..., None]
            for table in (scaler.mean, scaler.deviation)
        )
        self.floor = with_others(data.floors()[self.rows], 0)
        self.outputs = 1 + len(model.network_quantiles)
        self.rule = (
            model.interval_rule(with_others(data.trained_rows[self.rows], -1)) if self.levels else None
        )
        means = np.stack([feature.mean for feature in self.features], axis=-1)
        deviations = np.stack([feature.deviation for feature in self.features], axis=-1)
        self.feature_mean = torch.tensor(means).float()[:, None]
        self.feature_deviation = torch.tensor(deviations).float()[:, None]

    def forward(
        self,
        meter: Tensor,
        load: Tensor,
        observed: Tensor,
        past_covariates: Tensor,
        future_covariates: Tensor,
        week_slot: Tensor,
        lead: Tensor,
    ) -> tuple[Tensor, ...]:
        meter = torch.where((meter < 0) | (meter >= len(self.rows)), len(self.rows), meter)
        load = filled_before_first_reading(load)
        offset, scale = offset_and_scale(load, self.mean[meter], self.deviation[meter])
        target = load.new_zeros(load.shape[0], load.shape[1], future_covariates.shape[1])
        batch = Batch(
            past_load=_or_zero((load - offset) / scale),
            past_mask=observed,
            past_covariates=self._standardised(past_covariates, meter),
            future_covariates=self._standardised(future_covariates, meter),
            week_slot=week_slot,
            series=self.series[meter],
            target=target,
            target_mask=target > 0,
            offset=offset,
            scale=scale,
        )
        usable = (observed.float().amax(dim=-1, keepdim=True) > 0) & (scale > 0)
        in_real_units = self._outputs(batch, meter) * scale[..., None] + offset[..., None]
        outputs = torch.where(usable[..., None], in_real_units, torch.nan)
        steps = (lead[:, None] + torch.arange(self.horizon)).clamp(max=target.shape[-1] - 1)

        def trim(values: Tensor) -> Tensor:
            flat = values.flatten(3)
            index = steps[:, None, :, None].expand(-1, flat.shape[1], -1, flat.shape[-1])
            return flat.gather(2, index).unflatten(3, values.shape[3:])

        floor = torch.where(load.amin(dim=-1) < 0, -torch.inf, self.floor[meter])
        raw = RawForecast(
            outputs, trim, floor, batch.past_load, observed, offset, scale, self.day, self.knows_distribution
        )
        if self.rule is None:
            return (raw.values,)
        return raw.values, raw.intervals(replace(self.rule, factors=self.rule.factors[meter])).values

    def inputs(self, indexed: IndexedBatch) -> dict[str, Tensor]:
        """Return the inputs from which the graph forecasts these windows."""
        batch, gatherer, timed = indexed.batch, indexed.gatherer, indexed.timed
        assert timed is not None
        numbers = {row: number for number, row in enumerate(self.rows[:, 0].tolist())}
        meter = torch.tensor([numbers.get(row, -1) for row in indexed.rows[:, 0].tolist()])
        starts = indexed.origins - gatherer.lookback
        load, observed = gatherer.actuals(indexed.rows, starts, gatherer.lookback)
        inputs = {"meter": meter, "load": load, "observed": observed}
        for name in ("past_covariates", "future_covariates"):
            values = getattr(batch, name)
            mean, deviation = self._scaler(meter, values.shape[-1])
            inputs[name] = _or_zero(values * deviation) + _or_zero(mean)
        lead = torch.from_numpy(timed.origins - timed.cutoffs)
        return inputs | {"week_slot": batch.week_slot, "lead": lead}

    def _scaler(self, meter: Tensor, columns: int) -> tuple[Tensor, Tensor]:
        return self.feature_mean[..., :columns][meter], self.feature_deviation[..., :columns][meter]

    def _standardised(self, values: Tensor, meter: Tensor) -> Tensor:
        mean, deviation = self._scaler(meter, values.shape[-1])
        return _or_zero((values - mean) / deviation)

    def _outputs(self, batch: Batch, meter: Tensor) -> Tensor:
        """Return the output of each window's network, as [windows, channels, steps, 1 + quantiles]."""
        outputs = torch.full_like(batch.target, torch.nan)[..., None].expand(-1, -1, -1, self.outputs)
        for number, network in enumerate(self.networks):
            served = self.owner[meter] == number
            output = network(replace(batch, series=torch.where(served[:, None], batch.series, 0)))
            output = output if output.dim() == 4 else output[..., None]
            outputs = torch.where(served[:, None, None, None], output, outputs)
        return outputs


def _or_zero(values: Tensor) -> Tensor:
    return torch.where(values.isnan(), 0, values)


def _features(data: WindowedData, rows: np.ndarray) -> list[Feature]:
    """Return the features in the Gatherer's order: known ahead first, and shared before per channel."""
    entries, contextual = len(rows) + 1, data.spec.contextual_features
    calendar = CONTEXTUAL if contextual else FEATURES[: data.calendar_features]
    features = [Feature(name, np.zeros(entries), np.ones(entries)) for name in calendar]
    for known_ahead in (True, False):
        covariates = [scale for scale in data.preparation.covariates if scale.known_ahead == known_ahead]
        for shared in (covariate for covariate in covariates if not covariate.per_series):
            mean, deviation = shared.scaler.mean.repeat(entries), shared.scaler.deviation.repeat(entries)
            features.append(Feature(shared.name, mean, deviation))
        for channel in rows.T:
            meters = [data.panel.series[row] for row in channel]
            for covariate in (covariate for covariate in covariates if covariate.per_series):
                scaler = data.preparation.covariate_scaler(covariate, (*meters, None))
                name = covariate.name if rows.shape[1] == 1 else f"{covariate.name} of {meters[0]}"
                features.append(Feature(name, scaler.mean, scaler.deviation))
    return features
