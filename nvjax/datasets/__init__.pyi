from .favorita import load_favorita as load_favorita
from .synthetic import Synthetic as Synthetic
from .synthetic import make_synthetic as make_synthetic
from .yaz import YAZ_ITEMS as YAZ_ITEMS
from .yaz import load_yaz as load_yaz
