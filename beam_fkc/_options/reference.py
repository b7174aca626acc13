"""Write docs/reference/options.md. `python -m beam_fkc._options.reference` prints it."""

import dataclasses

from beam_fkc._options import catalog, checks
from beam_fkc._options.declare import Option, Stored, declared

_CALLERS = {
    "FairCenters": catalog.TransformOptions,
    "FairCenterSketch": catalog.SketchOptions,
    "query": catalog.QueryOptions,
    "solve": catalog.SolveOptions,
    "select": catalog.SelectOptions,
}

_HEAD = """\
# Options

<!-- Made from beam_fkc/_options/catalog.py by `make reference`. -->

An option has one name wherever it has a meaning. The flags are those of
[`beam-fkc run`](../guides/command.md) and `beam-fkc select`. `merge` takes what `query` does, and
`evaluate` what `select` does. A job refuses its saved state if an option that is marked
*state* has changed, with [a few exceptions](../guides/operations.md#what-may-change). Of
`sticky`, only whether it is set counts.

| option | flag | taken by | default | state | meaning |
|---|---|---|---|---|---|
"""


def reference() -> str:
    """Return the page, which has a row for each declaration of an option."""
    options: list[Option] = []
    for each in (o for cls in _CALLERS.values() for o in _shown(cls)):
        if each not in options:
            options.append(each)
    return _HEAD + "".join(map(_row, sorted(options, key=lambda each: each.name)))


def _shown(options: type) -> list[Option]:
    """Return the options without their checks, so that two with other limits share a row."""
    return [each._replace(check=checks.switch) for each in declared(options).values()]


def _row(option: Option) -> str:
    callers = [name for name, cls in _CALLERS.items() if option in _shown(cls)]
    required = option.default in (dataclasses.MISSING, checks.NO_WINDOW)
    cells = [
        f"[`{option.name}`]({option.page})" if option.page else f"`{option.name}`",
        f"`{option.flag_name}`" if option.flag.section else "",
        "all" if len(callers) == len(_CALLERS) else ", ".join(f"`{name}`" for name in callers),
        "required" if required else option.default_text or "",
        "" if option.stored is Stored.NO else "yes",
        option.help.replace("*", r"\*"),
    ]
    return f"| {' | '.join(cells)} |\n"


if __name__ == "__main__":
    print(reference(), end="")
