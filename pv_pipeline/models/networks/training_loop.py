"""The one training loop. The data sits on the device, and a batch is a tensor of row numbers."""

import logging
import math
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as lightning
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.models.device import choose_device
from pv_pipeline.models.model import Progress
from pv_pipeline.models.networks.network_inputs import NetworkInputs
from pv_pipeline.models.networks.network_settings import NetworkSettings

_PAIRS_AT_ONCE = 1024
# The share of the distribution that each quantile stands for, when they make a mean.
_SHARES = np.diff(np.r_[0, (QUANTILES[1:] + QUANTILES[:-1]) / 2, 1])

# Where the settings leave it open: about this many steps, whatever the size of the data.
_STEPS = 900
_MOST_EPOCHS = 40
_FEWEST_EPOCHS = 4
_STEPS_AN_EPOCH = 16
_LARGEST_BATCH = 256
_PAIRS_A_BATCH = 4096
_LEADS_AN_ISSUE = 3
_FEW_ISSUE_TIMES = 150
# A pinball loss is about this many times smaller than the squared error of the same forecast.
_PINBALL_WEIGHT = 4.0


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


class Plan(NamedTuple):
    """The issue times in a batch, the most epochs, and the weight decay of one training run."""

    batch: int
    epochs: int
    weight_decay: float


def plan_for(settings: NetworkSettings, inputs: int, leads: int) -> Plan:
    """The settings, with what they leave open chosen from the size of the data."""
    fitting = min(_LARGEST_BATCH, _PAIRS_A_BATCH // leads, inputs // _STEPS_AN_EPOCH)
    batch = settings.batch or max(fitting, 8)
    epochs = round(_STEPS / math.ceil(inputs / batch))
    decay = min(max((_FEW_ISSUE_TIMES / inputs) ** 2, 0.1), 1.0)
    return Plan(
        batch,
        settings.epochs or min(max(epochs, _FEWEST_EPOCHS), _MOST_EPOCHS),
        decay if settings.weight_decay is None else settings.weight_decay,
    )


def pinball(quantiles: Tensor, target: Tensor, levels: Tensor) -> Tensor:
    """The pinball loss for each issue time and lead, averaged over the quantile `levels`."""
    error = target[..., None] - quantiles
    return (error * (levels - (error < 0).to(error.dtype))).mean(dim=-1)


class Shuffled:
    """Batches of row numbers, in a new order each epoch."""

    def __init__(self, rows: Tensor, batch: int) -> None:
        self.rows, self.count = rows, math.ceil(len(rows) / batch)

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.rows[torch.randperm(len(self.rows))].tensor_split(self.count))


class Training(lightning.LightningModule):
    """A network with its data and its losses. `best` holds the weights of the best epoch."""

    def __init__(
        self,
        network: ForecastNetwork,
        settings: NetworkSettings,
        data: tuple[NetworkInputs, np.ndarray, np.ndarray],
        held: np.ndarray,
        progress: Progress,
    ) -> None:
        super().__init__()
        self.network, self.settings, self.progress = network, settings, progress
        inputs, target, weight = data
        self.plan = plan_for(settings, int((~held).sum()), target.shape[1])
        self.window, self.per_issue, self.per_lead, self.target, self.weight, self.levels = (
            nn.Buffer(torch.as_tensor(array, dtype=torch.float32), persistent=False)
            for array in (*inputs, target, weight, QUANTILES)
        )
        self.held = nn.Buffer(torch.from_numpy(np.flatnonzero(held)), persistent=False)
        # Losses are averaged over all pairs; this makes them means over the usable ones.
        self.usable_share = float((weight > 0).mean())
        self.losses: list[Tensor] = []
        self.curves: list[list[float]] = []
        self.best: dict[str, np.ndarray] = {}
        self.best_epoch, self.best_loss = 0, math.inf
        self.on_sigterm = signal.getsignal(signal.SIGTERM)

    def _leads(self, rows: Tensor) -> Tensor:
        """The leads to train on. A shared head learns nearly the same from neighbouring leads, so
        each issue time gets a few, drawn again at every step.
        """
        leads = self.target.shape[1]
        drawn = max(_LEADS_AN_ISSUE, leads // 4)
        if self.network.training and self.settings.table and drawn < leads:
            return torch.randint(leads, (len(rows), drawn), device=rows.device)
        return torch.arange(leads, device=rows.device)

    def loss(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The loss to descend, and the one that judges an epoch."""
        pairs = rows[:, None], self._leads(rows)
        target, weight = self.target[pairs], self.weight[pairs]
        mean, quantiles = self.network(
            self.window[rows], self.per_issue[rows], self.per_lead[pairs]
        )
        if not self.network.training:
            mean, quantiles = mean.mean(dim=0), quantiles.mean(dim=0)
        spread = (pinball(quantiles, target, self.levels) * weight).mean() / self.usable_share
        if self.settings.loss == "pinball":
            return spread, spread
        error = (mean - target) * weight
        point = (error.square() if self.settings.loss == "mse" else error.abs()).mean()
        point = point / self.usable_share
        if not self.settings.joint:
            return point + spread, point
        total = point + _PINBALL_WEIGHT * spread
        return total, total

    def training_step(self, rows: Tensor) -> Tensor:
        """The loss to descend for the issue times in `rows`."""
        total, judged = self.loss(rows)
        self.losses.append(judged.detach())
        return total

    def configure_optimizers(self) -> Any:
        """AdamW with no decay of the biases, and the schedule of its learning rate."""
        settings, parameters = self.settings, dict(self.network.named_parameters())
        biases = [parameters.pop(name) for name in list(parameters) if "bias" in name]
        groups: list[dict[str, Any]] = [
            {"params": list(parameters.values()), "weight_decay": self.plan.weight_decay},
            {"params": biases, "weight_decay": 0.0},
        ]
        optimizer = torch.optim.AdamW(groups, settings.learning_rate, fused=True)
        if settings.schedule == "constant":
            return optimizer
        steps = int(self.trainer.estimated_stepping_batches)

        def one_cycle(step: int) -> float:
            return min(10 * (step + 1) / steps, (1 + math.cos(math.pi * step / steps)) / 2)

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, one_cycle)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def on_train_start(self) -> None:
        """Restore the process's own handler of SIGTERM."""
        # Lightning would turn a worker's SIGTERM into an exit that looks like success.
        if self.on_sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.on_sigterm)

    def _held_out_loss(self) -> float:
        self.network.eval()
        with torch.no_grad():
            batches = self.held.split(max(1, _PAIRS_A_BATCH // self.target.shape[1]))
            total = sum(float(self.loss(rows)[1]) * len(rows) for rows in batches)
        self.network.train()
        return total / len(self.held)

    def on_train_epoch_end(self) -> None:
        """Record the held-out loss, keep the best weights, and stop if the loss no longer falls."""
        epoch, loss = self.current_epoch + 1, self._held_out_loss()
        training_loss = float(torch.stack(self.losses).mean())
        self.losses.clear()
        if not math.isfinite(loss + training_loss):
            self.trainer.should_stop = True
            return
        self.curves.append([epoch, training_loss, loss])
        if loss < self.best_loss:
            self.best_epoch, self.best_loss = epoch, loss
            state = self.network.state_dict()
            self.best = {name: tensor.cpu().numpy().copy() for name, tensor in state.items()}
        self.progress(epoch, loss)
        if epoch - self.best_epoch >= (self.settings.patience or math.inf):
            self.trainer.should_stop = True


@contextmanager
def _silence() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def train(
    kind: str,
    settings: NetworkSettings,
    data: tuple[NetworkInputs, np.ndarray, np.ndarray],
    held: np.ndarray,
    progress: Progress,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The best epoch's weights, and metadata about the run. `data` is inputs, target, weight."""
    device, rows = choose_device(settings.device), torch.from_numpy(np.flatnonzero(~held))
    with _silence(), torch.random.fork_rng(devices=[0] if device == "cuda" else []):
        torch.manual_seed(settings.seed)
        network = ForecastNetwork(kind, settings, data[0])
        network.start_from(*data[1:])
        training = Training(network, settings, data, held, progress)
        trainer = lightning.Trainer(
            accelerator=device,
            devices=1,
            max_epochs=training.plan.epochs,
            gradient_clip_val=settings.clip,
            barebones=True,
            # Otherwise it joins any SLURM or MPI job that the worker happens to run in.
            plugins=[LightningEnvironment()],
        )
        try:
            trainer.fit(training, Shuffled(rows, training.plan.batch))
        except SystemExit as stop:
            # Lightning answers Ctrl-C by exiting, which would skip the caller's own handling.
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise
    if not training.best:
        raise Unsuitable("its training diverged. Try a lower learning_rate.")
    metadata = {"curves": training.curves, "best_epoch": training.best_epoch, "device": device}
    return training.best, metadata | training.plan._asdict()
