"""A variable's mean over longer intervals."""

import numpy as np
import pandas as pd


def interval_means(variable: str, values: pd.Series, ends: np.ndarray | pd.Index) -> pd.Series:
    """The mean of the values that share an end. That of winds from 350° and 10° is 0°."""
    if variable != "wind_direction":
        return values.groupby(ends).mean()
    east, north = (part(np.radians(values)).groupby(ends).mean() for part in (np.sin, np.cos))
    return np.degrees(np.arctan2(east, north)).round(9) % 360
