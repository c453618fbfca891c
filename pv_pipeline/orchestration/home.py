"""Dagster's own files in a project folder."""

import os
from pathlib import Path

import yaml

from pv_pipeline.atomic import write_atomically
from pv_pipeline.sites.loading import read_mapping
from pv_pipeline.storage.project import Project


def prepare_home(project: Project) -> Path:
    """Create what the project lacks, and return DAGSTER_HOME, which lies in the warehouse."""
    for name in ("dagster.yaml", "workspace.yaml"):
        if not (project.root / name).exists():
            write_atomically(project.root / name, Path(__file__).with_name(name).read_bytes())
    home = project.warehouse.resolve() / "dagster"
    settings = read_mapping(project.root / "dagster.yaml")
    text = yaml.safe_dump(settings | {"telemetry": {"enabled": False}})
    if not (copy := home / "dagster.yaml").exists() or copy.read_text(encoding="utf-8") != text:
        write_atomically(copy, text)
    return home


def environment(project: Project) -> dict[str, str]:
    """For a process that serves this project."""
    return os.environ | {
        "DAGSTER_HOME": str(prepare_home(project)),
        "PV_PIPELINE_PROJECT": str(project.root.resolve()),
        "DAGSTER_DISABLE_TELEMETRY": "1",
    }
