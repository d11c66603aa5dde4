"""Recording what became of each column, and what the needed ones save."""

from collections.abc import Collection, Mapping, Sequence

from nvjax.tables.fitting.rule.savings import ValidationCosts
from nvjax.tables.policy.column_uses import ColumnStatus, ColumnUse


def column_uses(
    statuses: Mapping[str, ColumnStatus],
    needed: Collection[str],
    costs: Sequence[ValidationCosts],
    prices: Mapping[str, float],
) -> tuple[ColumnUse, ...]:
    """A record for each column. `statuses` say why one is not `needed`, if it is not."""
    total = ValidationCosts.total(costs)
    uses = []
    for name, status in statuses.items():
        saving = None
        share = None
        if name in needed and name in total.without:
            saving = total.without[name] - total.whole
            share = saving / total.without[name] if total.without[name] else None
        use = ColumnUse(
            name=name,
            status="needed" if name in needed else status,
            saving=saving,
            saving_share=share,
            cost=prices.get(name),
        )
        uses.append(use)
    return tuple(uses)
