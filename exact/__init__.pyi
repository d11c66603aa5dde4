from .branch_and_bound.solver import BranchAndBound as BranchAndBound
from .mip.backend import BackendUnavailableError as BackendUnavailableError
from .mip.formulations import BigM as BigM
from .mip.formulations import Perspective as Perspective
