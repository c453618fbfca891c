"""The commands that take data away or move it: `forget`, `remove-site` and `rename-site`."""

import json
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pv_pipeline.cli.console import command_line, open_project, parse_time
from pv_pipeline.core.atomic import move, remove, write_atomically
from pv_pipeline.core.errors import SiteError
from pv_pipeline.core.glossary import GLOSSARY

if TYPE_CHECKING:
    import pandas as pd
    import yaml

    from pv_pipeline.sites.site import Site
    from pv_pipeline.stages.cache import Context
    from pv_pipeline.storage.project import Project

yes_option = click.option("--yes", is_flag=True, help="Do not ask for confirmation.")


def confirm(what: str, yes: bool, question: str = "This cannot be undone. Continue?") -> None:
    """Say what will happen, and ask unless the user has said `yes`."""
    click.echo(what)
    if not yes:
        click.confirm(question, abort=True)


def _removal(site: "Site", rows: "pd.DataFrame") -> str:
    """How many readings will be removed, of which variables and of which period."""
    if rows.empty:
        return f"{site.id}: 0 readings will be removed."
    counts = rows["variable"].value_counts().sort_index()
    each = ", ".join(f"{name} {count:,}" for name, count in counts.items())
    first, last = (time.tz_convert(site.zone) for time in rows["time"].agg(["min", "max"]))
    return (
        f"{site.id}: {len(rows):,} readings will be removed ({each}), from "
        f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}."
    )


def _forget_files(context: "Context", site: "Site", pattern: str, yes: bool) -> None:
    from pv_pipeline.stages.ingestion import forgetting

    root = context.project.root
    if not (names := forgetting.archived_files(context.project, site, pattern)):
        raise SiteError(
            f"{site.id} has read no file that matches {pattern}. "
            f"`{command_line(root, 'arrivals')}` lists the names."
        )
    shown = ", ".join(sorted(names)[:10]) + (", …" if len(names) > 10 else "")
    what = _removal(site, forgetting.readings_only_in(context, site, names))
    what += (
        f" Every version of these files will be undone, and what they replaced returns: {shown}."
    )
    versions = forgetting.arrivals_of(context.project, site, names).drop_duplicates(
        "arrival", keep="last"
    )
    if versions["location"].duplicated().any():
        undo = command_line(root, f"undo {versions['arrival'].iloc[-1]}")
        what += f"\nThat is {len(versions):,} versions. If only the last is wrong, use `{undo}`."
    confirm(what, yes, "Continue?")
    forgetting.forget_files(context, site, names)
    click.echo(
        f"`{command_line(root, 'arrivals')}` lists them, and `accept` brings one back. A file that "
        "is saved again is read again."
    )


@click.command()
@click.option("--site", "site_id", required=True, metavar="ID", help="The id of the site.")
@click.option(
    "--from",
    "start",
    metavar="TIME",
    callback=parse_time,
    help="Only intervals that end after TIME. Without a UTC offset, it is the site's local time.",
)
@click.option(
    "--until", "end", metavar="TIME", callback=parse_time, help="Only intervals that end by TIME."
)
@click.option("--variable", metavar="NAME", help="Only this variable or extra column.")
@click.option(
    "--file",
    "pattern",
    metavar="PATH",
    help="Undo every version of this file, including its weather. PATH may be a pattern.",
)
@yes_option
@click.pass_obj
def forget(
    root: Path,
    site_id: str,
    start: datetime | None,
    end: datetime | None,
    variable: str | None,
    pattern: str | None,
    yes: bool,
) -> None:
    """Remove readings from the warehouse. Shows how many and which period, and asks first."""
    from pv_pipeline.sites.fields import nearest
    from pv_pipeline.stages.cache import Context
    from pv_pipeline.stages.ingestion import forgetting

    context = Context(open_project(root))
    site = context.project.site(site_id)
    start, end = (moment and site.moment(moment) for moment in (start, end))
    if pattern and (start or end or variable):
        raise click.UsageError("--file removes whole files. Leave out the other options.")
    if start and end and end <= start:
        raise click.UsageError("--until must be later than --from.")
    period = forgetting.period_of(start, end, variable)
    rows = forgetting.readings_in(context, site, period)
    if variable and variable not in GLOSSARY and rows.empty:
        known = [*GLOSSARY, *(name for source in site.sources for name in source.gives_variables)]
        if variable not in known:
            raise click.UsageError(f"'{variable}' is not a variable. {nearest(variable, known)}")
    if pattern:
        _forget_files(context, site, pattern, yes)
    elif rows.empty:
        click.echo(f"{site_id} has no such readings. Nothing was changed.")
        return
    else:
        hint = f"To take back one wrong file instead, use `{command_line(root, 'undo')}`."
        confirm(f"{_removal(site, rows)} {hint}", yes)
        forgetting.forget_readings(context, site, period)
    gone = len(rows) - len(forgetting.readings_in(context, site, period))
    click.echo(f"Removed {gone:,} readings. Next: {command_line(root, 'run')}")


def _mentions(node: "yaml.Node | None", key: object = None) -> Iterator["yaml.ScalarNode"]:
    """The places where a site file names another site."""
    import yaml

    if isinstance(node, yaml.MappingNode):
        for name, value in node.value:
            yield from _mentions(value, name.value)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _mentions(item, key)
    elif isinstance(node, yaml.ScalarNode) and key in ("neighbours", "reuse", "like"):
        yield node


def _with_site_renamed(text: str, old: str, new: str) -> str:
    """Return a valid site file's text, with `new` wherever it names the site `old`. Comments
    stay."""
    import yaml

    nodes = {node for node in _mentions(yaml.compose(text)) if node.value == old}
    written = new if re.fullmatch(r"[a-z]\w{5,}", new) else json.dumps(new, ensure_ascii=False)
    for node in sorted(nodes, key=lambda node: -node.start_mark.index):
        text = text[: node.start_mark.index] + written + text[node.end_mark.index :]
    return text


def _mentioning(project: "Project", old: str, new: str) -> dict[Path, str]:
    """The other site files that name `old`, each with its text after a change to `new`."""
    from pv_pipeline.sites.loading import read_text

    files = project.site_files()
    texts = {files[other]: read_text(files[other]) for other in project.sites()[0] if other != old}
    changed = {path: _with_site_renamed(text, old, new) for path, text in texts.items()}
    return {path: text for path, text in changed.items() if text != texts[path]}


@click.command("remove-site")
@click.argument("site_id", metavar="ID")
@yes_option
@click.pass_obj
def remove_site(root: Path, site_id: str, yes: bool) -> None:
    """Delete a site's file, tables, archive, models and exports. Your data files are kept."""
    from pv_pipeline.storage.site_data import remove_site_data, site_folders
    from pv_pipeline.storage.tables import count_rows, part_files

    project = open_project(root)
    path = project.site_files().get(site_id)
    if path is None and not site_folders(project, site_id):
        project.site(site_id)
    readings, forecasts = (
        sum(map(count_rows, part_files(project, table, site_id)))
        for table in ("readings", "forecasts")
    )
    confirm(
        f"{site_id} will be removed: its site file, {readings:,} rows of readings, "
        f"{forecasts:,} rows of forecasts, and its archive, models and exports.",
        yes,
    )
    if path:
        remove(path)
    remove_site_data(project, site_id)
    for other in _mentioning(project, site_id, ""):
        click.echo(f"Warning: {other} still names {site_id}. Remove that name.", err=True)
    click.echo(f"Removed {site_id}. Next: {command_line(root, 'report')}")


def _stored_under(project: "Project", site_id: str) -> str:
    """How many readings a site's id has, and of which period."""
    from pv_pipeline.storage.tables import read_table

    times = read_table(project, "readings", site_id, columns=["time", "value"]).dropna()["time"]
    if times.empty:
        return "0 readings"
    site = project.sites()[0].get(site_id)
    first, last = (t.tz_convert(site.zone if site else "UTC") for t in (times.min(), times.max()))
    return f"{len(times):,} readings, from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"


def _set_aside(project: "Project", old: str, new: str, yes: bool) -> None:
    """Make room, if runs have gone on since the site's file was renamed by hand."""
    from pv_pipeline.storage.site_data import site_folders
    from pv_pipeline.storage.state import damaged_copy, read_state

    if read_state(project, new, "readings").get("data", {}).get("renamed_from") != old:
        return
    confirm(
        f"Since its file was renamed by hand, {new} has stored {_stored_under(project, new)}. "
        f"They will be moved to warehouse/damaged, with its forecasts and models. {old} takes "
        f"their place, with {_stored_under(project, old)}. The next run reads the files that are "
        "still there. Readings that only the moved archive has will no longer be used.",
        yes,
        "Continue?",
    )
    aside = damaged_copy(project, old, "renamed_by_hand")
    # The state goes last, because it shows that the command may be run again.
    for folder in reversed(site_folders(project, new)):
        target = aside / folder.relative_to(project.warehouse)
        target.parent.mkdir(parents=True, exist_ok=True)
        move(folder, target)
    click.echo(
        f"What was stored as {new} since the file was renamed is kept under warehouse/damaged."
    )


@click.command("rename-site")
@click.argument("old")
@click.argument("new")
@yes_option
@click.pass_obj
def rename_site(root: Path, old: str, new: str, yes: bool) -> None:
    """Change a site's id. Its tables, archive, models and exports are kept."""
    from pv_pipeline.outputs.latest import export_site
    from pv_pipeline.sites.loading import check_new_site_id
    from pv_pipeline.storage.paths import safe_name
    from pv_pipeline.storage.site_data import rename_site_data, site_folders

    project = open_project(root)
    check_new_site_id(new)
    target = project.root / "sites" / f"{new}.yaml"
    # The site file waits here, where no run finds it. It also marks an unfinished rename.
    aside = target.with_name(f".{safe_name(old)}.to.{safe_name(new)}")
    if not aside.exists():
        files = project.site_files()
        if old not in files and new in files and site_folders(project, old):
            files[old] = files.pop(new)  # The file was renamed by hand.
            _set_aside(project, old, new, yes)
        if old not in files:
            project.site(old)
        taken = target.exists() and not target.samefile(files[old])
        if taken or new in files or site_folders(project, new):
            raise SiteError(f"'{new}' is in use. Choose another id, or run `remove-site` first.")
        move(files[old], aside)
    click.echo(f"Renaming {old}. If this is interrupted, run the same command again.")
    rename_site_data(project, old, new)
    for path, text in _mentioning(project, old, new).items():
        write_atomically(path, text)
        click.echo(f"Changed the id in {path}.")
    move(aside, target)
    if site := project.sites()[0].get(new):
        export_site(project, site)
    click.echo(f"{old} is now {new}. Next: {command_line(root, 'run')}")
