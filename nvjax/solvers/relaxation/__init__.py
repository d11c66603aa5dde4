"""The continuous relaxation, which bounds every sparse policy."""

from nvjax.solvers.relaxation.api import relax as relax  # Earlier pickles name it here.
