"""The `notices` table: what each step had to say when it last ran."""

from datetime import datetime

import pandas as pd

from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import part_file, write_part


def post_notices(
    project: Project, site: str, stage: str, by_level: dict[str, list[str]], at: datetime
) -> None:
    rows = [
        {"stage": stage, "level": level, "message": message, "noticed_at": at}
        for level, messages in by_level.items()
        for message in dict.fromkeys(messages)
    ]
    if rows or part_file(project, "notices", site, stage).exists():
        write_part(project, "notices", site, pd.DataFrame(rows), stage)
