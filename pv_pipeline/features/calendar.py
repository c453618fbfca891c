"""The site's clock, weekdays and holidays."""

import numpy as np
import pandas as pd

from pv_pipeline.sites.site import Site


def calendar(times: pd.DatetimeIndex, site: Site, with_holidays: bool) -> dict[str, np.ndarray]:
    """`hour`, `weekday` (Monday is 0), `month`, `day_of_year`, `holiday`, `day_off`, `offset`.

    A day off is a holiday or the country's weekend. `offset` is seconds ahead of UTC.
    """
    local = times.tz_convert(site.clock).tz_localize(None)
    dates, weekend = list(site.holidays), {5, 6}
    if with_holidays and site.country:
        import holidays

        years = range(local[0].year, local[-1].year + 1)
        public = holidays.country_holidays(site.country, subdiv=site.subdivision, years=years)
        dates, weekend = dates + list(public), public.weekend
    holiday = local.normalize().isin(pd.to_datetime(dates))
    return {
        "hour": (local.hour + local.minute / 60).to_numpy(),
        "weekday": local.day_of_week.to_numpy(),
        "month": local.month.to_numpy(),
        "day_of_year": local.day_of_year.to_numpy(),
        "holiday": holiday,
        "day_off": holiday | local.day_of_week.isin(weekend),
        "offset": (local - times.tz_localize(None)).total_seconds().to_numpy().astype(int),
    }
