"""An encoder of the past window, and the head that turns its summary into forecasts."""

import warnings
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.models.networks.network_inputs import NetworkInputs

_PAIRS_AT_ONCE = 1024
# The share of the distribution that each quantile stands for, when they make a mean.
_SHARES = np.diff(np.r_[0, (QUANTILES[1:] + QUANTILES[:-1]) / 2, 1])


class FinalState(nn.Module):
    """What a recurrent layer holds once it has read the window, in each of its directions."""

    def __init__(self, layer: nn.RNNBase) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, window: Tensor) -> Tensor:
        """(N, directions * state) from a window of (N, steps, channels)."""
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
        """(N, steps, filters) from a window of (N, steps, channels)."""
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


class Dense(nn.Module):
    """One linear layer for each head: (rows, inputs) or (heads, rows, inputs) in."""

    def __init__(self, heads: int, inputs: int, outputs: int, zero: bool = False) -> None:
        super().__init__()
        bound = 0.0 if zero else inputs**-0.5
        self.weight = nn.Parameter(torch.empty(heads, inputs, outputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(heads, 1, outputs).uniform_(-bound, bound))

    def forward(self, rows: Tensor) -> Tensor:
        """(heads, rows, outputs): each head's linear map of the rows."""
        return torch.baddbmm(self.bias, rows.expand(len(self.weight), -1, -1), self.weight)


class ForecastNetwork(nn.Module):
    """Gives each head's mean (heads, N, H) and quantiles (heads, N, H, 7), in scaled units.

    With inputs by lead, a head is shared across leads. Without, each lead has its own outputs.
    """

    def __init__(self, kind: str, settings: Any, inputs: NetworkInputs) -> None:
        super().__init__()
        _, steps, channels = inputs.window.shape
        _, leads, by_lead = inputs.per_lead.shape
        heads, outputs = settings.heads, 1 if by_lead else leads
        self.joint = settings.joint or settings.loss == "pinball"
        self.encoder, size = _encoder(kind, settings, steps, channels)
        self.dropout = nn.Dropout(settings.dropout)
        widths = [size + inputs.per_issue.shape[1], *settings.layers]
        self.dense = nn.ModuleList(Dense(heads, a, b) for a, b in pairwise(widths))
        self.activation = nn.SiLU() if settings.activation == "silu" else nn.ReLU()
        self.by_lead = Dense(heads, by_lead, widths[1]) if by_lead else None
        self.quantiles = Dense(heads, widths[-1], outputs * len(QUANTILES), zero=True)
        self.mean = None
        if settings.loss != "pinball":
            self.mean = Dense(heads, widths[-1], outputs, zero=settings.table)
        self.shares = nn.Buffer(torch.tensor(_SHARES, dtype=torch.float32), persistent=False)

    def start_from(self, target: np.ndarray, weight: np.ndarray) -> None:
        """Start the quantiles at the target's own: a short training would not reach the tails."""
        if self.joint:
            start = np.quantile(target, QUANTILES, weights=weight, method="inverted_cdf")
            self.quantiles.bias.data.view(-1, len(QUANTILES)).copy_(torch.from_numpy(start))

    def forward(self, window: Tensor, per_issue: Tensor, per_lead: Tensor) -> tuple[Tensor, Tensor]:
        """Each head's mean and quantiles, from the three arrays of `NetworkInputs`."""
        inputs, leads, _ = per_lead.shape
        hidden = self.dropout(torch.cat([self.encoder(window), per_issue], dim=1))
        for depth, layer in enumerate(self.dense):
            hidden = layer(hidden)
            if depth == 0 and self.by_lead is not None:
                by_lead = self.by_lead(per_lead.flatten(0, 1)).unflatten(1, (inputs, leads))
                hidden = (hidden[:, :, None] + by_lead).flatten(1, 2)
            hidden = self.activation(hidden)
        quantiles = self.quantiles(hidden if self.joint else hidden.detach())
        quantiles = quantiles.view(-1, inputs, leads, len(QUANTILES))
        if self.mean is None:
            return quantiles @ self.shares, quantiles
        mean = self.mean(hidden).view(-1, inputs, leads)
        return mean, quantiles if self.joint else quantiles + mean.detach()[..., None]


def run_network(
    kind: str, settings: Any, weights: dict[str, np.ndarray], inputs: NetworkInputs
) -> tuple[np.ndarray, np.ndarray]:
    """The heads' average mean (N, H) and quantiles (N, H, quantiles), in scaled units.

    It always runs on the CPU, and in double precision so that rounding does not make a forecast
    depend on the size of its batch.
    """
    with torch.random.fork_rng(devices=[]):
        network = ForecastNetwork(kind, settings, inputs)
    network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    network.double().eval()
    at_once = max(1, _PAIRS_AT_ONCE // inputs.per_lead.shape[1])
    batches = zip(*(torch.from_numpy(part).split(at_once) for part in inputs), strict=True)
    with torch.inference_mode():
        outputs = [
            [by_head.mean(dim=0) for by_head in network(*(part.double() for part in batch))]
            for batch in batches
        ]
        mean, quantiles = (torch.cat(parts).numpy() for parts in zip(*outputs, strict=True))
    return mean, quantiles
