import json
from pathlib import Path
from types import SimpleNamespace

import pytest

RELEASES = ["413e739", "2dc3e61"]


def recorded(commit):
    """What `record.py` wrote for a release."""
    folder = Path(__file__).parent / commit
    parts = [json.loads((folder / f"{name}.json").read_text()) for name in ("interface", "results")]
    return SimpleNamespace(folder=folder, **parts[0], **parts[1])


@pytest.fixture(params=RELEASES)
def release(request):
    return recorded(request.param)


@pytest.fixture(
    params=[(commit, name) for commit in RELEASES for name in recorded(commit).tables],
    ids="-".join,
)
def saved_policy(request):
    """Each table policy of each release: its path without a suffix, and what it gave then."""
    commit, name = request.param
    release = recorded(commit)
    return SimpleNamespace(path=release.folder / name, expected=release.tables[name])
