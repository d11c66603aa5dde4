"""The sales since a fit in words, and when a new fit is due."""

from datetime import datetime, timedelta

from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.wording.score_text import percent, score_lines

# A new fit is due once the history has grown by this share.
GROWTH = 0.25
# But not within this many periods, or a week if that is longer.
FEWEST_PERIODS = 4
# And at the latest after this long.
LONGEST_WAIT = timedelta(days=364)
# An interval from fewer weeks' sales says more about those weeks than about the rule.
SHORTEST_EVIDENCE = timedelta(weeks=4)


def due_date(policy: PolicyContents) -> datetime | None:
    """When so many sales will have come that a new fit is due; None without dates."""
    clock = policy.table_schema.clock
    last = policy.trained_until
    if clock is None or last is None:
        return None
    firsts = [track.first for series in policy.history.series for track in series.tracks]
    wait = GROWTH * (last - min(firsts)) if firsts else LONGEST_WAIT
    shortest = timedelta(days=clock.days * max(FEWEST_PERIODS, clock.per_week))
    return last + timedelta(days=min(max(wait, shortest), LONGEST_WAIT).days)


def refit_reason(policy: PolicyContents) -> str | None:
    """Why a new fit is due now; None if it is not."""
    later = policy.later
    due = due_date(policy)
    if later is None or later.last_date is None or due is None or policy.trained_until is None:
        return None
    has_evidence = later.last_date - policy.trained_until >= SHORTEST_EVIDENCE
    highest = None if later.score is None else later.score.formula_saving_high
    if has_evidence and highest is not None and highest < 0:
        return f"the orders cost at least {percent(-highest)} more than the formula's"
    if later.last_date >= due:
        days = (later.last_date - policy.trained_until).days
        return f"the rules have not learnt from the last {days:,} days"
    return None


def since_fit_lines(policy: PolicyContents) -> list[str]:
    """Where the history ends, how the orders have done, and when to fit again."""
    later = policy.later
    due = due_date(policy)
    if later is None or later.last_date is None or due is None:
        return []
    shape = policy.table_schema.shape
    lines = [f"The history ends on {period_text(later.last_date, shape)}."]
    if later.score is not None:
        lines += score_lines("Since the fit", later.score)
    reason = refit_reason(policy)
    if reason is None:
        return [
            *lines,
            f"A new fit is due on {due:%Y-%m-%d}, or sooner if the formula does better.",
        ]
    return [*lines, f"A new fit is due now: {reason}."]
