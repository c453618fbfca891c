"""Grid files for tests."""

import numpy as np
import yaml

from pv_pipeline.forecasting.grid.power_house import PowerHouse
from pv_pipeline.sites.grid_file import GridFile

GENSET = {"name": "genset", "count": 3, "litres_per_kwh": 0.25, "min_up": "3h"}


def write_grid(root, capacity_kw=1000, name="g", genset=None, **keys):
    unit = GENSET | {"capacity_kw": capacity_kw, "litres_per_hour": 0.05 * capacity_kw}
    path = root / "grids" / f"{name}.yaml"
    path.parent.mkdir(exist_ok=True)
    fleet = {"generators": [unit | (genset or {})], "replay_days": 0} | keys
    path.write_text(yaml.safe_dump(fleet), encoding="utf-8")
    return path


def random_plant(seed, counts, **genset):
    """A fleet with every rule. An odd seed gives it a battery."""
    random = np.random.default_rng(seed)
    generators = [
        {
            "name": f"g{number}",
            "count": count,
            "capacity_kw": int(random.integers(80, 300)),
            "min_load": random.uniform(0.1, 0.4),
            "max_load": random.choice([0.9, 1]),
            "litres_per_hour": random.uniform(3, 15),
            "litres_per_kwh": random.uniform(0.2, 0.3),
            "litres_per_start": random.uniform(0, 8),
            "min_up": f"{random.integers(1, 4)}h",
            "min_down": f"{random.integers(0, 3)}h",
        }
        | genset
        for number, count in enumerate(counts)
    ]
    battery = {"energy_kwh": 150, "power_kw": 60, "efficiency": 0.81}
    battery |= {"min_charge": 0.2, "max_charge": 0.95}
    return PowerHouse(
        GridFile(
            generators=generators,
            battery=battery if seed % 2 else None,
            cover_largest_unit=seed % 3 == 0,
        )
    )


def keeps_times(plant, before, running, step):
    """Whether (T, G) running units keep `min_up` and `min_down`, in intervals of `step` seconds."""
    change = np.diff(running, axis=0, prepend=[before])
    for g, units in enumerate(running.T):
        for sign, wait, bound in (
            (1, plant.min_up, units),
            (-1, plant.min_down, plant.count[g] - units),
        ):
            window = np.ones(max(int(np.ceil(wait[g] / step)), 1))
            if (
                np.convolve(np.maximum(sign * change[:, g], 0), window)[: len(units)] > bound
            ).any():
                return False
    return True
