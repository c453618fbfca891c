"""Checks of a site's observations. They use monthly tallies, so that no old rows are read."""

from collections import Counter
from collections.abc import Iterable
from typing import TypedDict

import pyarrow as pa
import pyarrow.compute as pc

from pv_pipeline.cleaning.ranges import plausible_range
from pv_pipeline.core.targets import traits_of
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Check

_COMPLETE_SHARE = 0.9


class Tally(TypedDict):
    """Rows by flag; then by variable: all rows, those with a value, and the impossible ones."""

    flags: dict[str, int]
    rows: dict[str, int]
    valued: dict[str, int]
    impossible: dict[str, int]


def _counts(labels: pa.ChunkedArray) -> dict[str, int]:
    return {each["values"]: each["counts"] for each in pc.value_counts(labels).to_pylist()}


def tally(rows: pa.Table, site: Site) -> Tally:
    """Count the rows of `observations`, usually those of one month, by flag and by variable."""
    variables, values = rows["variable"], rows["value"].to_numpy()
    counts = _counts(variables)
    impossible = pc.starts_with(rows["flag"], "out_of_range").to_numpy().copy()
    for variable in counts:
        low, high = plausible_range(variable, site)
        impossible |= ((values < low) | (values > high)) & pc.equal(variables, variable).to_numpy()
    return Tally(
        flags=_counts(rows["flag"]),
        rows=counts,
        valued=_counts(variables.filter(rows["value"].is_valid())),
        impossible=_counts(variables.filter(impossible)),
    )


def total(counts: Iterable[dict[str, int]]) -> Counter[str]:
    """The sum of several counts, key by key."""
    return sum(map(Counter, counts), Counter[str]())


def share_above_capacity(tallies: list[Tally]) -> float:
    """The share of the plant's readings, night included, that were far above its capacity."""
    flags = total(month["flags"] for month in tallies)
    rows = total(month["rows"] for month in tallies)
    above = sum(count for flag, count in flags.items() if flag.startswith("above_capacity"))
    return above / max(sum(count for name, count in rows.items() if traits_of(name).plant), 1)


def value_checks(tallies: list[Tally]) -> list[Check]:
    """The `range` and `completeness` checks of a site, from its monthly tallies."""
    impossible = total(month["impossible"] for month in tallies)
    rows = total(month["rows"] for month in tallies)
    valued = total(month["valued"] for month in tallies)
    found = ", ".join(f"{name}: {count:,}" for name, count in sorted(impossible.items()))
    shares = ", ".join(f"{name} {valued[name] / count:.1%}" for name, count in sorted(rows.items()))
    return [
        Check(
            "range",
            not found,
            f"Impossible readings were set aside ({found}). Check the sensor."
            if found
            else "Every reading is physically possible.",
        ),
        Check(
            "completeness",
            all(valued[name] >= _COMPLETE_SHARE * count for name, count in rows.items()),
            f"Share of timestamps with a value: {shares or 'no readings'}.",
        ),
    ]


def finding_checks(findings: dict[str, dict[str, str]]) -> list[Check]:
    """Return a check for each kind of finding. `findings` maps kind → variable → message."""
    return [
        Check(
            kind,
            not found,
            " ".join(dict.fromkeys(found.values()))
            or f"No fault of the {kind.replace('_', ' ')} was found.",
        )
        for kind, found in findings.items()
    ]
