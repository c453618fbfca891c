"""The code location that `workspace.yaml` loads."""

import os
from pathlib import Path

from pv_pipeline.orchestration.building import build_definitions
from pv_pipeline.orchestration.garbage import collect_less_often

collect_less_often()
defs = build_definitions(Path(os.environ.get("PV_PIPELINE_PROJECT", ".")))
