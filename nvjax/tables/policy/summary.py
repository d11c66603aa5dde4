"""A policy and its scores as text."""

import unicodedata
from collections.abc import Sequence

from nvjax.learning.rule_text import format_rule
from nvjax.tables.demand.keys import series_name
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.rule import FitSummary, Rule
from nvjax.tables.policy.scores import Score, pooled

# A heuristic's own bound is often far too weak to be worth a line. The report solves for one.
WORTHWHILE_GAP = 0.1
SCORE_HEADINGS = ("rows", "cost", "featureless", "saving", "service level", "fill rate")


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


def score_cells(score: Score | None) -> list[str]:
    """The figures under `SCORE_HEADINGS`."""
    if score is None:
        return ["-"] * len(SCORE_HEADINGS)
    shares = map(percent, (score.saving, score.service_level, score.fill_rate))
    return [f"{score.rows:,}", amount(score.cost), amount(score.featureless_cost), *shares]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table: the first column flush left, and the others flush right."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in cells
    ]


def score_table(scores: Sequence[tuple[str, Score | None]], most: int | None = None) -> list[str]:
    """A line for each of the first `most` named scores, and one for them all."""
    rows = [[name, *score_cells(score)] for name, score in scores[:most]]
    if len(rows) < len(scores):
        rows.append([f"and {len(scores) - len(rows):,} more", *[""] * len(SCORE_HEADINGS)])
    total = pooled([score for _, score in scores if score])
    lines = aligned([["series", *SCORE_HEADINGS], *rows, ["all", *score_cells(total)]])
    return [line.rstrip() for line in lines]


def score_lines(title: str, score: Score) -> list[str]:
    """One score, beside the featureless quantile's."""
    return [
        f"{title} ({score.rows:,} rows):",
        f"  cost           {amount(score.cost)} a row, "
        f"against {amount(score.featureless_cost)} for the featureless quantile",
        f"  saving         {percent(score.saving)}",
        f"  service level  {percent(score.service_level)}",
        f"  fill rate      {percent(score.fill_rate)}",
    ]


def gap_sentence(training: FitSummary) -> str:
    """What is proven about a rule's training objective."""
    among = f"among rules of up to {training.max_features} features"
    if training.status == "optimal":
        return f"Its training objective is proven optimal {among}."
    stopped = "Time ran out. " if training.status == "time_limit" else ""
    return (
        f"{stopped}Its training objective is proven within {training.gap:.2%} of the best {among}."
    )


def needs_sentence(columns: Sequence[str], rules: Sequence[Rule]) -> str:
    """What ordering needs: the columns, and the longest reach into past demand."""
    text = f"the columns {', '.join(columns)}" if columns else "no columns"
    past = max((rule.recipe for rule in rules), key=lambda recipe: recipe.history_periods)
    if past.history_needed:
        text += f", and {past.target} of {past.history_needed} earlier"
    return f"Ordering needs {text}."


def rule_text(rule: Rule) -> str:
    """The formula, a term to a line."""
    names = list(map(printable, rule.coefficients))
    return format_rule(rule.intercept, list(rule.coefficients.values()), names, clip=True)


def _rule_lines(rule: Rule, by: Sequence[str]) -> list[str]:
    training = rule.training
    gamma = "no ridge" if training.gamma is None else f"gamma {training.gamma:.4g}"
    until = f" up to {training.last_date.date()}" if training.last_date else ""
    says_much = training.gap < WORTHWHILE_GAP or training.status == "time_limit"
    lines = [
        *rule_text(rule).splitlines(),
        "",
        f"{len(rule.coefficients)} of {training.candidates:,} candidate features, fitted on "
        f"{training.rows:,} rows{until} ({training.solver}, {gamma}).",
        *([gap_sentence(training)] if says_much else []),
        needs_sentence([*by, *rule.recipe.source_columns], [rule]),
    ]
    return [*lines, "", *score_lines("Held out", rule.held_out)] if rule.held_out else lines


def describe(policy: PolicyContents, most: int | None = None) -> str:
    """Every rule and its figures; or, for several series, a table of the first `most`."""
    costs = policy.shortage_cost, policy.holding_cost
    lines = [
        f"Policy for {policy.target}: shortage cost {costs[0]:g}, holding cost {costs[1]:g}, "
        f"aiming at a service level of {costs[0] / sum(costs):.1%}.",
        "",
    ]
    if not policy.by:
        return "\n".join(map(printable, lines + _rule_lines(policy.rules[0], ())))
    named = [(series_name(policy.by, rule.key), rule) for rule in policy.rules]
    for name, rule in named if most is None else []:
        lines += [f"== {name} ==", *_rule_lines(rule, policy.by), ""]
    if policy.held_out:
        lines += ["Held out:", *score_table([(n, rule.held_out) for n, rule in named], most), ""]
    size = sum(len(rule.coefficients) for rule in policy.rules) / len(policy.rules)
    lines.append(f"{len(policy.rules):,} series have a rule, with {size:.1f} features on average.")
    lines.append(needs_sentence(policy.columns, policy.rules))
    lines += [f"No rule for {series_name(policy.by, f.key)}: {f.reason}" for f in policy.failures]
    return "\n".join(map(printable, lines))
