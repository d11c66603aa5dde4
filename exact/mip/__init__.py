"""The paper's mixed-integer formulations, on Gurobi or SCIP."""

from .formulations import BigM as BigM
from .formulations import Perspective as Perspective
