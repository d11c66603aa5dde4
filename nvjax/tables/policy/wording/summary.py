"""A policy as text: its rules, what they need, and how they scored."""

from collections import Counter
from collections.abc import Sequence
from textwrap import wrap

from nvjax.tables.demand.keys import series_name
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.errors import quote
from nvjax.tables.features.terms.recent_demand import RecentQuantile
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.costs import Costs
from nvjax.tables.policy.rules import FitSummary, OrderRule
from nvjax.tables.policy.wording.columns import column_lines
from nvjax.tables.policy.wording.held_out import other_kind_sentence
from nvjax.tables.policy.wording.rule_parts import rule_text
from nvjax.tables.policy.wording.score_text import (
    NamedScore,
    percent,
    printable,
    score_lines,
    score_table,
)
from nvjax.tables.policy.wording.since_fit import since_fit_lines

# A heuristic's own bound is often far too weak to be worth a line. The report solves for one.
WORTHWHILE_GAP = 0.1
# Explanations are wrapped to this many characters.
TEXT_WIDTH = 100


def formula_sentence(policy: PolicyContents) -> str:
    """What the formula is, for the spacing of the policy's dates."""
    clock = policy.table_schema.clock
    assert clock is not None
    term = RecentQuantile.formula(clock, policy.costs.share)
    if policy.lead_time is not None:
        periods = term.count * clock.per_week
        recent = clock.words(periods, periods)
        return (
            f"The formula orders up to the {percent(term.share)} quantile of the demand until the "
            f"arrival's end, taken to be normal with the mean and the spread of the last {recent}."
        )
    return f"The formula orders the {term.words(policy.target, clock)}."


def fitted_rows(training: FitSummary) -> str:
    """The rows that a rule was fitted on, and that its proof is about."""
    if training.sampled_from is None:
        return f"{training.rows:,} rows"
    return f"a sample of {training.rows:,} of the {training.sampled_from:,} rows"


def gap_sentence(training: FitSummary) -> str:
    """What is proven about a rule's training objective."""
    among = f"among rules of up to {training.max_features} features"
    if training.weighted:
        among += f", on those {training.rows:,} rows, each scaled and weighted by its usual level"
    if training.status == "optimal":
        return f"Its training objective is proven optimal {among}."
    stopped = "Time ran out. " if training.status == "time_limit" else ""
    return (
        f"{stopped}Its training objective is proven within {training.gap:.2%} of the best {among}."
    )


def needs_sentence(columns: Sequence[str], rules: Sequence[OrderRule]) -> str:
    """What ordering needs: the columns, and the longest reach into past demand."""
    text = f"the columns {', '.join(columns)}" if columns else "no columns"
    recipes = [rule.recipe for rule in rules if rule.recipe.reads_demand]
    if recipes:
        recipe = max(recipes, key=lambda each: each.history_periods)
        if recipe.on_grid and recipe.clock:
            horizon = recipe.clock.words(recipe.horizon, recipe.horizon)
            text += f", and {recipe.target} up to {horizon} earlier"
        else:
            text += f", and {recipe.target} of {recipe.history_needed} earlier"
    return f"Ordering needs {text}."


def conventions_lines(shape: TableShape | None) -> list[str]:
    """How later files are read, if that is more than one row for each period."""
    if shape is None:
        return []
    joined = ", ".join(name for name, _ in shape.joined)
    phrases = {
        f"the columns {', '.join(shape.product_columns)} are products": shape.product_columns,
        f"the date is made of {', '.join(shape.date_parts)}": shape.date_parts,
        f"the periods are numbered by {shape.numbering}": shape.numbering,
        f"rows are {'counted' if shape.count else 'summed'} by {shape.per}": shape.is_summed,
        "a period without a row sold nothing": shape.absent == "zero",
        "a period without a row was closed": shape.absent == "closed",
        f"demand is unknown where {shape.in_stock} is false": shape.in_stock,
        f"demand was at least the sales where {shape.sold_out} is true": shape.sold_out,
        f"only past values of {', '.join(shape.past_only)} are used": shape.past_only,
        f"side tables gave {joined}": joined,
    }
    said = "; ".join(text for text, holds in phrases.items() if holds)
    return [f"Files are read as in training: {said}.", ""] if said else []


def lead_time_sentences(policy: PolicyContents) -> list[str]:
    """How an order comes from the target and from the stock that is expected at its arrival."""
    lead_time = policy.lead_time
    clock = policy.table_schema.clock
    if lead_time is None or clock is None:
        return []

    def times(factor: float) -> str:
        return "" if factor == 1 else f"{factor:.3f} times "

    arrives = "at once"
    if lead_time.periods:
        arrives = f"{clock.words(lead_time.periods, lead_time.periods)} later"
    aim = "the lowest cost"
    if lead_time.service_level is not None:
        asked = percent(policy.costs.share)
        aim = f"a service level of {asked}; there it reached {percent(lead_time.service_level)}"
    stock = "The expected stock is the stock on hand."
    if lead_time.periods:
        stock = (
            f"The expected stock starts from the stock on hand. Each {clock.noun} before the "
            f"arrival adds its delivery and takes away {times(lead_time.demand_factor)}the median "
            "of its demand, but never goes below 0."
        )
    return [
        f"An order arrives {arrives}. It is the target less the expected stock, and at least 0.",
        f"The target is {times(lead_time.target_factor)}the {percent(lead_time.quantile)} quantile "
        f"of the demand in the {clock.noun} of the arrival. Simulating the training periods chose "
        f"that, for {aim}.",
        stock,
    ]


def _earlier_lines(policy: PolicyContents) -> list[str]:
    lines = []
    for ahead, rule in enumerate(policy.earlier_rules):
        clock = rule.recipe.clock
        assert clock is not None
        when = f"in the {clock.noun} of the order"
        if ahead:
            when = f"{clock.words(ahead, ahead)} after the order"
        lines += [f"== demand {when} ==", *rule_text(rule, "median").splitlines(), ""]
    return lines


def _origin_lines(rule: OrderRule, shape: TableShape | None) -> list[str]:
    training = rule.training
    if training.kind == "formula":
        return ["This is a plain formula, in which nothing was fitted."]
    gamma = "no ridge" if training.gamma is None else f"gamma {training.gamma:.4g}"
    until = ""
    if training.last_date is not None:
        until = f" up to {period_text(training.last_date.date(), shape)}"
    lines = [
        f"{len(rule.recipe.features)} of {training.candidates:,} candidate features, fitted on "
        f"{fitted_rows(training)}{until} ({training.solver}, {gamma})."
    ]
    if training.gap < WORTHWHILE_GAP or training.status == "time_limit":
        lines.append(gap_sentence(training))
    return lines


def _rule_lines(rule: OrderRule, policy: PolicyContents) -> list[str]:
    return [
        *rule_text(rule, "quantile" if policy.lead_time else "order").splitlines(),
        "",
        *_origin_lines(rule, policy.table_schema.shape),
        needs_sentence([*policy.by, *rule.recipe.source_columns, *policy.aim.columns], [rule]),
        "",
    ]


def named_scores(policy: PolicyContents) -> list[NamedScore]:
    """The held-out score of each series."""
    return [NamedScore(series_name(policy.by, each.key), each.held_out) for each in policy.series]


def _many_series_lines(policy: PolicyContents, most: int | None) -> list[str]:
    """Each shared rule once, the series' own if all are wanted, and the table of scores."""
    lines = []
    users = Counter(series.rule for series in policy.series)
    for number, rule in enumerate(policy.rules):
        if rule.is_shared and users[number]:
            lines.append(f"== one rule, shared by {users[number]:,} series ==")
            lines += _rule_lines(rule, policy)

    alone = [series for series in policy.series if not policy.rule_of(series).is_shared]
    if most is None:
        for series in alone:
            lines.append(f"== {series_name(policy.by, series.key)} ==")
            lines += _rule_lines(policy.rule_of(series), policy)
    if alone:
        size = sum(len(policy.rule_of(series).recipe.features) for series in alone) / len(alone)
        lines += [
            f"{len(alone):,} series have their own rule, with {size:.1f} features on average.",
            needs_sentence(policy.columns, policy.rules_in_use),
            "",
        ]

    if policy.held_out is not None:
        lines += [*score_table("series", named_scores(policy), policy.held_out, most), ""]
    return lines


def cost_columns_sentence(costs: Costs) -> str:
    """Where the rows' own costs come from; empty if they have none."""
    parts = [f"its {kind.noun} from {quote(name)}" for name, kind in costs.columns.kinds.items()]
    if not parts:
        return ""
    return (
        f"Those figures and the rule are a typical row's. Each row takes {' and '.join(parts)}, "
        "and orders its own quantile from the same terms."
    )


def aim_sentences(policy: PolicyContents) -> list[str]:
    """How an order differs from the value of the printed rule."""
    sentences = [cost_columns_sentence(policy.costs)]
    if policy.costs.service_level is not None and policy.date is not None and policy.has_ladder:
        sentences.append("Later orders follow the misses since the fit, to hold the service level.")
    size = policy.packs.size
    if size is not None or policy.packs.direction is not None:
        packs = f"the size in {quote(size)}" if isinstance(size, str) else f"{size or 1:g}"
        way = {"up": "up ", "down": "down "}.get(policy.packs.direction or "", "")
        sentences.append(f"Orders are rounded {way}to packs of {packs}.")
    return [sentence for sentence in sentences if sentence]


def _opening_lines(policy: PolicyContents) -> list[str]:
    costs = policy.costs
    aim = [line for text in aim_sentences(policy) for line in wrap(text, TEXT_WIDTH)]
    if policy.lead_time is None:
        title = (
            f"Policy for {policy.target}: shortage cost {costs.shortage:g}, holding cost "
            f"{costs.holding:g}, aiming at a service level of {costs.share:.1%}."
        )
        return [title, *aim, ""]
    title = (
        f"Policy for {policy.target}: a lost sale costs {costs.shortage:g}, "
        f"and a unit left at a period's end {costs.holding:g}."
    )
    wrapped = [line for text in lead_time_sentences(policy) for line in wrap(text, TEXT_WIDTH)]
    return [title, *aim, "", *wrapped, ""]


def describe(policy: PolicyContents, most: int | None = None) -> str:
    """Every rule and its figures; or, with `most`, shared rules and that many of the series."""
    lines = _opening_lines(policy)
    if policy.by:
        lines += _many_series_lines(policy, most)
    else:
        lines += _rule_lines(policy.rule_of(policy.series[0]), policy)
    if most is None:
        lines += _earlier_lines(policy)
    lines += column_lines(policy)
    lines += conventions_lines(policy.table_schema.shape)
    total = policy.held_out
    if total is not None:
        lines += score_lines("Held out", total)
        if total.formula_cost is not None:
            lines.append(formula_sentence(policy))
        lines += wrap(other_kind_sentence(policy) or "", TEXT_WIDTH)
    if policy.later is not None:
        lines += ["", *since_fit_lines(policy)]
    for failure in policy.failures:
        lines.append(f"No rule for {series_name(policy.by, failure.key)}: {failure.reason}")
    return "\n".join(map(printable, lines)).rstrip("\n")
