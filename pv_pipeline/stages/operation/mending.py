"""Run a step, and mend the damaged tables that it meets, so that the forecast is still issued."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from pv_pipeline.core.errors import PipelineError
from pv_pipeline.core.messages import Finding
from pv_pipeline.stages.cache import Context, Step, StepResult, Subject, name_of, refresh
from pv_pipeline.stages.graph import STEPS, WEATHER
from pv_pipeline.storage.paths import safe_name

# A disk that damages whatever is written must not keep a step running for ever.
_MOST_PARTS = 20


def _remake(context: Context, part: Path, busy: Step[Any]) -> None:
    """Run the step that writes a part's table, unless that is the `busy` one."""
    owner, table = part.parent.name, part.parents[1].name
    for step in (step for step in STEPS if table in step.tables and step != busy):
        subjects: dict[str, Subject] = {name: name for name in context.grids}
        if step.owner == "site":
            subjects = dict(context.sites)
        for name in (name for name in subjects if safe_name(name) == owner):
            # If it fails, its error is on record, and the part counts as lost.
            with suppress(PipelineError):
                refresh_mending(step, context, subjects[name])


def _mend(context: Context, met: set[Path], busy: Step[Any]) -> list[Finding]:
    """Set aside every damaged part of the tables that these parts belong to."""
    from pv_pipeline.storage.integrity import is_sound_part, set_aside_part

    parts = sorted({part for path in met for part in path.parent.glob("*.parquet")})
    copies = {p: set_aside_part(context.project, p) for p in parts if not is_sound_part(p)}
    findings = []
    for part, copy in copies.items():
        if not part.exists():
            _remake(context, part, busy)
        # Fetched weather is the only table of a step that is not computed.
        table = part.parents[1].name
        fetched = table in WEATHER.tables and not part.name.startswith("files_")
        lost = fetched or not (part.exists() or table in busy.tables)
        text = f"{part} was damaged, and is set aside as {copy}. Check the disk. " + (
            "Its rows may be missing. A backup has them." if lost else "Its rows are made again."
        )
        alert = "damage" if context.nightly or lost else None
        subject = f"{table}/{part.name}"
        findings.append(Finding("warning", "damaged_table", text, alert, subject))
        context.progress(text)
    return findings


def refresh_mending(
    step: Step[Any],
    context: Context,
    subject: Subject,
    for_neighbour: bool = False,
    announce: bool = False,
) -> StepResult[Any]:
    """`refresh` a step. If it meets a damaged part, set that aside and run the step again.

    A part that can be computed, from the archive or from other tables, is first made again. The
    step's findings name each part. With `announce`, `context.on_result` gets the result.
    """
    from pv_pipeline.storage.tables import damaged_parts

    findings: list[Finding] = []

    def mended() -> bool:
        found = _mend(context, set(damaged_parts), step) if len(findings) < _MOST_PARTS else []
        findings.extend(found)
        damaged_parts.clear()
        return bool(found)

    damaged_parts.clear()
    while True:
        try:
            result = refresh(step, context, subject, for_neighbour, bool(findings), findings)
            # A step may have gone on without one of its tasks.
            if damaged_parts and mended():
                continue
            if announce and not result.skipped:
                context.on_result(step, name_of(subject), result)
            return result
        except Exception:
            if not (damaged_parts and mended()):
                raise
