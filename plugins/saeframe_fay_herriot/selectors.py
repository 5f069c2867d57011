"""Forward selection by one criterion, summed over any periods."""

from typing import ClassVar

import attrs

from saeframe.interfaces import Choice, Search, Selector


@attrs.frozen
class _Forward(Selector):
    @property
    def needs(self) -> tuple[str, ...]:
        return (self.name,)

    def select(self, search: Search) -> Choice:
        return search.forward(self.name)


class ConditionalAIC(_Forward):
    """−2 log p(y | β, v) + 2 tr H (Vaida and Blanchard 2005)."""

    name: ClassVar[str] = "cAIC"


class CrossValidation(_Forward):
    """The weighted mean square of the leave-one-out residuals."""

    name: ClassVar[str] = "CV"


class AIC(_Forward):
    """−2 log L + 2k, at the maximum likelihood whatever the model's own method."""

    name: ClassVar[str] = "AIC"


class BIC(_Forward):
    """−2 log L + k log m, at the maximum likelihood whatever the model's own method."""

    name: ClassVar[str] = "BIC"
