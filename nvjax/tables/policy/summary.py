"""A policy and its scores as text."""

import math
import unicodedata
from collections import Counter
from collections.abc import Sequence

from nvjax.learning.rule_text import format_rule
from nvjax.tables.demand.keys import series_name
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.features.terms.recent_demand import RecentQuantile
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.rule import FitSummary, LinearRule
from nvjax.tables.policy.scores import Score

# A heuristic's own bound is often far too weak to be worth a line. The report solves for one.
WORTHWHILE_GAP = 0.1


def printable(text: str) -> str:
    """`text` on one line, with nothing in it that a terminal would act on."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cs") else letter
        for letter in text
    )


def amount(value: float) -> str:
    """A cost or a quantity to four significant digits, or to the unit if it has more."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def percent(share: float | None) -> str:
    """A share as a percentage, or a dash if it has no value."""
    return "-" if share is None else f"{round(share, 3) + 0.0:.1%}"


def score_headings(total: Score | None) -> list[str]:
    """The headings of a table of scores. The formula leads if the scores have one."""
    formula = ["formula", "saving"] if total and total.formula_cost is not None else []
    return ["rows", "cost", *formula, "featureless", "saving", "service level", "fill rate"]


def score_cells(score: Score | None, total: Score | None) -> list[str]:
    """The figures under `score_headings(total)`."""
    if score is None:
        return ["-"] * len(score_headings(total))
    cells = [f"{score.rows:,}", amount(score.cost)]
    if total and total.formula_cost is not None:
        cells += [amount(score.formula_cost or 0.0), percent(score.formula_saving)]
    shares = map(percent, (score.saving, score.service_level, score.fill_rate))
    return [*cells, amount(score.featureless_cost), *shares]


def interval(score: Score) -> str:
    """The interval of the saving against the formula, in words."""
    low, high = score.formula_saving_low, score.formula_saving_high
    if low is None or high is None:
        return "too few dates for an interval"
    return f"95% interval {percent(low)} to {percent(min(high, 1.0))}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table: the first column flush left, and the others flush right."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in cells
    ]


def worst_first(scores: Sequence[tuple[str, Score | None]]) -> list[tuple[str, Score | None]]:
    """Named scores, starting with the one that loses most against the plain order."""
    return sorted(scores, key=lambda named: -named[1].excess if named[1] else math.inf)


def score_table(
    heading: str, scores: Sequence[tuple[str, Score | None]], total: Score, most: int | None = None
) -> list[str]:
    """A line for each named score, or for the `most` worst; and one for the `total`."""
    headings, shown = score_headings(total), scores
    if most is not None and len(scores) > most:
        shown, heading = worst_first(scores)[:most], f"the {most} worst {heading}"
    rows = [[name, *score_cells(score, total)] for name, score in shown]
    if len(rows) < len(scores):
        rows.append([f"and {len(scores) - len(rows):,} more", *[""] * len(headings)])
    lines = aligned([[heading, *headings], *rows, ["all", *score_cells(total, total)]])
    return [line.rstrip() for line in lines]


def score_lines(title: str, score: Score) -> list[str]:
    """One score, beside the formula's if there is one, and the featureless quantile's."""
    constant = f"{amount(score.featureless_cost)} for the featureless quantile"
    lines = [
        f"  cost           {amount(score.cost)} a row, against {constant}",
        f"  saving         {percent(score.saving)}",
    ]
    if score.formula_cost is not None:
        formula = f"{amount(score.formula_cost)} for the formula"
        saving = f"{percent(score.formula_saving)} against the formula ({interval(score)})"
        lines = [
            f"  saving         {saving}",
            f"  cost           {amount(score.cost)} a row, against {formula} and {constant}",
        ]
    return [
        f"{title} ({score.rows:,} rows):",
        *lines,
        f"  service level  {percent(score.service_level)}",
        f"  fill rate      {percent(score.fill_rate)}",
    ]


def formula_sentence(policy: PolicyContents) -> str:
    """What the formula is, for the spacing of the policy's dates."""
    clock = policy.rules[0].recipe.clock
    assert clock is not None
    term = RecentQuantile.formula(clock, policy.shortage_cost / sum(policy.costs))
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


def rule_text(rule: LinearRule) -> str:
    """The formula, a term to a line."""
    names = list(map(printable, rule.coefficients))
    # A rule that starts from the level of demand has no intercept.
    intercept = (
        None if rule.training.weighted or rule.training.kind == "formula" else rule.intercept
    )
    return format_rule(intercept, list(rule.coefficients.values()), names, clip=True)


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
    return [*rule_text(rule).splitlines(), "", *origin, needs]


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
    lines += (
        _many_series_lines(policy, most)
        if policy.by
        else [*_rule_lines(policy.rules[0], policy), ""]
    )
    lines += conventions_lines(policy.shape)
    if total := policy.held_out:
        lines += score_lines("Held out", total)
        lines += [] if total.formula_cost is None else [formula_sentence(policy)]
    lines += [f"No rule for {series_name(policy.by, f.key)}: {f.reason}" for f in policy.failures]
    return "\n".join(map(printable, lines)).rstrip("\n")
