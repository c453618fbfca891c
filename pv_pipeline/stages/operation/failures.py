"""What can go wrong inside a step: one task fails, or a table does not fit its schema."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from pv_pipeline.core.messages import failure_message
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


class Failures(dict[str, Exception]):
    """The error of each task that failed, by the task's key."""

    @contextmanager
    def of(self, key: str) -> Iterator[None]:
        """Record any error from one task's work instead of raising it."""
        try:
            yield
        except Exception as error:
            logging.getLogger(__name__).debug("%s failed", key, exc_info=True)
            self[key] = error

    def messages(self, any_succeeded: bool) -> list[str]:
        """Return a message for each failure. If no task succeeded, raise the first error."""
        if self and not any_succeeded:
            raise next(iter(self.values()))
        return [failure_message(error, key) for key, error in self.items()]
