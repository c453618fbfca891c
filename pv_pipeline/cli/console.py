"""What the commands share: options, opening the project, and output that suits any console."""

import io
import os
import re
import shlex
import shutil
import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from pv_pipeline.storage.project import Project


def parse_time(_context: click.Context, _option: object, text: str | None) -> datetime | None:
    """The callback of an option that takes an ISO 8601 time, with or without a UTC offset."""
    try:
        return datetime.fromisoformat(text) if text is not None else None
    except ValueError:
        example = "Write it like 2024-03-01T06:00."
        raise click.BadParameter(f"'{text}' is not a time. {example}") from None


def make_output_safe() -> None:
    """Write UTF-8 to files and pipes, where Windows would use a code page that lacks most letters.
    A terminal keeps its encoding, and shows an escape for a letter that it lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    # For Dagster's processes, whose output goes to log files.
    os.environ["PYTHONIOENCODING"] = "utf-8:backslashreplace"


def quote(argument: str) -> str:
    """An argument as it must be typed. On Windows, both cmd and PowerShell take double quotes."""
    if sys.platform == "win32":
        return argument if re.fullmatch(r"[\w.:/\\-]+", argument) else f'"{argument}"'
    return shlex.quote(argument)


def program() -> str:
    """What to type to start pv-pipeline."""
    if shutil.which("pv-pipeline"):
        return "pv-pipeline"
    as_module = sys.argv[0].endswith("__main__.py")
    path = sys.executable if as_module else sys.argv[0]
    # PowerShell prints a line that starts with a quote, so each folder is quoted apart.
    parts = path.split("\\") if sys.platform == "win32" else [path]
    return "\\".join(part and quote(part) for part in parts) + " -m pv_pipeline" * as_module


def open_project(root: Path, create: bool = False) -> "Project":
    """Open the project in `root`. A folder that is not a project is an error, unless `create`."""
    from pv_pipeline.storage.project import Project

    return Project(root).open() if create else Project(root).open_existing()


def command_line(root: Path, command: str) -> str:
    """What to type to run a command on this project."""
    project = "" if root.resolve() == Path.cwd() else f" --project {quote(str(root))}"
    return f"{program()}{project} {command}"
