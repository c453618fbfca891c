"""`doctor`: check the installation, the machine and each service in use.

Nothing but the standard library is imported until a check needs it, and no project is changed.
"""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module, metadata
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, quote_plus

import click

from pv_pipeline.core.atomic import PARTIAL, write_atomically
from pv_pipeline.core.errors import ServiceError, SiteError, describe
from pv_pipeline.orchestration import collect_less_often

OK, WARNING, FAILED = "ok", "warning", "FAILED"

# The groups run side by side. A name that is not in `_CHECKS` is a library to load.
GROUPS = (
    (
        *("babel", "charset-normalizer", "click", "dagster", "dagster-webserver", "filelock"),
        *("holidays", "jinja2", "pydantic", "pyyaml", "requests", "rich", "sqlalchemy", "tzdata"),
        *("apprise", "fastapi", "fsspec", "joblib", "prometheus-client", "uvicorn"),
    ),
    (
        *("duckdb", "numpy", "optuna", "pandas", "plotly", "pvanalytics", "pvlib", "pyarrow"),
        *("python-calamine", "safetensors", "scipy", "statsmodels", "tzfpy"),
    ),
    ("lightgbm", "torch", "pytorch-lightning", "training", "GPU"),
    ("disk", "project", "services", "cluster", "plug-ins"),
)
_LEAST_GB, _LOW_GB = 0.2, 2

_MOST_SECONDS = 120
_SECRET_VARIABLE = re.compile(r"PV_PIPELINE_.*(KEY|SECRET|TOKEN|PASSWORD|WEBHOOK)")


class Finding(NamedTuple):
    """One line of the output. `status` is `OK`, `WARNING` or `FAILED`."""

    status: str
    subject: str
    text: str


def package_version(name: str) -> str:
    """The version that pip installed."""
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "(not installed by pip)"


def _library(name: str) -> Iterator[Finding]:
    import_module("yaml" if name == "pyyaml" else name.replace("-", "_"))
    yield Finding(OK, name, package_version(name))


def _training(root: Path) -> Iterator[Finding]:
    """Both libraries compute in one process, as they do in a forecast."""
    import lightgbm
    import torch

    inputs = torch.rand(20_000, 4).exp().numpy()
    lightgbm.train({"verbose": -1}, lightgbm.Dataset(inputs, inputs[:, 0]), 3).predict(inputs)
    yield Finding(OK, "training", "PyTorch and LightGBM run together.")


def _gpu(root: Path) -> Iterator[Finding]:
    import torch

    from pv_pipeline.models.device import gpu_fault

    if not torch.cuda.is_available():
        yield Finding(OK, "GPU", "PyTorch finds none, so networks are trained on the CPU.")
    elif fault := gpu_fault():
        yield Finding(WARNING, "GPU", f"{fault} Until then, networks are trained on the CPU.")
    else:
        yield Finding(OK, "GPU", f"{torch.cuda.get_device_name()} trained a small network.")


def _disk(root: Path) -> Iterator[Finding]:
    warehouse = root.resolve() / "warehouse"
    folder = next(path for path in (warehouse, *warehouse.parents) if path.is_dir())
    with tempfile.TemporaryDirectory(PARTIAL, ".", folder) as trial:
        write_atomically(Path(trial) / "trial", "trial")
    free = shutil.disk_usage(folder).free / 1e9
    status = FAILED if free < _LEAST_GB else WARNING if free < _LOW_GB else OK
    remedy = "" if status == OK else " Free some space."
    yield Finding(status, "disk", f"{folder} can be written, and has {free:.1f} GB free.{remedy}")


def _invalid(path: Path, message: str) -> Finding:
    """Only the place is shown, because the whole message may quote a secret."""
    places = re.findall(rf"^{re.escape(str(path))}(?:, (line \d+)|: ([\w.\[\]]+)):", message, re.M)
    where = "".join(f" at {line or key}" for line, key in places[:1])
    return Finding(FAILED, path.name, f"It is not valid{where}. `pv-pipeline run` says why.")


def _project(root: Path) -> Iterator[Finding]:
    from pv_pipeline.storage.project import Project

    project = Project(root)
    if not (files := project.site_files()):
        yield Finding(WARNING, "project", "There is no site here, so no service is checked.")
    try:
        project.settings()
    except SiteError as error:
        yield _invalid(root / "settings.yaml", str(error))
    valid, broken = project.sites()
    if valid:
        yield Finding(OK, "project", f"{len(valid)} of {len(files)} site files are valid.")
    for site_id, message in broken.items():
        yield _invalid(files[site_id], message)


def _services(root: Path) -> Iterator[Finding]:
    """One request for each server and weather model, however many sites share it."""
    from pv_pipeline.storage.project import Project

    requests: dict[tuple[str, str], tuple[str, Callable[[], str]]] = {}
    for site in Project(root).sites()[0].values():
        for source in site.sources:
            if source.service:
                request = (f"{source.service} for {site.id}", partial(source.check, site))
                requests.setdefault((source.kind, source.server_settings()), request)
    with ThreadPoolExecutor() as pool:
        yield from pool.map(lambda request: _attempt(*request), requests.values())


def _attempt(subject: str, check: Callable[[], object], text: str = "") -> Finding:
    try:
        answer = check()
    except Exception as error:
        return Finding(FAILED, subject, describe(error))
    return Finding(OK, subject, text or str(answer))


def _plugins(root: Path) -> Iterator[Finding]:
    from pv_pipeline.models.registry import check_model_name
    from pv_pipeline.sites.plugins import MODEL_GROUP, SOURCE_GROUP, installed_plugins
    from pv_pipeline.sites.source_kinds import source_class

    for name in installed_plugins(MODEL_GROUP):
        yield _attempt(f"model {name}", partial(check_model_name, name, "models"), "It loads.")
    for name in installed_plugins(SOURCE_GROUP):
        yield _attempt(f"source {name}", partial(source_class, name), "It loads.")


def _cluster(root: Path) -> Iterator[Finding]:
    from pv_pipeline.storage.project import Project

    try:
        cluster = Project(root).settings().cluster
    except SiteError:
        return  # `_project` reports it.
    if cluster:
        from pv_pipeline.orchestration.execution.instance import check_servers

        try:
            check_servers(cluster)
            yield Finding(OK, "cluster", "Redis and Postgres answer.")
        except ServiceError as error:
            # A driver's own words may quote part of a password that it took for a host.
            summary = str(error).partition(":")[0]
            yield Finding(FAILED, "cluster", f"{summary}. `pv-pipeline run` says why.")


_CHECKS: dict[str, Callable[[Path], Iterator[Finding]]] = {
    "training": _training,
    "GPU": _gpu,
    "disk": _disk,
    "project": _project,
    "services": _services,
    "cluster": _cluster,
    "plug-ins": _plugins,
}


def run_check(name: str, root: Path) -> list[Finding]:
    """What one check finds in the project folder `root`. An error in it is a finding too."""
    findings = []
    try:
        for finding in _CHECKS[name](root) if name in _CHECKS else _library(name):
            findings.append(finding)
    except Exception as error:
        findings.append(Finding(FAILED, name, describe(error)))
    return findings


if __name__ == "__main__":
    collect_less_often()
    # The package sets up OpenMP here, as it does before any real training.
    import_module("pv_pipeline.models")
    for check in sys.argv[2:]:
        print(f"findings: {json.dumps(run_check(check, Path(sys.argv[1])))}", flush=True)


def _run_checks(root: Path, checks: list[str]) -> list[Finding]:
    """A check that crashes or hangs its process fails, and a new process does the rest."""
    findings: list[Finding] = []
    while checks:
        try:
            child = subprocess.run(
                # -P: a user's own `torch.py` in the current folder is not the library.
                [sys.executable, "-P", "-m", "pv_pipeline.cli.doctor", str(root), *checks],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_MOST_SECONDS,
            )
            output, ending = child.stdout, f"crashed Python (exit status {child.returncode})"
        except subprocess.TimeoutExpired as timeout:
            output, ending = timeout.stdout or b"", f"did not end in {_MOST_SECONDS} s"
        answers = [json.loads(answer) for answer in re.findall(rb"findings: (.*\])", output)]
        findings += [Finding(*finding) for answer in answers for finding in answer]
        if checks := checks[len(answers) :]:
            findings.append(Finding(FAILED, checks.pop(0), f"The check {ending}."))
    return findings


def _without_secrets(text: str) -> str:
    """Remove secrets from a text, and also the user's home folder, which holds their name."""
    for name, value in os.environ.items():
        if _SECRET_VARIABLE.match(name) and (secret := value.strip()):
            for form in (secret, quote(secret, safe=""), quote_plus(secret)):
                text = text.replace(form, "***")
    # Of an address, only the scheme and the host are safe to show.
    text = re.sub(r"(\w+://)(?:\S*@)?([\w.:\[\]-]*)(?:\S*[^\s.,)])?", r"\1\2", text)
    home = os.path.expanduser("~")  # noqa: PTH111 - Path.home() raises where there is no home
    return re.sub(rf"{re.escape(home)}\b", "~", text) if len(home) > 3 else text


@click.command()
@click.pass_obj
def doctor(root: Path) -> None:
    """Check the install, the GPU, the disk and each service in use.

    The output holds no secret, so it can be pasted into a bug report. The exit status is 1 if a
    check fails.
    """
    click.echo(
        f"pv-pipeline {package_version('pv-pipeline')}, Python {platform.python_version()}, "
        f"{platform.platform()}, {os.cpu_count()} cores"
    )
    failures = 0
    with ThreadPoolExecutor() as pool:
        for findings in pool.map(lambda group: _run_checks(root, list(group)), GROUPS):
            for status, subject, text in findings:
                click.echo(_without_secrets(f"{status:8}{subject}: {' '.join(text.split())}"))
                failures += status == FAILED
    if failures:
        raise click.ClickException(f"{failures} of the checks failed.")
    click.echo("No check failed.")
