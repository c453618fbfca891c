"""The `notices` table: the notes, warnings and errors from the last run of each step."""

from datetime import datetime

import pandas as pd

from pv_pipeline.core.messages import Finding
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import part_file, write_part


def post_notices(
    project: Project, owner: str, step: str, findings: list[Finding], at: datetime
) -> None:
    """Replace a step's notices with its findings."""
    rows = {
        (each.level, each.text): {"level": each.level, "message": each.text, "code": each.code}
        for each in reversed(findings)
    }
    if rows or part_file(project, "notices", owner, step).exists():
        frame = pd.DataFrame(list(rows.values())[::-1]).assign(stage=step, noticed_at=at)
        write_part(project, "notices", owner, frame, step, durable=False)
