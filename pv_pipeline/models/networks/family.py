"""Seven networks that differ only in how they read the past window."""

from typing import TYPE_CHECKING, Any, ClassVar

from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.model import READINGS, Model, Prediction, Progress
from pv_pipeline.models.networks import network_settings as schemas
from pv_pipeline.models.networks.network_inputs import learn_inputs, read_inputs

if TYPE_CHECKING:
    from optuna import Trial

Presets = dict[str, dict[str, Any]]

_WEIGHT = "network."

# What the studies share: raw values from a window alone, and plain Adam for every epoch.
_STUDY = {
    "relative": False,
    "table": False,
    "joint": False,
    "layers": (),
    "heads": 1,
    "dropout": 0.0,
    "activation": "relu",
    "schedule": "constant",
    "weight_decay": 0.0,
    "clip": None,
    "patience": None,
}
_GALAPAGOS = _STUDY | {"scaling": "minmax", "clip": 1.0, "window": 24, "batch": 128}
_CUBA = _STUDY | {
    "units": 128,
    "dropout": 0.5,
    "loss": "mae",
    "learning_rate": 0.005,
    "batch": 128,
    "epochs": 200,
    "window": 6,
}
_ATACAMA = _STUDY | {
    "scaling": "minmax",
    "learning_rate": 0.001,
    "batch": 100,
    "epochs": 250,
    "window": 6,
}


def _galapagos(epochs: int, learning_rate: float, **sizes: int) -> dict[str, Any]:
    return _GALAPAGOS | {"epochs": epochs, "learning_rate": learning_rate, **sizes}


class Network(Model):
    """A neural network that encodes a window of past readings. `kind` names the encoder."""

    kind: ClassVar[str]
    # The sizes that a search tries, from least to most.
    sizes: ClassVar[dict[str, tuple[int, int]]] = {"units": (8, 300)}

    def fit(self, training_set: TrainingSet, progress: Progress) -> None:
        """Train the network, and keep the weights of the epoch with the lowest held-out loss."""
        from pv_pipeline.models.networks.training_loop import train

        self.reset_features()
        learned, inputs, target = learn_inputs(training_set, self.settings, self.select)
        data = inputs, target, training_set.weight
        weights, self.metadata = train(
            self.kind, self.settings, data, training_set.held_out(), progress
        )
        self.parameters = learned | {_WEIGHT + name: array for name, array in weights.items()}

    def predict(self, inputs: ForecastInputs) -> Prediction:
        """The mean (N, H) and the quantiles (N, H, quantiles) of the index."""
        from pv_pipeline.models.networks.training_loop import run_network

        features, reference = read_inputs(inputs, self.settings, self.parameters, self.select)
        weights = {
            name.removeprefix(_WEIGHT): array
            for name, array in self.parameters.items()
            if name.startswith(_WEIGHT)
        }
        mean, quantiles = run_network(self.kind, self.settings, weights, features)
        spread = self.parameters["target_spread"][0]
        return Prediction(reference + spread * mean, reference[..., None] + spread * quantiles)

    def needs(self, inputs: ForecastInputs) -> frozenset[str]:
        """Recent readings; with `table`, also any weather forecast among the inputs."""
        return super().needs(inputs) if self.settings.table else frozenset({READINGS})

    @classmethod
    def search_space(cls, trial: "Trial") -> dict[str, Any]:
        """Propose the epochs, the learning rate and each of `sizes` for one tuning trial."""
        return {
            "epochs": trial.suggest_int("epochs", 5, 250, log=True),
            "learning_rate": trial.suggest_float("learning_rate", 1e-4, 2e-2, log=True),
            **{name: trial.suggest_int(name, *ends, log=True) for name, ends in cls.sizes.items()},
        }


class Lstm(Network):
    """A network whose encoder is a long short-term memory (LSTM) layer."""

    kind, Settings = "lstm", schemas.LstmSettings
    presets: ClassVar[Presets] = {
        **dict.fromkeys(("published", "galapagos"), _galapagos(225, 0.0085, units=159)),
        "cuba": _CUBA,
        "atacama": _ATACAMA | {"units": 50, "layers": (60, 60)},
    }


class Lstmp(Network):
    """An LSTM network whose input and state are projected to smaller sizes."""

    kind, Settings = "lstmp", schemas.LstmpSettings
    presets: ClassVar[Presets] = {
        "published": _galapagos(159, 0.0099, units=265, input_projection=9, output_projection=25)
    }
    sizes: ClassVar[dict[str, tuple[int, int]]] = {
        "units": (32, 300),
        "input_projection": (2, 16),
        "output_projection": (4, 31),
    }

    @classmethod
    def search_space(cls, trial: "Trial") -> dict[str, Any]:
        """Propose a network's settings, with the output projection below the number of units."""
        space = super().search_space(trial)
        # The user may have fixed fewer units than the search would try.
        return space | {"output_projection": min(space["output_projection"], space["units"] - 1)}


class Bilstm(Network):
    """A network whose LSTM reads the past window in both directions."""

    kind, Settings = "bilstm", schemas.BilstmSettings
    presets: ClassVar[Presets] = {
        **dict.fromkeys(("published", "galapagos"), _galapagos(177, 0.01, units=254)),
        "cuba": _CUBA,
    }


class Gru(Network):
    """A network whose encoder is a gated recurrent unit."""

    kind, Settings = "gru", schemas.RecurrentSettings
    presets: ClassVar[Presets] = {"published": _galapagos(156, 0.01, units=247)}


class Cnn(Network):
    """A network whose encoder is a causal convolution."""

    kind, Settings = "cnn", schemas.CnnSettings
    presets: ClassVar[Presets] = {
        "published": _galapagos(197, 0.00011, filters=27, filter_size=31, window=31)
    }
    sizes: ClassVar[dict[str, tuple[int, int]]] = {"filters": (4, 32), "filter_size": (2, 31)}


class CnnLstm(Network):
    """A network whose encoder is a causal convolution followed by an LSTM."""

    kind, Settings = "cnn_lstm", schemas.CnnLstmSettings
    presets: ClassVar[Presets] = {
        "published": _galapagos(150, 0.0012, units=96, filters=17, filter_size=9)
    }
    sizes: ClassVar[dict[str, tuple[int, int]]] = Network.sizes | Cnn.sizes


class Ffnn(Network):
    """A feed-forward network, which reads the past window as one flat row."""

    kind, Settings = "ffnn", schemas.NetworkSettings
    presets: ClassVar[Presets] = {"published": _ATACAMA | {"layers": (80, 120, 60)}}
    sizes: ClassVar[dict[str, tuple[int, int]]] = {"units": (16, 128), "depth": (1, 3)}

    @classmethod
    def search_space(cls, trial: "Trial") -> dict[str, Any]:
        """Propose a network's settings, with one to three dense layers of equal width."""
        space = super().search_space(trial)
        space["layers"] = [space.pop("units")] * space.pop("depth")
        return space
