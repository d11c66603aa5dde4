"""A policy as text: its rules, what they need, and how they scored."""

from collections import Counter
from collections.abc import Sequence
from textwrap import wrap

from nvjax.learning.rule_text import format_rule
from nvjax.tables.demand.keys import series_name
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.features.terms.recent_demand import RecentQuantile
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.rule import FitSummary, LinearRule
from nvjax.tables.policy.score_text import percent, printable, score_lines, score_table

# A heuristic's own bound is often far too weak to be worth a line. The report solves for one.
WORTHWHILE_GAP = 0.1
# Explanations are wrapped to this many characters.
TEXT_WIDTH = 100


def formula_sentence(policy: PolicyContents) -> str:
    """What the formula is, for the spacing of the policy's dates."""
    clock = policy.rules[0].recipe.clock
    assert clock is not None
    term = RecentQuantile.formula(clock, policy.shortage_cost / sum(policy.costs))
    if policy.lead_time is not None:
        recent = clock.words(*[term.count * clock.per_week] * 2)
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


def needs_sentence(columns: Sequence[str], rules: Sequence[LinearRule]) -> str:
    """What ordering needs: the columns, and the longest reach into past demand."""
    text = f"the columns {', '.join(columns)}" if columns else "no columns"
    past = max((rule.recipe for rule in rules), key=lambda r: (r.reads_demand, r.history_periods))
    if past.reads_demand and past.on_grid and past.clock:
        text += f", and {past.target} up to {past.clock.words(past.horizon, past.horizon)} earlier"
    elif past.reads_demand:
        text += f", and {past.target} of {past.history_needed} earlier"
    return f"Ordering needs {text}."


def rule_text(rule: LinearRule, result: str = "order") -> str:
    """The formula for `result`, a term to a line."""
    names = list(map(printable, rule.coefficients))
    # A rule that starts from the level of demand has no intercept.
    intercept = (
        None if rule.training.weighted or rule.training.kind == "formula" else rule.intercept
    )
    return format_rule(intercept, list(rule.coefficients.values()), names, clip=True, result=result)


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
    lead_time, clock = policy.lead_time, policy.rules[0].recipe.clock
    if lead_time is None or clock is None:
        return []

    def times(factor: float) -> str:
        return "" if factor == 1 else f"{factor:.3f} times "

    arrives = (
        f"{clock.words(lead_time.periods, lead_time.periods)} later"
        if lead_time.periods
        else "at once"
    )
    aim = "the lowest cost"
    if lead_time.service_level is not None:
        asked = percent(policy.shortage_cost / sum(policy.costs))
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
        assert rule.recipe.clock is not None
        when = (
            f"{rule.recipe.clock.words(ahead, ahead)} after the order"
            if ahead
            else f"in the {rule.recipe.clock.noun} of the order"
        )
        lines += [f"== demand {when} ==", *rule_text(rule, "median").splitlines(), ""]
    return lines


def _rule_lines(rule: LinearRule, policy: PolicyContents) -> list[str]:
    training, by = rule.training, policy.by
    gamma = "no ridge" if training.gamma is None else f"gamma {training.gamma:.4g}"
    last = training.last_date
    until = f" up to {period_text(last.date(), policy.shape)}" if last else ""
    origin = [
        f"{len(rule.coefficients)} of {training.candidates:,} candidate features, fitted on "
        f"{fitted_rows(training)}{until} ({training.solver}, {gamma})."
    ]
    if training.kind == "formula":
        origin = ["This is a plain formula, in which nothing was fitted."]
    elif training.gap < WORTHWHILE_GAP or training.status == "time_limit":
        origin.append(gap_sentence(training))
    needs = needs_sentence([*by, *rule.recipe.source_columns], [rule])
    return [
        *rule_text(rule, "quantile" if policy.lead_time else "order").splitlines(),
        "",
        *origin,
        needs,
    ]


def _many_series_lines(policy: PolicyContents, most: int | None) -> list[str]:
    """Each shared rule once, the series' own if all are wanted, and the table of scores."""
    lines, named = [], [(series_name(policy.by, rule.key), rule) for rule in policy.rules]
    sharing = Counter(rule.shared for rule in policy.rules)
    for number in sorted(number for number in sharing if number is not None):
        title = f"== one rule, shared by {sharing[number]:,} series =="
        lines += [title, *_rule_lines(policy.shared[number], policy), ""]
    own = [(name, rule) for name, rule in named if rule.shared is None]
    for name, rule in own if most is None else []:
        lines += [f"== {name} ==", *_rule_lines(rule, policy), ""]
    if own:
        size = sum(len(rule.coefficients) for _, rule in own) / len(own)
        lines.append(
            f"{len(own):,} series have their own rule, with {size:.1f} features on average."
        )
        lines += [needs_sentence(policy.columns, policy.distinct_rules), ""]
    if total := policy.held_out:
        scores = [(name, rule.held_out) for name, rule in named]
        lines += [*score_table("series", scores, total, most), ""]
    return lines


def describe(policy: PolicyContents, most: int | None = None) -> str:
    """Every rule and its figures; or, with `most`, shared rules and that many of the series."""
    lines = [
        f"Policy for {policy.target}: shortage cost {policy.shortage_cost:g}, holding cost "
        f"{policy.holding_cost:g}, aiming at a service level of "
        f"{policy.shortage_cost / sum(policy.costs):.1%}.",
        "",
    ]
    if policy.lead_time is not None:
        costs = "a lost sale costs {:g}, and a unit left at a period's end {:g}".format(
            *policy.costs
        )
        wrapped = (line for text in lead_time_sentences(policy) for line in wrap(text, TEXT_WIDTH))
        lines = [f"Policy for {policy.target}: {costs}.", "", *wrapped, ""]
    lines += (
        _many_series_lines(policy, most)
        if policy.by
        else [*_rule_lines(policy.rules[0], policy), ""]
    )
    lines += _earlier_lines(policy) if most is None else []
    lines += conventions_lines(policy.shape)
    if total := policy.held_out:
        lines += score_lines("Held out", total)
        lines += [] if total.formula_cost is None else [formula_sentence(policy)]
    lines += [f"No rule for {series_name(policy.by, f.key)}: {f.reason}" for f in policy.failures]
    return "\n".join(map(printable, lines)).rstrip("\n")
