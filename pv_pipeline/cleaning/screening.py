"""Apply the cleaning rules to one track, and separate what was known at the time from hindsight."""

from collections.abc import Sequence

import numpy as np

from pv_pipeline.cleaning import curtailment, load_faults, logger_faults, ranges, run_faults
from pv_pipeline.cleaning.flags import CODES, REJECTED
from pv_pipeline.cleaning.track import (
    COARSEST_STEP,
    HOUR,
    LONGEST_RUN,
    NEVER,
    Track,
    last_true,
    track_of,
    values_at,
)
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.core.targets import TARGET_TRAITS, traits_of
from pv_pipeline.sources.source_data import Channel

# A set-point rests for months, and nothing is known of an extra column, so neither has run rules.
_HAS_RUN_RULES = GLOSSARY.keys() - {traits.limit for traits in TARGET_TRAITS.values()}
# Load that has had one value for this long says nothing of what is usual.
_LONGEST_STEADY_LOAD = 12 * HOUR
# A plant that gives this share of its capacity feeds a live grid.
_PRODUCING = 0.05


class Verdicts:
    """The result of the rules for each reading, as arrays of the track's length.

    `code` is the flag, `value` is the value in hindsight, `known` is the value that was accepted on
    arrival, and `untrusted` is the position from which the reading is left out of training. Rules
    may read `known`. They must not read `code` or `value`, which depend on later readings.
    `unscored` masks the readings that have a value but must not be scored.
    """

    def __init__(self, raw: np.ndarray) -> None:
        self.code = np.where(np.isnan(raw), CODES["missing"], CODES["ok"]).astype(np.int8)
        self.value, self.known = raw.copy(), raw.copy()
        self.untrusted = np.full(len(raw), NEVER)
        self.unscored = np.zeros(len(raw), bool)
        self.position = np.arange(len(raw))

    def correct(self, where: np.ndarray, values: np.ndarray | float, flag: str) -> None:
        """Replace the readings in the mask `where` by `values`, on arrival and in hindsight."""
        self.code[where] = CODES[flag]
        self.value, self.known = (np.where(where, values, old) for old in (self.value, self.known))

    def label(self, where: np.ndarray, flag: str) -> None:
        """Set the flag in hindsight. The first reason to reject a reading stands."""
        where = where & ~np.isnan(self.value)
        self.code[where] = CODES[flag]
        if flag in REJECTED:
            self.value[where] = np.nan

    def distrust(self, found_at: np.ndarray) -> None:
        """Leave each reading out of training from its position in `found_at`, if it has one."""
        self.untrusted = np.minimum(self.untrusted, np.where(np.isnan(self.known), NEVER, found_at))

    def withhold(self, where: np.ndarray) -> None:
        """Refuse readings as they arrive."""
        self.distrust(self.at_once(where))
        self.known[where] = np.nan

    def at_once(self, where: np.ndarray) -> np.ndarray:
        """Positions of discovery for faults that are seen on arrival: NEVER outside `where`."""
        return np.where(where, self.position, NEVER)

    def mark(self, found_at: np.ndarray, flag: str) -> None:
        """Flag and distrust readings whose fault became known at the positions `found_at`."""
        self.label(found_at != NEVER, flag)
        self.distrust(found_at)
        if flag in REJECTED:
            self.withhold(found_at == self.position)

    def reject(self, where: np.ndarray, flag: str) -> None:
        """Flag the readings in the mask `where` with a fault that is seen on arrival."""
        self.mark(self.at_once(where), flag)


def screen(
    track: Track, companions: Sequence[Track] = (), channels: Sequence[Channel] = ()
) -> Verdicts:
    """Judge every reading.

    `companions` are other irradiance components on the same timestamps. `channels` are all the
    site's, among which a plant finds its set-points and its sensors.
    """
    verdicts = _check_limits(track)
    if companions and not track.modelled:
        parts = {other.variable: _check_limits(other).known for other in companions}
        parts[track.variable] = verdicts.known
        verdicts.reject(ranges.inconsistent(track, parts), "inconsistent")
    # The rules see a plant as if it always had its outer capacity.
    share = np.where(track.in_service > 0, track.in_service, np.nan)
    values, listed = verdicts.known / share, _listed_periods(track)
    # What the site file or a set-point explains is not judged again, and does not count as usual.
    explained = np.any([np.isnan(share), *listed.values()], axis=0)
    if limits := curtailment.set_points(track, verdicts.known, channels):
        explained |= curtailment.at_limit(track, values, limits.on_arrival / share)
    if not track.modelled and track.step <= COARSEST_STEP and track.variable in _HAS_RUN_RULES:
        _check_runs(track, values, verdicts, explained, channels)
    if limits:
        _check_set_points(track, values, verdicts, limits, channels)
    # The site file says how much was in service, so these readings stay fit for training.
    planned = (track.in_service < track.installed) & (verdicts.untrusted == NEVER)
    verdicts.label(planned & ~verdicts.unscored, "unavailable")
    for reason, where in listed.items():
        verdicts.label(where & ~verdicts.unscored, reason)
        verdicts.distrust(verdicts.at_once(where))
    return verdicts


def _check_limits(track: Track) -> Verdicts:
    verdicts = Verdicts(track.raw)
    bounded = ranges.within_range(track)
    if track.traits.plant:
        verdicts.reject(np.isnan(bounded) & (track.raw > 0), "above_capacity")
    verdicts.reject(np.isnan(bounded), "out_of_range")
    verdicts.correct(~np.isnan(bounded) & (bounded != track.raw), bounded, "clamped")
    if not track.traits.has_clear_sky or track.modelled:
        return verdicts
    zenith = track.least_zenith
    small = bounded <= ranges.offset_allowance(track)
    offset = (zenith > ranges.DARK_ZENITH) & small & (track.raw != 0)
    verdicts.correct(offset, 0.0, "night_offset")
    verdicts.reject((zenith > ranges.DEEP_NIGHT_ZENITH) & ~small, "light_at_night")
    ceiling = ranges.qcrad_ceiling(track.variable, zenith, track.sun["dni_extra"].to_numpy())
    verdicts.reject(bounded > ceiling, "out_of_range")
    return verdicts


def _listed_periods(track: Track) -> dict[str, np.ndarray]:
    """Reason → the intervals that overlap a period under the site's `exclude`."""
    listed: dict[str, np.ndarray] = {}
    for period in track.site.exclude:
        if period.affects(track.variable):
            start, until = (track.site.moment(t).timestamp() for t in (period.start, period.until))
            inside = (track.seconds > start) & (track.seconds - track.step < until)
            listed[period.reason] = listed.get(period.reason, False) | inside
    return listed


def _check_runs(
    track: Track,
    readings: np.ndarray,
    verdicts: Verdicts,
    explained: np.ndarray,
    channels: Sequence[Channel],
) -> None:
    values = np.where(explained, np.nan, readings)
    if track.traits.plant:
        held = np.where(explained, NEVER, logger_faults.stuck_plant(track))
        verdicts.mark(held, "frozen")
        values = np.where(held == verdicts.position, np.nan, values)
    stuck = np.where(explained, NEVER, run_faults.frozen(track, values))
    if track.traits.faults == "pv_plant":
        outage = _check_plant(track, values, verdicts, stuck)
    elif track.traits.faults == "wind_farm":
        wind = run_faults.measured_wind(track, channels)
        outage = _check_farm(track, values, verdicts, stuck, wind)
    elif track.traits.faults == "demand":
        outage = _check_load(track, values, verdicts, stuck, explained)
    else:
        verdicts.mark(stuck, "frozen")
        verdicts.reject(ranges.sudden_weather(track, values), "outlier")
        if track.traits.faults == "daylight_sensor":
            verdicts.mark(run_faults.darkness(track, values), "dead_sensor")
        return
    if (zeros := (outage != NEVER) & (track.raw == 0)).any():
        evidence = _signs_of_a_dead_logger(track, zeros, channels)
        verdicts.mark(logger_faults.false_zeros(track, outage, evidence), "dead_sensor")


def _signs_of_a_dead_logger(
    track: Track, zeros: np.ndarray, channels: Sequence[Channel]
) -> np.ndarray:
    """Where the site's other columns show that `zeros` are not a real outage.

    A weather sensor reads an impossible zero too or, for load, a plant has fed the grid for an
    hour.
    """
    evidence = np.zeros(len(track), bool)
    for channel in channels:
        traits = traits_of(channel.variable)
        if channel.modelled or channel.step.total_seconds() > track.step:
            continue
        if traits.plant_at(track.site) and track.traits.faults == "demand":
            output = ranges.sensor_beside(track, channel.variable, [channel])
            live = zeros & (output > _PRODUCING * traits.size(track.site))
            since = np.arange(len(track)) - last_true(~live)
            evidence |= since >= max(track.readings_in(HOUR), 2)
        elif channel.variable in _HAS_RUN_RULES and not traits.net_load_sign:
            other = track_of(track.site, channel, track.seconds[0] - track.step, track.seconds[-1])
            latest = other.seconds.searchsorted(track.seconds, "right") - 1
            if (both := zeros & (values_at(other.raw, latest) == 0)).any():
                evidence |= both & np.isnan(values_at(screen(other).known, latest))
    return evidence


# Each of the next three returns the positions at which outages were found.


def _check_plant(
    track: Track, values: np.ndarray, verdicts: Verdicts, stuck: np.ndarray
) -> np.ndarray:
    verdicts.mark(outage := run_faults.darkness(track, values), "outage")
    verdicts.mark(run_faults.ceiling(track, values), "curtailment")
    # A set point can repeat as exactly as a stuck meter. It differs in being the day's highest
    # value and in ending before dusk. Until the day is over, such a run is accepted.
    top_so_far = (values >= track.highest_today(values)) & (track.sun_height > 0.05)
    flat = stuck != NEVER
    at_dusk = track.daily(flat & (track.sun_height <= 0.05), "max")[track.day] > 0
    set_point = (values >= track.daily(values, "max")[track.day]) & ~at_dusk
    verdicts.label(flat & set_point, "curtailment")
    verdicts.label(flat & ~set_point, "frozen")
    verdicts.distrust(stuck)
    verdicts.withhold((stuck == verdicts.position) & ~top_so_far)
    return outage


def _check_farm(
    track: Track, values: np.ndarray, verdicts: Verdicts, stuck: np.ndarray, wind: np.ndarray
) -> np.ndarray:
    usual = run_faults.usual_power(track, values, wind)
    verdicts.label(run_faults.storm(track, wind) & (values < 0.5 * usual), "cut_out")
    verdicts.mark(run_faults.derated(track, values, wind, usual), "derated")
    verdicts.mark(outage := run_faults.stopped(track, values, wind, usual), "outage")
    rated = run_faults.at_rated_power(track, values, usual)
    verdicts.mark(np.where(rated, NEVER, stuck), "frozen")
    return outage


def _check_load(
    track: Track, values: np.ndarray, verdicts: Verdicts, stuck: np.ndarray, listed: np.ndarray
) -> np.ndarray:
    verdicts.reject(huge := logger_faults.impossible_growth(track, values), "outlier")
    values = np.where(huge, np.nan, values)
    sound = np.where(logger_faults.unchanged(track, _LONGEST_STEADY_LOAD), np.nan, values)
    readings, profile = verdicts.known.copy(), load_faults.profile_of(track, sound)
    blackout = load_faults.blackout(track, values, sound)
    blackout |= logger_faults.unchanged(track, LONGEST_RUN) & (values == 0)
    shed, recovers = load_faults.shedding(track, sound, profile)
    shed &= ~blackout & (stuck != verdicts.position)
    verdicts.mark(verdicts.at_once(blackout), "outage")
    verdicts.mark(np.where(blackout, NEVER, stuck), "frozen")
    suspect, lasting = load_faults.spikes(track, sound)
    suspect &= ~blackout
    # One low reading alone is more likely the meter's fault.
    alone = ~(np.append(False, shed[:-1]) | np.append(shed[1:], False))
    verdicts.label((suspect & lasting) | shed, "sudden_change")
    verdicts.label(suspect & ~lasting & (alone | ~shed), "outlier")
    verdicts.label(shed & recovers, "load_shedding")
    verdicts.withhold(suspect)
    verdicts.distrust(verdicts.at_once(shed))
    # Models forecast demand, so they see an estimate of it where it was not served.
    unserved = blackout | shed | listed
    demand = load_faults.demand_during(track, readings, profile, unserved)
    demand = np.clip(demand, *ranges.bounds(track))
    verdicts.known = np.where(np.isnan(demand) | suspect, verdicts.known, demand)
    # After this long an estimate is no reading, and the forecast must say that it has none.
    lasted = verdicts.position - last_true(~blackout & ~np.isnan(values))
    too_long = np.isnan(demand) | (lasted > track.readings_in(LONGEST_RUN))
    verdicts.withhold(blackout & too_long)
    return verdicts.at_once(blackout)


def _check_set_points(
    track: Track,
    values: np.ndarray,
    verdicts: Verdicts,
    limits: curtailment.SetPoints,
    channels: Sequence[Channel],
) -> None:
    share = np.where(track.in_service > 0, track.in_service, np.nan)
    best = curtailment.best_case(track)
    references = curtailment.from_sensors(track, best, channels), best
    censored = curtailment.at_limit(track, values, limits.on_arrival / share)
    available = curtailment.available_power(track, values, censored, references, hindsight=False)
    verdicts.known = np.where(censored, np.fmax(available * share, verdicts.known), verdicts.known)

    limit = limits.in_hindsight / share
    censored = curtailment.at_limit(track, values, limit) & ~np.isnan(verdicts.value)
    limited = curtailment.within_reach(track, available, limit, best) & ~np.isnan(verdicts.value)
    available = curtailment.available_power(track, values, censored, references, hindsight=True)
    verdicts.value = np.where(censored, np.fmax(available * share, verdicts.value), verdicts.value)
    verdicts.label(limited & (verdicts.untrusted == NEVER), "limited")
    verdicts.label(censored, "curtailment")
    verdicts.unscored = limited | censored
    # These readings were judged by a set-point that had been replaced, as its next row shows.
    replaced = np.nan_to_num(limits.on_arrival, nan=-1) != np.nan_to_num(
        limits.in_hindsight, nan=-1
    )
    verdicts.distrust(np.where(replaced & (limits.logged_at < len(track)), limits.logged_at, NEVER))
