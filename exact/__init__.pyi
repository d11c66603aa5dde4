from .mip import BigM as BigM
from .mip import Perspective as Perspective
