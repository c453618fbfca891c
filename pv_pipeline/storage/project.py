"""A project folder: site files, settings and the warehouse."""

import json
import math
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module
from pathlib import Path

from filelock import FileLock

from pv_pipeline.core.atomic import write_atomically
from pv_pipeline.core.errors import SiteError, WarehouseError, written_folders
from pv_pipeline.models.registry import check_model_name, resolve_settings
from pv_pipeline.sites.fields import nearest
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.sites.loading import is_valid_id, load_site, read_mapping, validate
from pv_pipeline.sites.settings import ProjectSettings
from pv_pipeline.sites.site import Site

FORMAT_VERSION = 3
MAX_NEIGHBOURS = 8


@lru_cache(maxsize=20_000)
def _load(path: Path, *_stat: int) -> Site:
    site = load_site(path)
    for name, given in (site.models or {}).items():
        check_model_name(name, f"{path}: models")
        if given:
            resolve_settings(name, given, path)
    return site


def _read_site(path: Path) -> Site:
    stat = path.stat()
    return _load(path, stat.st_mtime_ns, stat.st_size)


@dataclass(frozen=True)
class Project:
    """A project, given by the folder `root` that holds `sites/` and `warehouse/`."""

    root: Path

    @property
    def warehouse(self) -> Path:
        """The folder that holds everything that the pipeline writes."""
        return self.root / "warehouse"

    def open(self) -> "Project":
        """Create what is missing, and migrate a warehouse that an earlier release wrote."""
        written_folders.add(self.warehouse)
        marker = self.warehouse / "format.json"
        if not marker.exists():
            (self.root / "sites").mkdir(parents=True, exist_ok=True)
            # Every migration leaves newer data as it is, so losing this file does no harm.
            used = any(self.warehouse.glob("state/*/*.json"))
            write_atomically(marker, json.dumps({"format": 1 if used else FORMAT_VERSION}))
        if self._format() < FORMAT_VERSION:
            with FileLock(self.warehouse / "format.lock"):
                for version in range(self._format() + 1, FORMAT_VERSION + 1):
                    migration = import_module(f"{__package__}.migrations.format_{version}")
                    print(f"Migrating {self.warehouse} to format {version}.", file=sys.stderr)
                    migration.migrate(self.warehouse)
                    write_atomically(marker, json.dumps({"format": version}))
        return self

    def open_existing(self) -> "Project":
        """Open the project, and raise a `SiteError` if the folder holds none."""
        if not (self.root / "sites").is_dir() and not self.warehouse.is_dir():
            raise SiteError(
                f"{self.root.resolve()} is not a project: it has no sites/ folder. Start one with "
                "`pv-pipeline demo` or `pv-pipeline add-site`, or name one with --project."
            )
        return self.open()

    def _format(self) -> int:
        marker = self.warehouse / "format.json"
        try:
            found = int(json.loads(marker.read_bytes())["format"])
        except (ValueError, KeyError, TypeError):
            raise WarehouseError(
                f"{marker} is damaged. Restore it from a backup, or remove it: it is made again."
            ) from None
        if found > FORMAT_VERSION:
            raise WarehouseError(
                f"{self.warehouse} has format {found}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade pv-pipeline."
            )
        return found

    def settings(self) -> ProjectSettings:
        """Return the contents of `settings.yaml`, or the defaults if there is no such file."""
        path = self.root / "settings.yaml"
        return validate(ProjectSettings, read_mapping(path) if path.exists() else {}, path)

    def usable_settings(self) -> ProjectSettings:
        """Return the settings without any that are invalid, for work that a typo must not stop."""
        with suppress(SiteError, OSError):
            return self.settings()
        path, valid = self.root / "settings.yaml", {}
        with suppress(SiteError, OSError):
            for key, value in read_mapping(path).items():
                with suppress(SiteError):
                    validate(ProjectSettings, {key: value}, path)
                    valid[key] = value
        return validate(ProjectSettings, valid, path)

    def site_files(self) -> dict[str, Path]:
        """Return the path of each site file by the site's id, in order of id."""
        return self._files("sites")

    def grid_files(self) -> dict[str, Path]:
        """Return the path of each grid file by the grid's name, in order of name."""
        return self._files("grids")

    def grid_file(self, grid: str) -> GridFile | None:
        """Return a grid's file, or None if it has none. Raise a `SiteError` if it is invalid."""
        path = self.grid_files().get(grid)
        return validate(GridFile, read_mapping(path), path) if path else None

    def _files(self, folder: str) -> dict[str, Path]:
        paths = [path for end in ("yml", "yaml") for path in self.root.glob(f"{folder}/*.{end}")]
        return {
            path.stem: path
            for path in sorted(paths, key=lambda path: path.stem)
            if path.is_file() and not path.name.startswith(".")
        }

    def has_site(self, site_id: str) -> bool:
        """Whether a site has a file, valid or not. Its cost does not grow with the fleet."""
        paths = (self.root / f"sites/{site_id}.{end}" for end in ("yaml", "yml"))
        return is_valid_id(site_id) and any(map(os.path.isfile, paths))

    def site(self, site_id: str) -> Site:
        """Return one site. Raise a `SiteError` if its file is missing or invalid."""
        path = self.root / "sites" / f"{site_id}.yaml"
        if path.stem == site_id and path.is_file():
            return _read_site(path)
        files = self.site_files()
        if site_id not in files:
            raise SiteError(
                f"{path.parent.resolve()} has no site '{site_id}'. {nearest(site_id, files)} "
                "If it is in another project, work in that folder or name it with --project."
            )
        return _read_site(files[site_id])

    def sites(self) -> tuple[dict[str, Site], dict[str, str]]:
        """Return the valid sites, and the error message of each broken one, both by id."""
        valid, broken = {}, {}
        for site_id, path in self.site_files().items():
            try:
                valid[site_id] = _read_site(path)
            except (SiteError, OSError) as error:
                broken[site_id] = str(error)
        return valid, broken


def neighbours_of(site: Site, sites: dict[str, Site]) -> list[Site]:
    """Return the sites that the site file names, or else the nearest ones on the same grid."""
    if site.neighbours is not None:
        return [sites[name] for name in site.neighbours if name in sites and name != site.id]

    def distance(other: Site) -> float:
        east = (other.longitude - site.longitude + 180) % 360 - 180
        return math.hypot(
            other.latitude - site.latitude, east * math.cos(math.radians(site.latitude))
        )

    others = [s for s in sites.values() if site.grid and s.grid == site.grid and s.id != site.id]
    return sorted(others, key=distance)[:MAX_NEIGHBOURS]
