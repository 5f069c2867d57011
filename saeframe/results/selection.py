"""A choice of covariates, and the path that led to it."""

import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from saeframe import registry
from saeframe.data.formulas import Code, Terms
from saeframe.errors import SaeError, attempt, listing, unknown
from saeframe.interfaces import Choice, Model, Selector
from saeframe.output.overview import plural
from saeframe.results import tables
from saeframe.results.base import Result
from saeframe.results.fit import POOLED_NOTE, Fit, run_fit
from saeframe.results.history import Step, options_of, record
from saeframe.steps.candidates import gather
from saeframe.steps.estimation import Specification
from saeframe.steps.kinds import kind_of, suited_kind
from saeframe.steps.selection import SelectionRecipe
from saeframe.survey.measures import Measure
from saeframe.survey.survey import Survey

if TYPE_CHECKING:
    from saeframe.output.plots import SelectionPlots

_FEW_DOMAINS_PER_CANDIDATE, _TOO_FEW = 5, 3


@attrs.frozen(eq=False)
class _Chosen:
    recipe: SelectionRecipe
    choice: Choice
    terms: tuple[Terms, ...]
    """For each period, or one for all."""
    unfitted: Mapping[Hashable, str]


@attrs.frozen(eq=False, repr=False)
class Selection(Result):
    """The covariates that a selector chose, ready to be fitted.

    `select()` makes one.

    Examples
    --------
    >>> import saeframe
    >>> direct = saeframe.datasets.parallel_run().data.sae.direct()
    >>> selection = direct.select("cAIC")
    >>> selection.covariates
    ('regular_y',)
    """

    _survey: Survey
    _chosen: Mapping[Measure, _Chosen]

    @property
    def covariates(self) -> tuple[Hashable, ...]:
        """In the order chosen; if periods or measures have their own, all that any of them has."""
        return tuple(dict.fromkeys(name for names in self.by_measure.values() for name in names))

    @property
    def by_period(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """Each period's covariates, for any measure. Without periods, the one key is None."""
        cells, found = self._survey.cells, {}
        for k in range(len(cells.time)):
            sets = (each.terms[k % len(each.terms)].covariates for each in self._chosen.values())
            found[cells.period_label(k)] = tuple(dict.fromkeys(_plain(n) for s in sets for n in s))
        return found

    @property
    def by_measure(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """Each measure's covariates, by its key: a tuple if it has several, None if it is alone."""
        return {
            self._survey.rows.label(measure): tuple(map(_plain, each.choice.covariates))
            for measure, each in self._chosen.items()
        }

    @property
    def path(self) -> pd.DataFrame:
        """Every step: the starting model, each change, and the best change that was refused."""
        cells, keys = self._survey.cells, self._survey.rows.key_names
        rows = [
            (
                None if trial.period is None else cells.period_label(trial.period),
                *(getattr(measure, key) for key in keys),
                self._variant(trial.variant),
                trial.step,
                _plain(trial.covariate),
                trial.score,
                trial.accepted,
            )
            for measure, each in self._chosen.items()
            for trial in each.choice.path
        ]
        columns = ["period", *keys, "variant", "step", "covariate", "score", "accepted"]
        return pd.DataFrame(rows, columns=columns)

    def fit(self, model: str | Model[Any] | None = None, **options: Any) -> Fit:
        """Fit the chosen covariates.

        Parameters
        ----------
        model : str or Model, optional
            By default the model, or its variant, that chose them.
        **options
            The model's own.

        Returns
        -------
        Fit
            An estimate for every domain that the tables list.

        Examples
        --------
        >>> import saeframe
        >>> direct = saeframe.datasets.parallel_run().data.sae.direct()
        >>> selection = direct.select("cAIC")
        >>> selection.fit("eblup").to_frame()[["domain", "estimate", "se"]].head(2).round(1)
          domain  estimate   se
        0    D01      19.8  1.2
        1    D02      20.7  0.9
        """
        named = registry.lookup(Model, model) if isinstance(model, str) else None
        same = model is None or named is type(self._recipe.model)
        common = registry.configure(Model, self._recipe.model if same else model, options)
        common, warnings = _with_transform_of(self._recipe.model, common, "transform" in options)
        specifications = {}
        for measure, each in self._chosen.items():
            variant = each.choice.model if same else None
            own = common if variant is None else registry.configure(Model, variant, options)
            differing = len({terms.covariates for terms in each.terms}) > 1
            if differing and kind_of(own).spans_periods:
                raise SaeError(
                    f"The periods have different covariates, but {own.name!r} spans them. "
                    "Select one set for all periods."
                )
            terms = each.terms if differing else each.terms[:1]
            specifications[measure] = Specification(own, terms, each.recipe)
        return run_fit(self._history, self._survey, specifications, None, warnings)

    @property
    def _recipe(self) -> SelectionRecipe:
        """The first measure's. All have the same selector and model."""
        return next(iter(self._chosen.values())).recipe

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The path of the search, as in `path`.

        Parameters
        ----------
        level : float
            Changes nothing: it is there so that all results take the same call.

        Returns
        -------
        pandas.DataFrame
            A row for each step, with the `covariate`, its `score` and whether it was `accepted`.

        Examples
        --------
        >>> import saeframe
        >>> direct = saeframe.datasets.parallel_run().data.sae.direct()
        >>> selection = direct.select("cAIC")
        >>> selection.to_frame()[["score", "accepted"]].head(2).round(1)
           score  accepted
        0  133.4      True
        1  122.8      True
        """
        return self.path

    @property
    def plot(self) -> "SelectionPlots":
        """The plots. Called itself, it draws the criterion at each step."""
        from saeframe.output.plots import SelectionPlots

        return SelectionPlots(
            self.path, self._survey.rows, (*self._recipe.selector.needs, "Score")[0]
        )

    def _variant(self, variant: Model[Any] | None) -> str | None:
        if variant is None:
            return None
        base = options_of(self._recipe.model)
        own = options_of(variant)
        return ", ".join(
            f"{name}={value}" for name, value in own.items() if value is not base[name]
        )

    def _by_measure(self) -> pd.DataFrame | None:
        rows = self._survey.rows.with_measures(self._chosen)
        texts = list(map(_joined, self.by_measure.values()))
        return rows.measure_keys.assign(covariates=texts) if rows.key_names else None

    def _figures(self) -> dict[str, Callable[..., Any]]:
        return self.plot._figures({"The selection path": "path"})

    def _describe(self) -> tuple[str, list[tuple[str, str]]]:
        recipe, sets, (first, *others) = self._recipe, self.by_period, self._chosen.values()
        findings = [("Candidates", plural(len(recipe.pool.candidates), "covariate"))]
        if len(set(sets.values())) > 1:
            findings += [(f"Chosen for {period}", _joined(names)) for period, names in sets.items()]
        else:
            findings.append(("Chosen", _joined(self.covariates)))
        if not others and (variant := self._variant(first.choice.model)):
            findings.append(("Variant", variant))
        subject = tables.subject(self._survey.rows)
        return (
            f"Covariates for {subject}, by {recipe.selector.name} with {recipe.model.name}",
            findings,
        )


def run_selection(
    history: tuple[Step, ...],
    survey: Survey,
    selector: Any,
    model: Any,
    arguments: Mapping[str, Any],
    options: Mapping[str, Any],
) -> Selection:
    fields = [
        registry.option_fields(registry.class_of(interface, method))
        for interface, method in ((Selector, selector), (Model, model))
    ]
    for name in options.keys() - fields[0].keys() - fields[1].keys():
        raise unknown(
            "option of this selector or model:", name, [*arguments, *fields[0], *fields[1]]
        )
    own = {name: value for name, value in options.items() if name in fields[0]}
    rest = {name: value for name, value in options.items() if name not in own}
    selector, model = (
        registry.configure(Selector, selector, own),
        registry.configure(Model, model, rest),
    )
    kind, start = suited_kind(survey, model), time.perf_counter()
    chosen: dict[Measure, _Chosen] = {}
    ready, pooled = kind.prepared(survey, model)
    for measures in kind.together(survey):
        try:
            pool = gather(ready, model, measures[0], **arguments)
            recipe = SelectionRecipe(selector, model, measures, pool)
            found = recipe.run(ready, recipe.bound(ready))
            chosen |= dict.fromkeys(measures, _Chosen(recipe, *found))
        except SaeError as error:
            raise kind.scopes(survey, measures)[0].naming(survey, error) from error.__cause__
    named, merged = arguments["candidates"] is not None, survey.rows.merged
    remarks = {measure: list(_remarks(ready, each, named)) for measure, each in chosen.items()}
    notes, warnings = (
        merged(
            {
                key: [text for grave, text in found if grave == kept]
                for key, found in remarks.items()
            }
        )
        for kept in (False, True)
    )
    shown = {**arguments, "keep": list(map(_plain, pool.keep)) or None, "model": model.name}
    shown |= options_of(model)
    step = record(
        "select", selector, shown, [POOLED_NOTE] * bool(pooled) + list(notes), warnings, start
    )
    return Selection((*history, step), survey, chosen)


def _remarks(survey: Survey, chosen: _Chosen, named: bool) -> Iterator[tuple[bool, str]]:
    """Each with whether it is a warning."""
    recipe, pool = chosen.recipe, chosen.recipe.pool
    yield False, f"Candidates: {listing(map(_plain, pool.candidates), 30) or 'none were found'}."
    yield from ((False, text) for text in _by_reason("Never a candidate", pool.excluded))
    passed_over = {**pool.passed_over, **chosen.unfitted}
    yield from ((False, text) for text in _by_reason("Passed over", passed_over))
    yield from (
        (True, f"{text} [candidate-unusable]")
        for text in _by_reason("Passed over", pool.passed_over)
        if named
    )
    if pool.components:
        yield False, f"The principal components are of {listing(pool.components.variables, 30)}."
    domains = len(np.unique(survey.cells.domain[survey[recipe.measures[0]].sampled]))
    count = len(pool.candidates)
    if domains < _FEW_DOMAINS_PER_CANDIDATE * count and chosen.choice.covariates != pool.keep:
        grave = domains < _TOO_FEW * count and not kind_of(recipe.model).has_units
        yield grave, (
            f"With {domains} sampled domains for {count} candidates, some may be chosen by "
            "chance, and intervals then cover less than they claim."
            + " Name fewer with candidates=, or use components=. [many-candidates]" * grave
        )  # fmt: skip


def _with_transform_of(
    searched: Model[Any], model: Model[Any], named: bool
) -> tuple[Model[Any], tuple[str, ...]]:
    """Covariates chosen on one scale are fitted on it, unless the user now names another."""

    def declared(each: Model[Any]) -> Any:
        field = registry.option_fields(type(each)).get("transform")
        value = getattr(each, "transform", None)
        return None if field is None or value == field.default else value

    if named or declared(searched) is None or declared(model) is not None:
        return model, ()
    kept = attempt(registry.configure, Model, model, {"transform": declared(searched)})
    if isinstance(kept, SaeError):
        return model, (
            f"The covariates were chosen under transform={declared(searched)!r}, which "
            f"{model.name!r} does not take, so it is fitted without. Select with "
            f"model={model.name!r}. [transform-dropped]",
        )
    return kept, ()


def _by_reason(heading: str, reasons: Mapping[Hashable, str]) -> tuple[str, ...]:
    names: dict[str, list[Hashable]] = {}
    for name, reason in reasons.items():
        names.setdefault(reason.rstrip("."), []).append(_plain(name))
    return tuple(f"{heading}: {listing(found, 30)} ({reason})." for reason, found in names.items())


def _plain(term: Hashable) -> Hashable:
    return term.text if isinstance(term, Code) else term


def _joined(names: tuple[Hashable, ...]) -> str:
    return ", ".join(map(str, names)) or "none, only an intercept"
