"""The work of `nvjax demo`."""

from nvjax.cli.cache import use_compilation_cache
from nvjax.datasets.yaz import load_yaz
from nvjax.tables.api import fit_policy
from nvjax.tables.messages import ignore
from nvjax.tables.policy.later.history import NewSales
from nvjax.tables.policy.later.inputs import Inputs
from nvjax.tables.policy.scoring.evaluation import evaluate_table
from nvjax.tables.policy.wording.columns import column_lines
from nvjax.tables.policy.wording.rule_parts import rule_text
from nvjax.tables.policy.wording.score_text import score_lines
from nvjax.tables.policy.wording.summary import formula_sentence, needs_sentence

SHORTAGE_COST = 2.0
HOLDING_COST = 1.0
TRAINING_SHARE = 0.75


def run(item: str) -> None:
    """Fit on the first three quarters of a Yaz item, and score the last beside two plain orders."""
    use_compilation_cache()
    sales = load_yaz(item)
    cut = round(TRAINING_SHARE * len(sales))
    print(
        f"Daily demand for {item} at Yaz, a restaurant in Stuttgart.\n"
        f"A portion too few costs {SHORTAGE_COST:g}, and one too many {HOLDING_COST:g}. "
        f"Learning from the first {cut} days...\n",
        flush=True,
    )
    policy = fit_policy(
        sales[:cut],
        "demand",
        date="date",
        shortage_cost=SHORTAGE_COST,
        holding_cost=HOLDING_COST,
        holdout=0,
    ).contents
    print(f"{rule_text(policy.rules[0])}\n\n{needs_sentence(policy.columns, policy.rules)}\n")
    for line in column_lines(policy):
        print(line)
    inputs = Inputs(policy, NewSales(), sides=(), tell=ignore)
    score = evaluate_table(inputs, sales[cut:]).total
    print("\n".join(score_lines("The last quarter, held out", score)))
    print(formula_sentence(policy))
