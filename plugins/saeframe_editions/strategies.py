"""Three ways to choose covariates for editions that are fitted one by one."""

from typing import ClassVar

import attrs

from saeframe.interfaces import Choice, SaeError, Search, Selector


@attrs.frozen
class _Strategy(Selector):
    criterion: str = attrs.field(default="cAIC", converter=str)

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.criterion,)


class Averaged(_Strategy):
    """One set for all editions, which minimises the mean of their criteria."""

    name: ClassVar[str] = "avrg"

    def select(self, search: Search) -> Choice:
        found = search.forward(self.criterion)
        means = (attrs.evolve(trial, score=trial.score / search.periods) for trial in found.path)
        return attrs.evolve(found, path=tuple(means))


class FirstEdition(_Strategy):
    """The first edition's choice, kept for all later ones."""

    name: ClassVar[str] = "frst"

    def select(self, search: Search) -> Choice:
        return search.forward(self.criterion, period=0)


class EachEdition(_Strategy):
    """Each edition's own choice. A change of model can then pass for a change in the figures."""

    name: ClassVar[str] = "stnd"

    def select(self, search: Search) -> Choice:
        choices = [search.forward(self.criterion, period=k) for k in range(search.periods)]
        if any(found.model != choices[0].model for found in choices):
            raise SaeError(
                "The editions prefer different variants of the model. Fix one with its options."
            )
        return Choice(
            covariates=tuple(dict.fromkeys(name for found in choices for name in found.covariates)),
            path=tuple(trial for found in choices for trial in found.path),
            by_period=tuple(found.covariates for found in choices),
            model=choices[0].model,
        )
