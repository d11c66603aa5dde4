from .branch_and_bound import BranchAndBound as BranchAndBound
from .mip import BigM as BigM
from .mip import Perspective as Perspective
from .mip_search import BackendUnavailableError as BackendUnavailableError
