import json
from pathlib import Path
from types import SimpleNamespace

import pytest

RELEASES = ["413e739"]


@pytest.fixture(params=RELEASES)
def release(request):
    """What `record.py` wrote for each release."""
    folder = Path(__file__).parent / request.param
    parts = [json.loads((folder / f"{name}.json").read_text()) for name in ("interface", "results")]
    return SimpleNamespace(folder=folder, **parts[0], **parts[1])
