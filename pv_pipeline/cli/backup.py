"""The commands `backup`, `restore` and `verify`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pv_pipeline.cli.console import command_line, open_project

if TYPE_CHECKING:
    from pv_pipeline.storage.backups.manifest import Manifest
    from pv_pipeline.storage.project import Project

_EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def last_backup(project: "Project") -> dict[str, str] | None:
    """When the project was last backed up (`made_at`, ISO 8601) and to which `file`, or None."""
    from pv_pipeline.storage.state import read_state

    return read_state(project, "_project", "backup") or None


def last_backup_line(project: "Project") -> str:
    """What `status` says of the last backup."""
    if (record := last_backup(project)) is None:
        return f"No backup has been made. Make one: {command_line(project.root, 'backup FILE.zip')}"
    made_at = datetime.fromisoformat(record["made_at"])
    days = (datetime.now(UTC) - made_at).days
    age = f", {days} days ago" if days > 1 else ""
    return f"Last backup: {made_at:%Y-%m-%d %H:%M} UTC{age}, to {record['file']}"


def _print_remarks(manifest: "Manifest") -> None:
    for note in manifest.notes:
        click.echo(f"Note: {note}")
    for name, fault in manifest.damage.items():
        click.echo(f"{name} was already {fault} in the project. Keep your earlier backups.")


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.pass_obj
def backup(root: Path, file: Path) -> None:
    """Write the whole project to one zip, also while runs go on.

    It holds the site, grid and settings files, the data files inside the project folder, and the
    warehouse. It holds no secret, no report and no history of Dagster's runs.
    """
    from pv_pipeline.api.progress_bar import showing_progress
    from pv_pipeline.storage.backups.backup_files import write_backup

    with showing_progress():
        manifest = write_backup(open_project(root), file)
    _print_remarks(manifest)
    size = file.stat().st_size / 1e6
    click.echo(f"Wrote and checked {file}: {len(manifest.files):,} files, {size:,.1f} MB.")


@click.command()
@click.argument("file", type=_EXISTING_FILE)
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
def restore(file: Path, folder: Path) -> None:
    """Check a backup, and make a working project from it in an empty folder.

    A zip is refused if it names a path outside the folder, or unpacks to more than 200 times its
    size plus 50 MB.
    """
    from pv_pipeline.api.progress_bar import showing_progress
    from pv_pipeline.storage.backups.backup_files import restore_backup

    with showing_progress():
        manifest = restore_backup(file, folder)
    _print_remarks(manifest)
    click.echo(
        f"Restored {len(manifest.files):,} files of {manifest.made_at:%Y-%m-%d %H:%M} UTC "
        f"to {folder}.\nNext: {command_line(folder, 'forecast')}"
    )


@click.command()
@click.argument("file", type=_EXISTING_FILE, required=False)
@click.option(
    "--repair", is_flag=True, help="Set the project's damaged tables aside, for `run` to rebuild."
)
@click.pass_obj
def verify(root: Path, file: Path | None, repair: bool) -> None:
    """Check every checksum of the project, or of a backup.

    The exit status is 1 if anything is damaged or missing.
    """
    from pv_pipeline.api.progress_bar import showing_progress
    from pv_pipeline.storage.backups.backup_files import check_backup
    from pv_pipeline.storage.integrity import checked_files, counted, find_damage, set_aside_part

    if file and repair:
        raise click.UsageError("A backup cannot be repaired. Leave out FILE or --repair.")
    with showing_progress():
        if file:
            manifest, faults = check_backup(file)
            count, remedy = len(manifest.files), "Use another backup."
            faults += [f"{name} was {how} in the project." for name, how in manifest.damage.items()]
        else:
            files = checked_files((project := open_project(root)).warehouse)
            damage = find_damage(project.warehouse, counted("Checking", files))
            for name, how in damage.items() if repair else ():
                if how == "damaged" and name.startswith("warehouse/tables/"):
                    damage[name] += f", and set aside as {set_aside_part(project, root / name)}"
            count, faults = len(files), [f"{name} is {how}." for name, how in damage.items()]
            remedy = (
                "Restore a backup to another folder, and copy these files from it. Without a "
                f"backup, {'' if repair else 'use --repair, and then '}"
                f"`{command_line(root, 'run')}` makes again what it can."
            )
    click.echo("\n".join([*faults, remedy]) if faults else f"All {count:,} files are sound.")
    raise click.exceptions.Exit(1 if faults else 0)
