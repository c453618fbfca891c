"""An encoder of the past window, and the head that turns its summary into forecasts."""

import warnings
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pv_pipeline.features.climate import QUANTILES
from pv_pipeline.models.networks.inputs import Inputs

_CASES_AT_ONCE = 2048
# The share of the distribution that each quantile stands for, when they make a mean.
_SHARES = np.diff(np.r_[0, (QUANTILES[1:] + QUANTILES[:-1]) / 2, 1])


class FinalState(nn.Module):
    """What a recurrent layer holds once it has read the window, in each of its directions."""

    def __init__(self, layer: nn.RNNBase) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, window: Tensor) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "LSTM with projections is not supported with oneDNN")
            _, state = self.layer(window)
        state = state[0] if isinstance(state, tuple) else state
        return state.transpose(0, 1).flatten(1)


class CausalConvolution(nn.Module):
    """Each output reads its own step and earlier ones."""

    def __init__(self, channels: int, filters: int, size: int) -> None:
        super().__init__()
        self.layer, self.padding = nn.Conv1d(channels, filters, size), (size - 1, 0)

    def forward(self, window: Tensor) -> Tensor:
        padded = nn.functional.pad(window.transpose(1, 2), self.padding)
        return self.layer(padded).relu().transpose(1, 2)


def _encoder(kind: str, settings: Any, steps: int, channels: int) -> tuple[nn.Module, int]:
    """The encoder, and the size of its summary."""
    if kind == "ffnn":
        return nn.Flatten(), steps * channels
    front: nn.Module = nn.Identity()
    if kind in ("cnn", "cnn_lstm"):
        front = CausalConvolution(channels, settings.filters, settings.filter_size)
        channels = settings.filters
    if kind == "cnn":
        return nn.Sequential(front, nn.Flatten()), steps * channels
    size, options = settings.units, {}
    if kind == "lstmp":
        front = nn.Linear(channels, settings.input_projection, bias=False)
        channels, size = settings.input_projection, settings.output_projection
        options = {"proj_size": size}
    if kind == "bilstm":
        size, options = 2 * size, {"bidirectional": True}
    cell = nn.GRU if kind == "gru" else nn.LSTM
    layer = cell(channels, settings.units, batch_first=True, **options)
    return nn.Sequential(front, FinalState(layer)), size


class Forecaster(nn.Module):
    """Gives a mean (N, H) and quantiles (N, H, 7), in scaled units.

    With inputs by lead, the dense layers are shared across leads. Without, each lead has its own
    outputs.
    """

    def __init__(self, kind: str, settings: Any, inputs: Inputs) -> None:
        super().__init__()
        _, steps, channels = inputs.window.shape
        _, self.leads, by_lead = inputs.per_lead.shape
        self.joint = settings.joint or settings.loss == "pinball"
        self.encoder, size = _encoder(kind, settings, steps, channels)
        self.dropout = nn.Dropout(settings.dropout)
        widths = [size + inputs.per_issue.shape[1], *settings.layers]
        self.dense = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise(widths))
        self.activation = nn.SiLU() if settings.activation == "silu" else nn.ReLU()
        self.by_lead = nn.Linear(by_lead, widths[1], bias=False) if by_lead else None
        outputs = 1 if by_lead else self.leads
        self.mean = None if settings.loss == "pinball" else nn.Linear(widths[-1], outputs)
        self.quantiles = nn.Linear(widths[-1], outputs * len(QUANTILES))
        for layer in (self.mean, self.quantiles) if by_lead else (self.quantiles,):
            if layer is not None:
                nn.init.zeros_(layer.weight)
                nn.init.zeros_(layer.bias)
        self.shares = nn.Buffer(torch.tensor(_SHARES, dtype=torch.float32), persistent=False)

    def forward(self, window: Tensor, per_issue: Tensor, per_lead: Tensor) -> tuple[Tensor, Tensor]:
        hidden = torch.cat([self.dropout(self.encoder(window)), per_issue], dim=1)[:, None]
        for depth, layer in enumerate(self.dense):
            hidden = layer(hidden)
            if depth == 0 and self.by_lead is not None:
                hidden = hidden + self.by_lead(per_lead)
            hidden = self.activation(hidden)
        quantiles = self.quantiles(hidden if self.joint else hidden.detach())
        quantiles = quantiles.reshape(len(window), self.leads, -1)
        if self.mean is None:
            return quantiles @ self.shares, quantiles
        mean = self.mean(hidden).flatten(1)
        return mean, quantiles if self.joint else quantiles + mean.detach()[..., None]


def run_network(
    kind: str, settings: Any, weights: dict[str, np.ndarray], inputs: Inputs
) -> tuple[np.ndarray, np.ndarray]:
    """On the CPU wherever it was trained, and in double precision so that rounding does not
    make a forecast depend on the size of its batch."""
    with torch.random.fork_rng(devices=[]):
        network = Forecaster(kind, settings, inputs)
    network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    network.double().eval()
    batches = zip(*(torch.from_numpy(part).split(_CASES_AT_ONCE) for part in inputs), strict=True)
    with torch.inference_mode():
        outputs = [network(*(part.double() for part in batch)) for batch in batches]
        mean, quantiles = (torch.cat(parts).numpy() for parts in zip(*outputs, strict=True))
    return mean, quantiles
