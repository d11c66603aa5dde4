import gc
import signal

import jax
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache.compilation_cache import reset_cache

jax.config.update("jax_numpy_rank_promotion", "raise")

# A shell ignores Ctrl-C in a job that it starts in the background, and Python then leaves it so.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Tracing makes millions of objects that stay alive, and by default Python searches them too often.
gc.set_threshold(100_000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

CACHE_SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_persistent_cache_min_compile_time_secs",
    "jax_persistent_cache_enable_xla_caches",
)


@pytest.fixture
def own_folders(tmp_path, monkeypatch):
    """Work in an empty folder, with the run's compilation cache or else one in that folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NVJAX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("NVJAX_DEBUG", raising=False)
    before = {name: getattr(jax.config, name) for name in CACHE_SETTINGS}
    reset_cache()
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


@pytest.fixture
def no_shared_cache(own_folders):
    """Start without a compilation cache, as a user's process does."""
    jax.config.update("jax_compilation_cache_dir", None)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX prepares a kernel for the compiler."""
    events = []

    def listen(event, _seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
