"""Saying so when the held-out score is of another kind of rule than the saved one."""

from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.rules import RuleKind

KIND_WORDS: dict[RuleKind, str] = {
    "formula": "a plain formula",
    "shared": "a shared rule",
    "alone": "a fitted rule",
}
# Among many series, a fitted rule that is not shared is each one's own.
KIND_WORDS_FOR_MANY = KIND_WORDS | {"alone": "a rule of their own"}


def other_kind_sentence(policy: PolicyContents) -> str | None:
    """None if each series was scored with the kind of rule that is saved for it."""
    words = KIND_WORDS_FOR_MANY if policy.by else KIND_WORDS
    scored_kinds = []
    saved_kinds = []
    for series in policy.series:
        saved_kind = policy.rule_of(series).training.kind
        if series.held_out_kind not in (None, saved_kind):
            assert series.held_out_kind is not None
            scored_kinds.append(words[series.held_out_kind])
            saved_kinds.append(words[saved_kind])
    if not scored_kinds:
        return None
    scored = " or ".join(dict.fromkeys(scored_kinds))
    saved = " or ".join(dict.fromkeys(saved_kinds))
    opening = "This score"
    if len(scored_kinds) < len(policy.series):
        opening = f"For {len(scored_kinds):,} of the {len(policy.series):,} series, this score"
    return (
        f"{opening} is not that of the saved kind of rule. The earlier rows led to {scored}, "
        f"which was scored; all rows led to {saved}."
    )
