"""What programs may rely on. Running this module rewrites the list."""

import importlib
import inspect
from pathlib import Path

import attrs
import pandas as pd

import saeframe
from saeframe import hookspecs
from saeframe.cli.arguments import parser
from saeframe.output import plots

PINNED = Path(__file__).with_name("public_surface.txt")
KIT = (Path(__file__).parents[1] / "docs" / "plugins.md").read_text("utf-8")
MODULES = [
    "saeframe",
    *(f"saeframe.{m}" for m in ("datasets", "interfaces", "numerics", "testing")),
]


def signature(function):
    found = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in found.parameters.items()
        if name != "self"
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def members(name, cls):
    for member in (member for member in dir(cls) if not member.startswith("_")):
        if name.startswith("saeframe.testing") and f"`{member.removeprefix('check_')}" not in KIT:
            continue
        value = getattr(cls, member)
        if inspect.isfunction(value) or inspect.ismethod(value):
            yield f"{name}.{member}{signature(value)}"
        elif not hasattr(Exception, member):
            yield f"{name}.{member}"


def names():
    bundled = saeframe.plugins().query("qualified.str.startswith('saeframe:')", engine="python")
    seen = set()
    for module in map(importlib.import_module, [*MODULES, *sorted(set(bundled["plugin"]))]):
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            if module.__name__ not in MODULES:
                options = ", ".join(
                    f"{f.name}={f.default!r}" for f in attrs.fields(value) if f.init
                )
                yield f"{full}({options}) is the {value.kind} {value.name}"
                continue
            yield full + (signature(value) if inspect.isfunction(value) else "")
            if (
                inspect.isclass(value)
                and value.__module__.startswith("saeframe")
                and value not in seen
            ):
                seen.add(value)
                yield from members(full, value)
    yield from members("DataFrame.sae", pd.DataFrame.sae)
    for name in plots.__all__:
        yield from members(name, getattr(plots, name))
    yield from (f"hook {name}" for name in dir(hookspecs) if name.startswith("saeframe_"))


def flags():
    for command, own in parser()._subparsers._group_actions[0].choices.items():
        yield from (f"saeframe {command} {flag}" for a in own._actions for flag in a.option_strings)


def columns():
    survey = saeframe.datasets.parallel_run(domains=8).data
    direct = pd.concat([survey.assign(period=1), survey.assign(period=2)]).sae.direct()
    fit = direct.fit("hb")
    gap = fit.discontinuity()
    chains = {"direct": lambda sample: sample.sae.direct("y", "domain")}
    study = saeframe.simulate(
        survey[["y", "domain"]], chains, y="y", domain="domain", n=99, replicates=2
    )
    tables = {
        "Direct": direct.to_frame(),
        "Direct.aggregate": direct.aggregate(),
        "Selection": direct.select("cAIC").to_frame(),
        "Fit": fit.to_frame(),
        "Fit with parametric-bootstrap": fit.mse("parametric-bootstrap", replicates=2).to_frame(),
        "Fit.aggregate": fit.aggregate(),
        "Fit.change": fit.change(),
        "Fit.contrast": fit.contrast([1, 1]),
        "Fit.coefficients": fit.coefficients,
        "Fit.criteria": fit.criteria[1].keys(),
        "Fit.diagnostics": fit.diagnostics()[1].keys(),
        "Fit.residuals": fit.residuals(),
        "Fit.steps": fit.steps,
        "Discontinuity": gap.to_frame(),
        "Discontinuity.aggregate": gap.aggregate(),
        "Discontinuity.adjust": gap.adjust(survey[["domain", "y"]], "y", period=1),
        "Simulation": study.to_frame(),
        "Simulation.overall": study.overall(),
        "compare": saeframe.compare(fit=fit),
        "plugins": saeframe.plugins(),
    }
    return (f"columns of {name}: {', '.join(table)}" for name, table in tables.items())


def surface():
    return [*names(), *flags(), *columns()]


def test_the_public_surface_is_as_pinned():
    assert surface() == PINNED.read_text("utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", "utf-8")
