"""A damaged, shared or read-only compilation cache."""

import os
from pathlib import Path

import jax
import pytest

from nvjax.cli.cache import use_compilation_cache

pytestmark = pytest.mark.usefixtures("no_shared_cache")


def compile_afresh():
    def double(x):
        return 2 * x

    assert jax.jit(double)(1) == 2


def test_a_truncated_entry_is_replaced(monkeypatch):
    monkeypatch.setattr("warnings.showwarning", pytest.fail)
    use_compilation_cache()
    compile_afresh()
    (entry,) = Path("cache").glob("jit_double-*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    compile_afresh()
    assert entry.stat().st_size > 20


@pytest.mark.skipif(os.name != "posix", reason="Only POSIX has these permissions.")
@pytest.mark.parametrize("mode", [0o777, 0o770])
def test_a_folder_that_others_can_write_is_not_used(mode):
    Path("cache").mkdir()
    Path("cache").chmod(mode)
    with pytest.warns(UserWarning, match="others can write to"):
        use_compilation_cache()
    compile_afresh()
    assert not any(Path("cache").iterdir())


@pytest.mark.parametrize("writable", [True, False])
def test_xla_is_sent_only_to_a_folder_that_it_can_write(monkeypatch, writable):
    # Permissions would not stop a test that runs as root.
    monkeypatch.setattr("os.access", lambda *_: writable)
    use_compilation_cache()
    assert (jax.config.jax_persistent_cache_enable_xla_caches != "none") == writable
