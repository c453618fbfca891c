"""A night in several processes, on one machine."""

import os
import shutil
import subprocess
import time

import pandas as pd
import psutil
import pytest

from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.operation.planner import split_sites
from pv_pipeline.storage.project import Project
from tests.orchestration.islands import NIGHT, add_fleet, command_line, night_tables, wait_for


def test_a_split_keeps_each_grid_together_and_loses_no_site(tmp_path):
    project = add_fleet(tmp_path)
    groups = split_sites(Context(project), [*project.site_files(), "misspelt"], 3)
    assert sorted(site for group in groups for site in group) == [*project.site_files(), "misspelt"]
    grids = [{site.partition("_")[0] for site in group} for group in groups]
    assert len(groups) == 3 and sum(map(len, grids)) == len(set().union(*grids))


@pytest.mark.slow
def test_two_processes_give_the_forecasts_of_one_even_if_one_is_killed(tmp_path):
    alone = add_fleet(tmp_path / "alone")
    split = Project(shutil.copytree(alone.root, tmp_path / "split"))
    subprocess.run(command_line(alone.root, *NIGHT), check=True, capture_output=True)
    variables = os.environ | {"PV_PIPELINE_PROCESSES": "2"}
    with subprocess.Popen(
        command_line(split.root, *NIGHT), env=variables, stdout=-1, stderr=-2, text=True
    ) as command:
        parent = psutil.Process(command.pid)
        (other,) = wait_for(parent.children, "the second process")
        # The first process waits, so that the second one surely gets a run.
        parent.suspend()
        time.sleep(5)
        parent.resume()
        wait_for(lambda: any("/state/" in f.path for f in other.open_files()), "its first step")
        other.kill()
        output = command.communicate(timeout=300)[0]
    assert command.returncode == 0 and "lost its process" in output, output
    for ours, theirs in zip(night_tables(split), night_tables(alone), strict=True):
        pd.testing.assert_frame_equal(ours, theirs)
