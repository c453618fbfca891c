from pathlib import Path

import pytest

from tests.support.services import keep_to_loopback

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("../shared is absent")
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def _no_real_service():
    with pytest.MonkeyPatch.context() as patch:
        keep_to_loopback(patch)
        for name in ("PV_PIPELINE_PROJECT", "PV_PIPELINE_WEBHOOK_URL"):
            patch.delenv(name, raising=False)
        # Other processes would see neither a test's clock nor its patches.
        patch.setenv("PV_PIPELINE_PROCESSES", "1")
        # The quick tests download nothing, even where the extra is installed.
        patch.setenv("PV_PIPELINE_PRETRAINED", "0")
        yield
