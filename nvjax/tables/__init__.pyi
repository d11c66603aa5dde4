from .api import fit_policy as fit_policy
from .columns import TableError as TableError
from .messages import TableWarning as TableWarning
from .options import ReadOptions as ReadOptions
from .policy import Policy as Policy
from .read import read_table as read_table
