"""What the survey contradicts, or leaves in doubt: the notes and warnings of each step.

A check yields sentences. A warning means "do not publish this as it is": it names the cause and a
call that does better, and ends with its code in brackets. Anything less grave is a `Note`.
"""

from collections.abc import Iterable, Mapping

from saeframe.survey.measures import Measure, Rows


class Note(str):
    """A sentence for the summary."""


def notes_and_warnings(
    rows: Rows, found: Mapping[Measure, Iterable[str]]
) -> tuple[list[str], list[str]]:
    """Each sentence once, with its measures unless all share it."""
    listed = {measure: list(sentences) for measure, sentences in found.items()}
    notes, warnings = (
        rows.merged(
            {
                key: [each for each in own if isinstance(each, Note) is wanted]
                for key, own in listed.items()
            }
        )
        for wanted in (True, False)
    )
    return list(notes), list(warnings)
