"""Discontinuities whose variance is missing, negative or too small."""

from collections.abc import Iterator

import numpy as np

from saeframe.checks import Note
from saeframe.steps.discontinuity import Gap
from saeframe.survey.measures import Arm
from saeframe.survey.survey import Survey


def of_gap(survey: Survey, gap: Gap, *, modelled: bool) -> tuple[list[str], list[str]]:
    """The notes and the warnings. `modelled` is False for a difference of direct estimates."""
    found = [*_of_variance(gap, modelled), *_of_arms(survey, gap, modelled)]
    notes = [each for each in found if isinstance(each, Note)]
    return [*gap.notes, *notes], [*gap.warnings, *(each for each in found if each not in notes)]


def _of_variance(gap: Gap, modelled: bool) -> Iterator[str]:
    if modelled and gap.method == "design":
        yield (
            "The design variance leaves out the bias of shrinkage, so its intervals may cover "
            "less than they claim. variance='conservative' counts it. [variance-only]"
        )
    if (negative := gap.variance < 0).any():
        yield (
            f"The variance came out negative for {gap.rows.named(negative)}, and is cut at zero "
            "(see the column truncated). variance='conservative' cannot be negative. "
            "[variance-negative]"
        )
    arm = "the regular arm" if modelled else "an arm"
    if (unsampled := np.isnan(gap.estimate)).any():
        yield Note(
            f"There is no discontinuity for {gap.rows.named(unsampled)}: {arm} has no sample."
        )
    if (lacking := np.isnan(gap.variance) & ~unsampled).any():
        yield (
            f"The variance is missing for {gap.rows.named(lacking)}, where {arm} has none. Call "
            "smooth(arms='both') after direct(). [variance-missing]"
        )


def _of_arms(survey: Survey, gap: Gap, modelled: bool) -> Iterator[str]:
    """The direct variances that the discontinuity's own rests on."""
    arms = [Arm.REGULAR] if modelled else [Arm.REGULAR, Arm.MODELLED]
    if gap.intervals and gap.estimator is None:
        survey = (
            survey.with_borrowed_variances(for_zeros=True) if modelled else survey.for_differences()
        )
    if any(np.any(survey[each].borrowed) for each in survey.measures(*arms)):
        yield Note("A pooled variance stands in where one cluster or equal values give none.")
    if gap.intervals and (wide := (gap.intervals.freedom < 2) & (gap.variance > 0)).any():
        yield Note(
            f"The variance of {gap.rows.named(wide)} rests on very few clusters, so the "
            "interval is very wide. smooth(arms='both') after direct() narrows it."
        )
    for arm in arms:
        rows = gap.rows.with_measures(survey.measures(arm))
        flat = (survey.column(rows, "variance") == 0) & ~survey.column(rows, "enumerated")
        if gap.estimator is None and not modelled:  # a share's interval does without its variance
            flat &= np.array([not survey[each].two_values for each in rows.measures])[rows.measure]
        if flat.any():
            yield (
                f"The {'regular' if arm is Arm.REGULAR else 'other'} arm's variance is zero for "
                f"{gap.rows.named(flat)}, as when all answers are equal, so these intervals are "
                "too short. Call smooth(arms='both') after direct(). [zero-variance]"
            )
