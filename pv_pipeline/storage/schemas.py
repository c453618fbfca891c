"""Each table's schema, from which its Parquet types, checks and documentation are made."""

from typing import NamedTuple

# Name → type (text, time, number, integer or boolean) and meaning.
Columns = dict[str, tuple[str, str]]


class Schema(NamedTuple):
    """The columns of a table. The first one names the site or grid that owns the row.

    No two rows share their `key`. `added` names the last columns if older files lack them, and
    there they are read as null.
    """

    description: str
    columns: Columns
    key: str = ""
    added: str = ""


_SITE: Columns = {"site": ("text", "The site's id")}
_TASK: Columns = _SITE | {
    "product": ("text", "The product's name in the site file"),
    "target": ("text", "The variable forecast"),
}
_MODEL: Columns = _TASK | {"model": ("text", "The model's name, or `champion`")}
_VARIABLE: Columns = {
    "time": ("time", "End of the interval"),
    "variable": ("text", "Name from the glossary"),
}
_TIMING: Columns = {
    "step_seconds": ("integer", "Length of the interval"),
    "sun_lag_seconds": ("integer", "How long before `time` the value is centred"),
}
_MODELLED: Columns = {"modelled": ("boolean", "From PVGIS or another model, not from a meter")}
_HINDSIGHT: Columns = {"hindsight": ("boolean", "Measured weather was used in place of a forecast")}
_WHEN: Columns = {
    "issue_time": ("time", "Only what was known by then was used"),
    "valid_time": ("time", "End of the interval forecast"),
    "lead_minutes": ("integer", "`valid_time` minus `issue_time`"),
}
_DISTRIBUTION: Columns = {"mean": ("number", "Expected value, in kW or W/m²")} | {
    f"q{level:02d}": ("number", f"{level} % quantile") for level in (5, 10, 25, 50, 75, 90, 95)
}
_TAILS: Columns = {
    f"q{level:02d}": ("number", f"{level} % quantile; null in older rows") for level in (1, 99)
}
_OBSERVED: Columns = {
    "observed": ("number", "The measurement; null if missing, rejected or filled")
}
_VERSION: Columns = {"model_version": ("text", "Key of `model_versions`")}
_BASIS: Columns = {"basis": ("text", "`champion`, or the fallback and its cause")}
_DATA_VERSION: Columns = {"data_version": ("text", "Key of `training_data`")}
_ORIGIN: Columns = {
    "location": ("text", "The file or request"),
    "sha256": ("text", "Digest of its content"),
    "arrived_at": ("time", "When it was written or fetched"),
}
_LEAD: Columns = {"lead_minutes": ("integer", "Null for all leads together")}
_ERRORS: Columns = {
    "rmse": ("number", "Root mean squared error of the mean"),
    "mae": ("number", "Mean absolute error of the median"),
    "mbe": ("number", "Mean of forecast minus measurement"),
}
_COUNT: Columns = {"count": ("integer", "Pairs of forecast and measurement")}
_FORECAST: Columns = (
    _MODEL
    | _WHEN
    | _DISTRIBUTION
    | _VERSION
    | _BASIS
    | {
        "issued_at": ("time", "When it was really made"),
        "replay": ("boolean", "Made afterwards, as of its issue time"),
        "latest_reading": ("time", "The newest reading of the target that it had"),
        "weather_known_at": ("time", "When its newest weather forecast became known"),
    }
    | _TAILS
)
_GRID_NAME: Columns = {"grid": ("text", "The grid's name")}
_GRID_PRODUCT: Columns = _GRID_NAME | {"product": ("text", "The product that its sites share")}
_TOTAL: Columns = _GRID_PRODUCT | {
    "quantity": ("text", "`pv_power`, `wind_power`, `load` or `net_load`")
}
_GRID: Columns = (
    _TOTAL
    | _WHEN
    | _DISTRIBUTION
    | {
        "reserve_up": ("number", "kW to hold ready in case more generation is needed"),
        "reserve_down": ("number", "kW to be able to shed in case less is needed"),
        "reserve_coverage": ("number", "Share of actual values that both reserves cover, %"),
    }
)
_NET_LOAD: Columns = _GRID | {
    "basis": ("text", "`champion`, or the sites on a fallback or left out"),
    "replay": ("boolean", "A site's forecast in it is a replay; null if not recorded"),
}
_UNIT: Columns = {
    "unit": ("text", "A generator's name, or the same as `kind`"),
    "kind": ("text", "`generator`, `battery`, `curtailed` or `unserved`"),
    "running": ("integer", "How many gensets of that name run"),
    "starts": ("integer", "How many start as the interval begins"),
    "stops": ("integer", "How many stop as the interval begins"),
    "power_kw": ("number", "Their total power; negative for charging and curtailment"),
}
_FUEL_AND_CHARGE: Columns = {
    "fuel_litres": ("number", "The fuel that they burn in the interval"),
    "charge_kwh": ("number", "The battery's charge at the end of the interval"),
}
_STEP_MINUTES: Columns = {"step_minutes": ("integer", "The interval's length")}
_POLICY: Columns = _GRID_NAME | {
    "policy": (
        "text",
        "`forecast`, `controller`, `fixed_rule`, `no_forecast` or `perfect_foresight`",
    )
}
_DAYS: Columns = (
    _TOTAL
    | {"issue_time": _WHEN["issue_time"], "day": ("time", "Start of the local day")}
    | {
        f"{name}_q{level}": ("number", f"{level} % quantile of the day's {name}, {unit}")
        for name, unit in (("energy", "kWh"), ("peak", "kW"))
        for level in (10, 50, 90)
    }
    | {
        "ramp_kw": ("number", "A large rise in the need for generation within an hour"),
        "ramp_chance": ("number", "The chance of a larger rise on that day, %"),
    }
)
_WEATHER: Columns = (
    _SITE
    | {"known_at": ("time", "When the value became known")}
    | _VARIABLE
    | {"value": ("number", "In the variable's stored unit")}
    | _TIMING
    | _HINDSIGHT
    | {
        "source": ("integer", "Position in the site's `sources`; -1 for Open-Meteo"),
        "settings": ("text", "The place, model, cell, kind of run and delay; null for a file"),
    }
)

SCHEMAS: dict[str, Schema] = {
    "sites": Schema(
        "Each site file, as last accepted.",
        _SITE
        | {
            "name": ("text", "Name for people"),
            "latitude": ("number", "Degrees north"),
            "longitude": ("number", "Degrees east"),
            "timezone": ("text", "The site's time zone"),
            "grid": ("text", "The grid that it belongs to"),
            "capacity_kw": ("number", "PV capacity"),
        },
        "site",
    ),
    "sources": Schema(
        "The files and requests that the site's data came from.",
        _SITE
        | {"kind": ("text", "The source's `kind`, or `open_meteo_archive`")}
        | _ORIGIN
        | {"recorded_at": ("time", "When the warehouse read it; null if not recorded")},
        "site location sha256",
        added="recorded_at",
    ),
    "arrivals": Schema(
        "Each version of a file and each fetch, and whether it is used.",
        _SITE
        | {
            "arrival": ("text", "Its id, for `accept` and `undo`"),
            "location": _ORIGIN["location"],
            "recorded_at": ("time", "When the warehouse read it"),
            "rows_added": ("integer", "Values that it adds; null if not counted"),
            "rows_changed": ("integer", "Stored values that it changes; null if not counted"),
            "state": ("text", "`used`, `held` or `undone`"),
            "reason": ("text", "Why it was held"),
            "feeds": ("text", "The table that it feeds. A file that feeds two has two rows"),
            "known_at": ("time", "From when its revised values count as known"),
            "first_time": ("time", "End of the first interval that it adds or changes"),
            "last_time": ("time", "End of the last such interval"),
            "code": ("text", "The test that held it"),
        },
        "site arrival feeds",
    ),
    "readings": Schema(
        "Readings in stored units and UTC, before cleaning.",
        _SITE | _VARIABLE | {"value": ("number", "As read")} | _TIMING | _MODELLED,
        "site variable modelled time",
    ),
    "observations": Schema(
        "Cleaned readings at regular intervals, each with its raw value and a flag.",
        _SITE
        | _VARIABLE
        | {
            "value": ("number", "Best value in hindsight; null if missing and not filled"),
            "raw_value": ("number", "As read"),
            "flag": ("text", "`ok`, or what was wrong and how it was fixed"),
            "measured": ("boolean", "`value` is a measurement and may be scored"),
            "known_value": ("number", "The value as judged on arrival: what models see"),
            "untrusted_from": ("time", "When it was found unfit for training"),
        }
        | _TIMING
        | _MODELLED,
        "site variable time",
    ),
    "weather_forecasts": Schema(
        "Every weather forecast, with the time that it became known.",
        _WEATHER,
        "site source variable time known_at",
        added="settings",
    ),
    "superseded_weather_forecasts": Schema(
        "Weather forecasts that were fetched with settings which the site no longer has.",
        _WEATHER,
        "site settings source variable time known_at",
    ),
    "training_data": Schema(
        "Each set of training data: its periods and what was learned of the plant.",
        _TASK
        | _DATA_VERSION
        | {
            "first_reading": ("time", "Start of the training period"),
            "validation_from": ("time", "Start of the validation period"),
            "test_from": ("time", "Start of the test period"),
            "test_until": ("time", "Its end; null if it runs to the latest reading"),
            "trained_until": ("time", "The operating version's cut-off"),
            "tilt": ("number", "The array's tilt, given or learned"),
            "azimuth": ("number", "The array's azimuth, given or learned"),
            "tracking": ("text", "The array's tracking, given or learned"),
            "recorded_at": ("time", "When it was made"),
        }
        | _MODELLED
        | _HINDSIGHT,
        "site data_version",
    ),
    "training_sites": Schema(
        "The sites behind each set of training data.",
        _SITE
        | _DATA_VERSION
        | {
            "source_site": ("text", "The site, or a neighbour"),
            "read_until": ("time", "Its `sources` that were recorded by then were used"),
        },
        "site data_version source_site",
    ),
    "training_sources": Schema(
        "The files and requests behind each set of training data. It is a view that joins "
        "`training_sites` to `sources`.",
        _SITE | _DATA_VERSION | {"source_site": ("text", "The site, or a neighbour")} | _ORIGIN,
        "site data_version source_site location sha256",
    ),
    "input_selection": Schema(
        "Which inputs the models get, and why.",
        _TASK
        | {
            "input": ("text", "A variable, a neighbour, a weather forecast or a lag"),
            "kind": ("text", "Which of those it is"),
            "selected": ("boolean", "Whether the models get it"),
            "reason": ("text", "Why"),
            "missing_share": ("number", "Share of it that is missing"),
            "variance": ("number", "Its variance once normalised"),
            "correlation": ("number", "Pearson's r with the target"),
            "index_correlation": ("number", "The same, on the clear-sky index"),
            "adf_p": ("number", "p-value of the augmented Dickey-Fuller test"),
            "granger_p": ("number", "p-value of Granger's test"),
            "gain": ("number", "How much it lowers a linear model's error"),
        },
    ),
    "tuning_trials": Schema(
        "The history of each search for settings.",
        _MODEL
        | {
            "trial": ("integer", "Its number"),
            "state": ("text", "How it ended"),
            "value": ("number", "Validation RMSE"),
            "best_so_far": ("number", "The lowest up to this trial"),
            "seconds": ("number", "How long it took"),
            "settings": ("text", "What it tried, as JSON"),
        },
    ),
    "training_curves": Schema(
        "Loss by epoch, of each model's evaluated version.",
        _MODEL
        | {
            "epoch": ("integer", "Pass over the data"),
            "training_loss": ("number", "On the data that it learns from"),
            "held_out_loss": ("number", "On training days held out to stop early"),
        },
    ),
    "model_versions": Schema(
        "Every model and champion ever trained. A row stays after its model's files are deleted.",
        _MODEL
        | _VERSION
        | _DATA_VERSION
        | {
            "role": ("text", "`evaluated`, `operating`, or `trial` (fitted to judge a promotion)"),
            "trained_until": ("time", "The end of its training data"),
            "trained_at": ("time", "When it was made"),
            "seconds": ("number", "How long the fit took"),
            "settings": ("text", "Its settings and seed, as JSON"),
            "libraries": ("text", "Versions of the code and libraries, as JSON"),
        },
        "site model_version",
    ),
    "champion_weights": Schema(
        "What each champion blends.",
        _TASK
        | _VERSION
        | {
            "rung": ("text", "The fallback level: which inputs are available"),
            "member": ("text", "The model blended"),
            "member_version": ("text", "Its key in `model_versions`"),
            "lead_minutes": ("integer", "The lead"),
            "mean_weight": ("number", "Its weight in the mean"),
            "quantile_weight": ("number", "Its weight in the quantiles"),
        },
        "site model_version rung member lead_minutes",
    ),
    "promotions": Schema(
        "Each decision on which champion issues the forecasts.",
        _TASK
        | _VERSION
        | {
            "decided_at": ("time", "When"),
            "decision": ("text", "`promoted`, `rejected` or `rolled_back`"),
            "challenger_rmse": ("number", "On recent data that neither trained on"),
            "incumbent_rmse": ("number", "On the same data"),
        },
        "site product target model_version decision decided_at",
    ),
    "backtests": Schema(
        "Forecasts of the test period, at every issue time and lead, beside what was measured.",
        _MODEL
        | _WHEN
        | _DISTRIBUTION
        | _OBSERVED
        | _VERSION
        | _BASIS
        | {"daylight": ("boolean", "The sun was above the horizon")}
        | _TAILS,
        "site product target model issue_time valid_time",
        added="q01 q99",
    ),
    "scores": Schema(
        "Metrics of the backtests.",
        _MODEL
        | _LEAD
        | {
            "scope": ("text", "`all`, `daylight`, or `unflagged` if some readings are flagged"),
            "metric": ("text", "Its name"),
            "value": ("number", "Its value"),
            "reference": ("text", "What `skill` is measured against"),
        }
        | _COUNT
        | _MODELLED
        | _HINDSIGHT,
        "site product target model lead_minutes scope metric",
    ),
    "comparisons": Schema(
        "Statistical tests between the models' backtests.",
        _MODEL
        | {"test": ("text", "Its name"), "other": ("text", "The model compared with")}
        | _LEAD
        | {
            "statistic": ("number", "The test's statistic"),
            "p_value": ("number", "Its p-value"),
            "verdict": ("text", "What it shows"),
        },
    ),
    "error_breakdown": Schema(
        "Backtest errors by month, weekday and hour in the site's time zone.",
        _MODEL
        | {
            "dimension": ("text", "`month`, `weekday` or `hour`"),
            "bucket": ("integer", "Which one; Monday is 0"),
        }
        | _ERRORS
        | {"mape": ("number", "Mean absolute percentage error")}
        | _COUNT,
    ),
    "forecasts": Schema(
        "Every forecast issued.",
        _FORECAST,
        "site product target issue_time valid_time",
        added="q01 q99",
    ),
    "superseded_forecasts": Schema(
        "Forecasts that a different one for the same issue time has replaced.",
        _FORECAST,
        "site product target issue_time valid_time issued_at",
        added="q01 q99",
    ),
    "live_scores": Schema(
        "Errors of the issued forecasts, by day of issue, as measurements arrive.",
        _TASK
        | {"day": ("time", "Start of the day of issue, in the site's time zone")}
        | _ERRORS
        | {
            "coverage_80": ("number", "Share inside q10–q90, %; by day for the sun"),
            "champion_share": ("number", "Share issued with no fallback, %"),
        }
        | _COUNT,
        "site product target day",
    ),
    "net_load": Schema(
        "Each grid's total PV, wind, load and net load, with the reserve.",
        _NET_LOAD,
        "grid product quantity issue_time valid_time",
        added="replay",
    ),
    "superseded_net_load": Schema(
        "Totals that a later one of the same issue time replaced.",
        _NET_LOAD | {"superseded_at": ("time", "When a later total replaced it")},
        "grid product quantity issue_time valid_time superseded_at",
    ),
    "net_load_backtests": Schema(
        "Each grid's totals and reserve over the test period that its sites share.",
        _GRID | _OBSERVED,
        "grid product quantity issue_time valid_time",
    ),
    "net_load_days": Schema(
        "The energy, peak and ramps of each whole local day in `net_load`, from scenarios.",
        _DAYS,
        "grid product quantity issue_time day",
    ),
    "net_load_days_backtests": Schema(
        "The same for the days in `net_load_backtests`, beside what was measured.",
        _DAYS
        | {
            f"observed_{name}": ("number", f"The day's {name}; null if an interval is missing")
            for name in ("energy", "peak", "ramp")
        },
        "grid product quantity issue_time day",
    ),
    "grid_readings": Schema(
        "The readings of each grid's own sources.",
        _GRID_NAME
        | {
            "time": _VARIABLE["time"],
            "variable": (
                "text",
                "`power.NAME.N` for unit N of a generator (kW), `battery_charge` (kWh) or `fuel` "
                "(litres in the interval)",
            ),
            "value": ("number", "As read"),
        }
        | _TIMING
        | _MODELLED,
        "grid variable modelled time",
    ),
    "grid_states": Schema(
        "The state of the power house: each entry, and the state that each plan started from.",
        _GRID_NAME
        | {
            "time": ("time", "When it held"),
            "unit": ("text", "A generator's name, or `battery`"),
            "running": ("integer", "How many gensets of that name ran"),
            "out_of_service": ("integer", "How many could not run"),
            "charge_kwh": ("number", "The battery's charge"),
            "origin": ("text", "`measured`, `entered` or `assumed`"),
            "known_at": ("time", "When it was last measured or entered; null if never"),
            "since": ("time", "When the last of them started or stopped; null if unknown"),
            "out_until": ("time", "When they return to service; null if open"),
            "replay": ("boolean", "It belongs to a replay"),
            "hours": ("text", "Each unit's running hours so far, such as `120.5 98`"),
            "numbers": ("text", "Which of several like units ran, such as `1 3`"),
            "switched_at": ("text", "When each last started or stopped, in seconds since 1970"),
        },
        "grid time unit origin",
    ),
    "dispatch_plans": Schema(
        "Every plan for a grid's gensets and battery. `power_kw` adds up to net load.",
        _GRID_PRODUCT
        | _WHEN
        | _UNIT
        | {"reserve_kw": ("number", "What they could add; for `unserved`, the missing reserve")}
        | _FUEL_AND_CHARGE
        | {"replay": ("boolean", "The net load is a replay")}
        | _STEP_MINUTES
        | {
            "required_reserve_kw": ("number", "The reserve that the plan asks for"),
            "start_above_kw": ("number", "The net load at which to start one more of this name"),
            "switched": ("text", "Which of several like units start or stop, such as `1 3`"),
            "reason": ("text", "Why they start or stop, such as `load_rises`"),
            "state_time": ("time", "When the oldest part of the first state was last known"),
            "state_origin": ("text", "`origin` of the least certain part of that state"),
            "issued_at": _FORECAST["issued_at"],
            "grid_file": ("text", "A digest of the grid file that it was made from"),
            "load_kw": ("number", "The load that the plan expects"),
            "renewable_kw": ("number", "The PV and wind power that it expects"),
            "setpoint_kw": ("number", "The power to ask of the battery while gensets can follow"),
            "least_reserve_kw": ("number", "Start another genset if less power than this is spare"),
        },
        "grid issue_time valid_time unit",
        added="step_minutes required_reserve_kw start_above_kw switched reason state_time "
        "state_origin issued_at grid_file load_kw renewable_kw setpoint_kw least_reserve_kw",
    ),
    "dispatch_simulations": Schema(
        "What each policy carried out in the grid's latest simulation.",
        _POLICY | {"valid_time": _WHEN["valid_time"]} | _UNIT | _FUEL_AND_CHARGE | _STEP_MINUTES,
        "grid policy valid_time unit",
    ),
    "dispatch_scores": Schema(
        "The totals of that simulation.",
        _POLICY
        | {
            "fuel_litres": ("number", "Fuel burned, including that of starts"),
            "starts": ("integer", "Starts of gensets"),
            "hours_short": ("number", "Hours in which the running units could not meet demand"),
            "curtailed_kwh": ("number", "Energy that could not be used or stored"),
            "short_kwh": ("number", "Energy that the running units could not give"),
            "hours": ("number", "Hours that were measured, and so are counted"),
            "simulated_from": ("time", "Start of the simulation"),
            "simulated_until": ("time", "Its end"),
            "adjusted_litres": (
                "number",
                "`fuel_litres`, plus the fuel for the energy short and for the fall in charge",
            ),
            "saved_litres": ("number", "The controller's `adjusted_litres` less this policy's"),
            "renewable_share": ("number", "Share of the load that gensets did not serve, %"),
            "settings": ("text", "The controller's rule, or how often the policy planned"),
        },
        "grid policy",
        added="adjusted_litres saved_litres renewable_share settings",
    ),
    "statements": Schema(
        "The figures of each monthly statement that was made.",
        _GRID_NAME
        | {
            "month": ("text", "The month in the grid's time zone, such as `2026-11`"),
            "quantity": ("text", "The figure, such as `load_kwh` or `starts.NAME`"),
            "value": ("number", "From the intervals that have readings; null if none has"),
            "coverage": ("number", "Share of the month that those intervals cover, %"),
            "origin": ("text", "`measured`, `modelled`, `fuel_curves` or `estimated`"),
        },
        "grid month quantity",
    ),
    "notices": Schema(
        "The notes, warnings and errors from the last run of each step.",
        _SITE
        | {
            "stage": ("text", "The step"),
            "level": ("text", "`note`, `warning` or `error`"),
            "message": ("text", "The cause and the remedy"),
            "noticed_at": ("time", "When the step ran"),
            "code": (
                "text",
                "A stable name for the kind of message, such as `damaged_model`, or the name of a "
                "failed check. Null if the message has none, and in older rows",
            ),
        },
        added="code",
    ),
}
