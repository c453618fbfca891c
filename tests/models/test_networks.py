import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from sklearn.metrics import mean_pinball_loss

from pv_pipeline.core.errors import SiteError, Unsuitable
from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.features.training_set import training_set_at
from pv_pipeline.models.fitting import fit_model, run_model
from pv_pipeline.models.networks.network_inputs import learn_inputs, read_inputs
from pv_pipeline.models.networks.training_loop import (
    CausalConvolution,
    ForecastNetwork,
    Training,
    pinball,
)
from pv_pipeline.models.registry import build_model, resolve_settings
from tests.support.fitting import (
    CUT_OFF,
    fitted,
    later_cases,
    later_rmse,
    load_day_ahead,
    solar_intraday,
)

NETWORKS = ["lstm", "lstmp", "bilstm", "gru", "cnn", "cnn_lstm", "ffnn"]


@pytest.fixture(scope="module")
def lstm():
    return fitted("lstm", solar_intraday(), epochs=10)


def test_lstm_beats_clear_sky_persistence(lstm):
    timeline = solar_intraday()
    assert later_rmse(lstm, timeline) < later_rmse(
        fitted("clearsky_persistence", timeline), timeline
    )


def test_quantiles_cover_what_they_should(lstm):
    training_set = training_set_at(solar_intraday(), CUT_OFF)
    below = training_set.index[..., None] < lstm.predict(training_set.inputs).quantiles
    shares = np.average(below.reshape(-1, 7), axis=0, weights=training_set.weight.ravel())
    np.testing.assert_allclose(shares, QUANTILES, atol=0.06)


def test_a_few_weeks_of_day_ahead_load_beat_yesterday():
    timeline = load_day_ahead()
    naive = later_rmse(fitted("seasonal_naive", timeline), timeline)
    assert later_rmse(fitted("lstm", timeline), timeline) < 0.5 * naive


@pytest.mark.parametrize("name", NETWORKS)
def test_published_presets_learn_raw_power_from_the_window_alone(name):
    smaller = {"units": 32} if name not in ("cnn", "ffnn") else {}
    model = fitted(name, solar_intraday(), preset="published", epochs=4, batch=64, **smaller)
    assert model.metadata["curves"][-1][1] < 0.7 * model.metadata["curves"][0][1]
    inputs, _ = read_inputs(
        later_cases(solar_intraday()).absolute(), model.settings, model.parameters
    )
    assert not model.settings.relative
    assert inputs.per_issue.size == inputs.per_lead.size == 0


def test_without_joint_the_quantiles_leave_the_studys_network_alone():
    settings = resolve_settings("lstm", {"preset": "atacama"})
    _, inputs, _ = learn_inputs(training_set_at(solar_intraday(), CUT_OFF, False), settings)
    network = ForecastNetwork("lstm", settings, inputs)
    network(*(torch.tensor(part[:5], dtype=torch.float32) for part in inputs))[1].sum().backward()
    taught = {name for name, weight in network.named_parameters() if weight.grad is not None}
    assert taught == {"quantiles.weight", "quantiles.bias"}


@pytest.mark.parametrize(("scaling", "measure"), [("minmax", np.ptp), ("standard", np.std)])
def test_scaling_gives_inputs_and_target_a_unit_spread(scaling, measure):
    settings = resolve_settings("gru", {"preset": "published", "scaling": scaling})
    training_set = training_set_at(solar_intraday(), CUT_OFF, relative=False)
    _, inputs, target = learn_inputs(training_set, settings)
    assert measure(inputs.window[..., 1]) == pytest.approx(1, abs=0.01)
    assert measure(target[training_set.usable]) == pytest.approx(1)


@pytest.mark.parametrize(("loss", "expected"), [("mse", 0.25), ("mae", 0.0), ("pinball", 0.3)])
def test_each_loss_finds_its_own_centre(loss, expected):
    """Outcomes are 1 a quarter of the time and 0 otherwise, whatever the inputs."""
    training_set = training_set_at(solar_intraday(), CUT_OFF, relative=False)
    noise = np.random.default_rng(0).random(training_set.actuals.shape) < 0.25
    training_set = type(training_set)(
        training_set.inputs, noise * training_set.inputs.peak, training_set.series
    )
    given = {"layers": [], "window": 1, "epochs": 8, "learning_rate": 0.05, "schedule": "one_cycle"}
    model = build_model("ffnn", {"preset": "published", "loss": loss, "batch": 50, **given})
    model.fit(training_set, lambda epoch, loss: None)
    assert model.predict(training_set.inputs).mean.mean() == pytest.approx(expected, abs=0.1)


def test_pinball_matches_scikit_learn():
    rng = np.random.default_rng(0)
    quantiles, target = rng.normal(size=(50, 7)), rng.normal(size=50)
    expected = [
        mean_pinball_loss(target, quantiles[:, n], alpha=q) for n, q in enumerate(QUANTILES)
    ]
    found = pinball(*map(torch.tensor, (quantiles, target, QUANTILES))).mean()
    assert float(found) == pytest.approx(np.mean(expected))


def test_a_convolution_does_not_read_later_steps():
    layer, window = CausalConvolution(2, 16, 5), torch.ones(1, 12, 2)
    changed = window.clone()
    changed[:, 7:] = -9
    assert torch.equal(layer(window)[:, :7], layer(changed)[:, :7])
    assert not torch.equal(layer(window)[:, 7], layer(changed)[:, 7])


def test_the_seed_decides_the_result_and_the_callers_random_state_is_kept():
    state = torch.get_rng_state()
    first, again, other = (
        fitted("lstm", load_day_ahead(), epochs=2, dropout=0.2, seed=seed) for seed in (1, 1, 2)
    )
    np.testing.assert_equal(first.parameters, again.parameters)
    assert first.metadata["curves"] != other.metadata["curves"]
    assert torch.equal(state, torch.get_rng_state())


def test_training_stops_early_and_keeps_the_best_epoch():
    given = {"schedule": "constant", "learning_rate": 0.03, "patience": 2}
    model = fitted("gru", load_day_ahead(), epochs=100, **given)
    best = min(model.metadata["curves"], key=lambda row: row[2])[0]
    assert len(model.metadata["curves"]) == best + 2 < 100
    np.testing.assert_equal(
        model.parameters, fitted("gru", load_day_ahead(), epochs=best, **given).parameters
    )


def test_gradients_are_clipped():
    """Adam ignores a gradient's size, unless it is clipped to far below Adam's epsilon."""
    frozen, free = (fitted("ffnn", load_day_ahead(), epochs=2, clip=clip) for clip in (1e-14, None))
    outputs = [np.abs(model.parameters["network.mean.weight"]).max() for model in (frozen, free)]
    assert outputs[0] < 1e-6 < 1e-3 < outputs[1]


@pytest.mark.parametrize("failure", [LookupError("pruned"), KeyboardInterrupt()])
def test_an_exception_from_progress_comes_out_unchanged(failure):
    seen, on_sigint = [], signal.getsignal(signal.SIGINT)

    def progress(epoch, loss):
        seen.append(epoch)
        if epoch == 2:
            raise failure

    with pytest.raises(type(failure)) as raised:
        fit_model("lstm", {}, load_day_ahead(), CUT_OFF, progress)
    assert raised.value is failure
    assert seen == [1, 2]
    assert signal.getsignal(signal.SIGINT) is on_sigint


def test_training_is_silent_writes_nothing_and_leaves_sigterm(tmp_path, monkeypatch, capfd, caplog):
    monkeypatch.chdir(tmp_path)
    before, during = signal.getsignal(signal.SIGTERM), []

    def progress(epoch, loss):
        during.append(signal.getsignal(signal.SIGTERM))

    fit_model("lstmp", {"epochs": 1}, load_day_ahead(), CUT_OFF, progress)
    assert during == [before]
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert not list(tmp_path.iterdir())


def test_a_forecast_does_not_depend_on_its_batch(lstm):
    inputs = later_cases(solar_intraday())
    alone, together = run_model(lstm, inputs.take(slice(10, 11))), run_model(lstm, inputs)
    assert alone.mean.min() > 0
    np.testing.assert_allclose(alone.quantiles, together.quantiles[10:11], rtol=1e-9)


def test_a_model_meant_for_a_gpu_needs_one_to_train_but_not_to_forecast(
    lstm, tmp_path, monkeypatch
):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(Unsuitable, match="no GPU"):
        fitted("lstm", solar_intraday(), device="cuda")
    lstm.save(tmp_path)
    moved, inputs = build_model("lstm", {"device": "cuda"}), later_cases(solar_intraday())
    moved.load(tmp_path)
    np.testing.assert_array_equal(run_model(moved, inputs).mean, run_model(lstm, inputs).mean)


def test_every_tensor_moves_with_the_training_module():
    """PyTorch's `meta` device stands in for a GPU."""
    settings = resolve_settings("cnn", {"loss": "pinball"})
    training_set = training_set_at(load_day_ahead(), CUT_OFF)
    _, inputs, target = learn_inputs(training_set, settings)
    data = inputs, target, training_set.weight
    network = ForecastNetwork("cnn", settings, inputs)
    training = Training(network, settings, data, training_set.held_out(), print).to("meta")
    assert training.loss(torch.arange(4, device="meta"))[0].is_meta
    loose = [v for part in training.modules() for v in vars(part).values() if torch.is_tensor(v)]
    assert not loose


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("cnn", {"units": 5}, "unknown key 'units'"),
        ("lstmp", {"units": 8, "output_projection": 8}, "below units"),
        ("lstm", {"layers": []}, "need a dense layer"),
        ("gru", {"preset": "cuba"}, "'cuba' is not valid"),
    ],
)
def test_wrong_settings_are_explained(name, given, message):
    with pytest.raises(SiteError, match=message):
        resolve_settings(name, given)


def test_settings_are_checked_without_the_slow_libraries():
    script = """
import sys
from pv_pipeline.models.registry import MODELS, resolve_settings
for name in MODELS:
    resolve_settings(name, {"preset": "published"})
print(*{"torch", "pytorch_lightning", "sklearn", "statsmodels", "optuna"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr
