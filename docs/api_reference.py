"""The public API. `python docs/api_reference.py` writes docs/api.md from its docstrings."""

import dataclasses
import functools
import inspect
import re
import textwrap
from pathlib import Path

import bayesda as bda
from bayesda.benchmarking.leaderboard import Leaderboard
from bayesda.comparing.tuning import Tuning
from bayesda.diagnostics.finding import Review
from bayesda.filters.ensemble.base import Gain
from bayesda.mcmc.certificate import Certificate
from bayesda.model.observation import Observation
from bayesda.model.timeline import Gap
from bayesda.problem.problem import Problem
from bayesda.report.diagnosis import Diagnosis

MODULES = (bda, bda.filters, bda.metrics, bda.models)
# Users are handed these and never make them, so only the listed members are public.
HANDED = {
    Certificate: "description checks certified failures",
    Review: "findings calibration passed",
    Diagnosis: "checks passed summary report",
    Leaderboard: "task table score floor left_out comparison report",
    Tuning: "method settings score trials held_out held_out_error notes reference",
    Gap: "t dt count fold",
    Observation: "t y seen moments log_prob",
    Gain: "residuals seen noise_factor increments shrink",
    Problem: "model record state_names state_size obs_size",
}
# The library's modules call these on each other's objects.
INTERNAL = {
    "filters": "adapted backward estimate mixed record widened freezes_model",
    "models": "leading observes_own_grid sets with_modes",
    "bayesda": "first_and_most refuse_particles refuse_unused",
}
CITATION = re.compile(r"\b(19|20)\d\d\)")
INTRODUCTION = """# API reference

This page is made from the docstrings, by `python docs/api_reference.py`. What it lists is public, and
[keeps working](architecture.md#promises) in every later release. Anything else may change. A class also has
the members of its base.
"""


def exported():
    return [getattr(module, name) for module in MODULES for name in module.__all__]


def base_of(cls):
    """The nearest base that is itself public."""
    return next((base for base in cls.__mro__[1:] if any(base is known for known in exported())), None)


def lineage(cls):
    """The class, and the private bases that it alone shows."""
    bases = [base for base in cls.__mro__[1:] if any(base is known for known in exported())]
    return [own for own in cls.__mro__ if own.__module__.startswith("bayesda") and own not in bases]


def members(cls, module):
    if cls in HANDED:
        return HANDED[cls].split()
    base, hidden = base_of(cls), INTERNAL.get(module.__name__.rpartition(".")[2], "").split()
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    names = dict.fromkeys(name for own in lineage(cls) for name in vars(own))
    return [
        name
        for name in names
        if (name[0] != "_" or name == "__call__")
        and name not in hidden + fields
        and not (base and name in dir(base))
    ]


def signature(function):
    """With no annotations, and no private arguments."""
    own = [
        p for p in inspect.signature(function).parameters.values() if p.name[0] != "_" and p.name != "self"
    ]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in own]))


def declaration(name, thing):
    if inspect.isclass(thing):
        is_made = thing not in HANDED and not issubclass(thing, Exception)
        return name + (signature(thing if issubclass(thing, tuple) else thing.__init__) if is_made else "")
    return name + (signature(thing) if inspect.isroutine(thing) and callable(thing) else "")


def entries():
    """Each section's title, with (name, object, members) for everything in it."""
    for module in MODULES:
        things = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        yield (
            module.__name__,
            [
                (name, thing, members(thing, module) if inspect.isclass(thing) else [])
                for name, thing in things.items()
                if not inspect.ismodule(thing)
            ],
        )
    yield "Objects that you are handed", [(cls.__name__, cls, members(cls, bda)) for cls in HANDED]


def markdown(text):
    """Google-style sections as lists, and other indented lines as they stand."""
    blocks = []
    for block in text.split("\n\n"):
        title, _, body = block.partition("\n")
        if title in ("Args:", "Attributes:"):
            items = (
                " ".join(item.split()).partition(": ")
                for item in re.split(r"\n(?=\S)", textwrap.dedent(body))
            )
            block = "\n".join(f"- `{name}`: {escaped(meaning)}" for name, _, meaning in items)
        elif title == "Returns:":
            block = "Returns: " + escaped(" ".join(body.split()))
        else:
            block = f"```text\n{textwrap.dedent(block)}\n```" if block.startswith("    ") else escaped(block)
        blocks.append(block)
    return "\n\n".join(blocks)


def escaped(text):
    return re.sub(r"`[^`]*`|[*|<]", lambda found: found[0] if len(found[0]) > 1 else "\\" + found[0], text)


def description(thing):
    if inspect.isroutine(thing):
        return inspect.getdoc(thing)
    if not inspect.isclass(thing):
        return f"The annotation of a float field that must be {thing.__metadata__[0]}."
    texts = [thing.__doc__]
    if thing.__module__.startswith("bayesda.models"):
        texts += [base.__doc__ for base in lineage(thing)[1:] if "Attributes:" in (base.__doc__ or "")]
    source = inspect.getmodule(thing).__doc__.splitlines()[0]
    if CITATION.search(source) and not CITATION.search(thing.__doc__):
        texts.append(f"Source: {source[0].lower()}{source[1:]}")
    return "\n\n".join(map(inspect.cleandoc, texts))


def member_lines(cls, names):
    for name in names:
        member = getattr(cls, name, None)
        is_code = inspect.isroutine(member) or isinstance(member, property | functools.cached_property)
        text = markdown(inspect.getdoc(member) or "") if is_code else ""
        if is_code or f" {name}: " not in cls.__doc__:
            yield f"- `.{declaration(name, member)}`" + (
                ":" + textwrap.indent(text, "  ")[1:] if text else ""
            )


def page():
    parts = [INTRODUCTION.strip()]
    for title, things in entries():
        parts += [f"## {title}", " · ".join(f"[{name}](#{name.lower()})" for name, _, _ in things)]
        for name, thing, names in things:
            base = base_of(thing) if inspect.isclass(thing) else None
            heading = f"`{declaration(name, thing)}`" + (f", with the base `{base.__name__}`" if base else "")
            parts += [
                f"### {name}",
                heading,
                markdown(description(thing)),
                "\n".join(member_lines(thing, names)),
            ]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
