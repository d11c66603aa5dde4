"""Stage 5: the rules as a `Policy`, which is saved, loaded, ordered from and scored."""

# Earlier pickles name these classes here.
from nvjax.tables.policy.contents import Failure as Failure
from nvjax.tables.policy.policy import Policy as Policy
