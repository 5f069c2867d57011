"""Forward selection by WAIC, for any model that gives one."""

from typing import ClassVar

import attrs

from saeframe.interfaces import Choice, Search, Selector


@attrs.frozen
class WAIC(Selector):
    """Add covariates while −2(lppd − Σ posterior variance of the log density) falls."""

    name: ClassVar[str] = "WAIC"

    @property
    def needs(self) -> tuple[str, ...]:
        return ("WAIC",)

    def select(self, search: Search) -> Choice:
        return search.forward("WAIC")


@attrs.frozen
class WAICWithMargin(Selector):
    """Add covariates while WAIC falls by more than the larger model's standard error of it."""

    name: ClassVar[str] = "WAIC-se"

    @property
    def needs(self) -> tuple[str, ...]:
        return ("WAIC", "WAIC_se")

    def select(self, search: Search) -> Choice:
        return search.forward("WAIC", margin="WAIC_se")
