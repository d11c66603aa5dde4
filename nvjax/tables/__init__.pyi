from .api import backtest as backtest
from .api import fit_policy as fit_policy
from .errors import TableError as TableError
from .errors import TableWarning as TableWarning
from .files.read import read_table as read_table
from .files.read_options import ReadOptions as ReadOptions
from .fitting.backtesting import Backtest as Backtest
from .policy.policy import Policy as Policy
