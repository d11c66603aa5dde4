import sys

import jax

from examples.paper.command import RESULTS, main

# The experiments share most of their kernels, and a resumed run needs the same ones again.
jax.config.update("jax_compilation_cache_dir", str(RESULTS / "compiled"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
sys.exit(main())
