"""The `notices` table: the notes, warnings and errors from the last run of each step."""

from datetime import datetime
from typing import Any

import pandas as pd

from pv_pipeline.core.messages import Finding, code_of
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import part_file, write_part


def post_notices(
    project: Project,
    owner: str,
    step: str,
    findings: list[Finding] | dict[Any, list[str]],
    at: datetime,
) -> None:
    """Replace a step's notices with its findings, or with messages by their level."""
    if isinstance(findings, dict):
        findings = [Finding(level, code_of(m), m) for level in findings for m in findings[level]]
    rows = {
        (each.level, each.text): {"level": each.level, "message": each.text, "code": each.code}
        for each in reversed(findings)
    }
    if rows or part_file(project, "notices", owner, step).exists():
        frame = pd.DataFrame(list(rows.values())[::-1]).assign(stage=step, noticed_at=at)
        write_part(project, "notices", owner, frame, step, durable=False)
