"""Changing a copy of the project before its report is written."""

from pv_pipeline.storage.tables import part_files, read_table, write_part


def keep_only(project, *site_ids):
    for site_id, path in project.site_files().items():
        if site_id not in site_ids:
            path.unlink()


def change(project, table, owner, edit):
    for path in part_files(project, table, owner):
        write_part(
            project, table, owner, edit(read_table(project, table, owner, [path.stem])), path.stem
        )
