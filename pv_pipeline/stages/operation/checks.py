"""Checks of a table against its schema."""

from pv_pipeline.stages.cache import Check
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS
from pv_pipeline.storage.tables import arrow_schema, part_file, read_part


def table_checks(project: Project, table: str, owner: str, parts: list[str]) -> list[Check]:
    """Check the columns and the keys of the parts just written. No key spans two parts."""
    wrong, repeats, rows = [], 0, 0
    key = SCHEMAS[table].key.split()[1:]
    for part in parts:
        path = part_file(project, table, owner, part)
        if (written := read_part(project, table, owner, part)).schema != arrow_schema(table):
            wrong.append(path.name)
            continue
        keys = written.select(key)
        rows += len(keys)
        repeats += len(keys) - len(keys.group_by(key, use_threads=False).aggregate([]))
    remedy = "Move them out of the warehouse and run again, which computes them again."
    return [
        Check(
            "schema",
            not wrong,
            f"{table}: wrong columns in {', '.join(wrong)}. {remedy}"
            if wrong
            else "Columns and types match.",
        ),
        Check(
            "duplicates", not repeats, f"{table}: {repeats} of {rows} rows written repeat a key."
        ),
    ]
