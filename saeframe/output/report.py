"""One self-contained HTML page: findings and warnings, then plots, then the long tables."""

import base64
import io
import platform
from collections.abc import Callable, Mapping
from html import escape
from importlib import metadata, resources
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import pandas as pd

from saeframe.errors import warn
from saeframe.extras import optional
from saeframe.output.files import flagged_rows, replacing, with_flags
from saeframe.output.glossary import COLUMNS, meaning
from saeframe.output.overview import Overview, key_columns, list_html, plural
from saeframe.output.rounding import rounded

_LIBRARIES = ("pandas", "numpy", "scipy", "formulaic")
_NAMED_VALUES = [[name, "value"] for name in ("parameter", "criterion", "diagnostic")]
# In digits' widths: how narrow a column of text may get, and the room around a cell's content.
_WRAPS_AT, _PADDING = 12, 2
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Maps(NamedTuple):
    """A result on the user's shapes."""

    figures: Mapping[str, Callable[..., Any]]
    notes: list[str]
    warnings: list[str]


def write_report(
    overview: Overview,
    details: Mapping[str, pd.DataFrame],
    figures: Mapping[str, Callable[..., Any]],
    path: str | PathLike[str],
    cv_threshold: float,
    maps: Maps | None = None,
) -> Path:
    if maps is not None:
        overview = attrs.evolve(overview, warnings=[*overview.warnings, *maps.warnings])
        for message in maps.warnings:
            warn(message)
    findings = list(overview.findings)
    for title, frame in {"": overview.table, **details}.items():
        if "cv" in frame:
            count = (
                f"{flagged_rows(frame, cv_threshold).sum():,} of {plural(len(frame), 'estimate')}"
            )
            where = f" (under “{title}”)" * bool(title)
            findings.append(("Flagged", f"{count}, for a CV above {100 * cv_threshold:g}%{where}"))
    if overview.warnings:
        findings.append(("Warnings", f"{len(overview.warnings)}, listed below"))
    by_measure, table = overview.by_measure, _Tables(cv_threshold)
    titled = {title: f"<h3>{escape(title)}</h3>{table(frame)}" for title, frame in details.items()}
    long = [title for title, frame in details.items() if "cv" in frame]  # a row for each domain
    warned = list_html(overview.warnings).replace("<ul>", '<ul class="warnings">', 1)
    legend = _legend([overview.table, *(details[title] for title in long)])
    sections = {
        "Overview": "" if by_measure is None else table(by_measure),
        "Findings": attrs.evolve(overview, findings=findings).findings_html(),
        "Warnings": warned if overview.warnings else "<p>There are none.</p>",
        "Notes": list_html(overview.notes) if overview.notes else "",
        "Maps": "" if maps is None else _maps(maps),
        "Plots": _wrapped("plots", [_figure(caption, draw) for caption, draw in figures.items()]),
        "Diagnostics": "".join(html for title, html in titled.items() if title not in long),
        "Estimates": legend + table(overview.table) + "".join(titled[title] for title in long),
        "Steps": _steps(overview.steps),
    }
    sections = {name: content for name, content in sections.items() if content}
    links = "".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections)
    body = "\n".join(
        f'<h2 id="{name.lower()}">{name}</h2>{html}' for name, html in sections.items()
    )
    style = resources.files("saeframe.output").joinpath("report.css").read_text("utf-8")
    style += "".join(table.rules)
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(overview.title)}</title><style>{style}</style></head>\n"
        f"<body><main><h1>{escape(overview.title)}</h1><nav>{links}</nav>\n{body}</main></body></html>\n"
    )
    with replacing(path) as scratch:
        scratch.write_text(page, "utf-8")
    return Path(path)


def _wrapped(style: str, parts: list[str]) -> str:
    return f'<div class="{style}">{"".join(parts)}</div>' if parts else ""


def _maps(maps: Maps) -> str:
    remarks = (f'<p class="aside">{escape(text)}</p>' for text in (*maps.notes, *maps.warnings))
    return "".join(remarks) + _wrapped("plots", [_figure(*each) for each in maps.figures.items()])


@attrs.define
class _Tables:
    """Writes a page's tables, and collects the rules that fold each one where it does not fit."""

    cv_threshold: float
    rules: list[str] = attrs.Factory(list)

    def __call__(self, frame: pd.DataFrame) -> str:
        flagged = flagged_rows(frame, self.cv_threshold).to_numpy()
        frame = _explained(with_flags(frame, self.cv_threshold) if flagged.any() else frame)
        texts, keys = rounded(frame), key_columns(frame)
        styles, widths = [], []
        for name, column in texts.items():
            longest = max(map(len, column), default=0)
            if pd.api.types.is_numeric_dtype(frame[name].dtype):
                styles.append("")
            else:  # it may wrap
                own_line = longest > _WRAPS_AT and (name in keys or longest > 2 * _WRAPS_AT)
                styles.append(' class="text long"' if own_line else ' class="text"')
                longest = min(longest, _WRAPS_AT)
            widths.append(max(longest, min(len(str(name)), _WRAPS_AT)))
        name = f"table-{len(self.rules)}"
        self.rules.append(
            f"@container (width < {sum(widths) + _PADDING * len(widths)}ch) {{ #{name} {{ "
            f"--row: grid; --cell: block; --widest: {max(widths) + _PADDING}ch }} }}\n"
        )
        head = "".join(
            f'<th{style} style="min-width: {width + _PADDING}ch">{escape(str(label))}</th>'
            for label, style, width in zip(texts.columns, styles, widths, strict=True)
        )
        body = "".join(
            ("<tr class=flagged>" if flag else "<tr>")
            + "".join(f"<td{s}>{escape(text)}</td>" for s, text in zip(styles, row, strict=True))
            + "</tr>"
            for flag, row in zip(flagged, texts.to_numpy(), strict=True)
        )
        return (
            f'<div class="table"><table id="{name}"><thead><tr>{head}</tr></thead>'
            f"<tbody>{body}</tbody></table></div>"
        )


def _explained(frame: pd.DataFrame) -> pd.DataFrame:
    """A table of named values, with the meaning of each name where it first occurs."""
    if list(frame.columns[-2:]) not in _NAMED_VALUES or "meaning" in frame:
        return frame
    names = frame.iloc[:, -2].astype(str)
    meanings = names.map(meaning).mask(names.duplicated(), "")
    return frame.assign(meaning=meanings) if (meanings != "").any() else frame


def _legend(frames: list[pd.DataFrame]) -> str:
    names = {name for frame in frames for name in frame if name not in key_columns(frame)}
    items = [f"<dt>{name}</dt><dd>{text}</dd>" for name, text in COLUMNS.items() if name in names]
    rounding = "<p>Estimates are rounded to the digits that their standard errors support.</p>"
    return f'{rounding * ("se" in names)}<dl class="legend">{"".join(items)}</dl>' if items else ""


def _figure(caption: str, draw: Callable[..., Any]) -> str:
    # A bare Figure leaves pyplot, and so the user's own figures and back end, alone.
    figure = optional("matplotlib.figure", "plot", "The report").Figure(
        (6.4, 5), layout="constrained"
    )
    draw(ax=figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    text = escape(caption)
    return f'<figure><figcaption>{text}</figcaption><img alt="{text}" src="{source}"></figure>'


def _steps(steps: pd.DataFrame) -> str:
    items = "".join(
        f"<li><code>{escape(call)}</code> <small>{escape(version)}</small></li>"
        for _, call, version in steps.to_numpy()
    )
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    return f'<ol>{items}</ol><p class="aside">Python {platform.python_version()}, {versions}</p>'
