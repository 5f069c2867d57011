"""A fit that can change nothing."""

from collections.abc import Iterator

from saeframe.checks.fit.evidence import Evidence


def check(fit: Evidence) -> Iterator[str]:
    if not fit.own.enumerated.all():
        return
    way_out = (
        "Use the direct estimates, or check the sizes and the weights."
        if fit.survey.samples
        else "To estimate the risk behind a register's counts, leave size= out of direct()."
    )
    yield (
        "Every domain is fully enumerated, as in a census, so the fit keeps each direct estimate "
        f"with an error of zero. {way_out} [nothing-to-estimate]"
    )
