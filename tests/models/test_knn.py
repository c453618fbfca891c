import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

from pv_pipeline.features.examples import training_examples
from pv_pipeline.models.registry import build_model
from tests.support.fitting import CUT_OFF, fitted, later_cases, later_rmse, solar_intraday


def window(cases):
    return np.hstack([cases.recent(6), cases.recent(6, "temp_air")])


def reference(examples, k, weights):
    regressor = make_pipeline(MinMaxScaler(), KNeighborsRegressor(k, weights=weights))
    return regressor.fit(window(examples.cases), examples.index)


@pytest.fixture(scope="module")
def examples():
    examples = training_examples(solar_intraday(), CUT_OFF, relative=False)
    complete = examples.usable.all(axis=1) & np.isfinite(window(examples.cases)).all(axis=1)
    return examples.take(complete)


def published(examples, **settings):
    model = build_model("knn", {"preset": "published", **settings})
    model.fit(examples, lambda epoch, loss: None)
    return model


@pytest.mark.parametrize("weights", ["uniform", "distance"])
def test_the_published_preset_matches_scikit_learn(examples, weights):
    later = later_cases(solar_intraday()).absolute()
    np.testing.assert_allclose(
        published(examples, k=7, weights=weights).predict(later).mean,
        reference(examples, 7, weights).predict(window(later)),
        atol=1e-5,
    )


def test_k_is_the_one_with_the_least_held_out_error(examples):
    held = examples.held_out()
    scaler = MinMaxScaler().fit(window(examples.cases))
    rows, errors = scaler.transform(window(examples.cases)), []
    for k in range(1, 31):
        regressor = KNeighborsRegressor(k).fit(rows[~held], examples.index[~held])
        errors.append(np.mean((regressor.predict(rows[held]) - examples.index[held]) ** 2))
    assert published(examples, weights="uniform", most_k=30).facts["k"] == np.argmin(errors) + 1


def test_more_neighbours_than_cases_takes_them_all(examples):
    few = examples.take(slice(20))
    mean = published(few, k=500, weights="uniform").predict(few.cases).mean
    assert np.isfinite(mean).all()
    assert published(few, k=500).facts["k"] < 20


def test_the_default_beats_the_published_preset():
    timeline = solar_intraday()
    raw = later_rmse(fitted("knn", timeline, preset="published"), timeline)
    assert later_rmse(fitted("knn", timeline), timeline) < raw
