"""The code location that `workspace.yaml` loads."""

import os
from pathlib import Path

from pv_pipeline.orchestration.building import build_definitions

defs = build_definitions(Path(os.environ.get("PV_PIPELINE_PROJECT", ".")))
