"""Read `--config job.toml`, whose keys are the long names of flags.

The file's table becomes the words that a user would have typed, less those that the command line
replaces. The flags' own parsers then read both, so a flag needs no code here.
"""

import argparse
import difflib
import json
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from beam_fkc._cli.flags import flags_of, split_at_dashes
from beam_fkc._errors import UsageError
from beam_fkc._hosts import secrets
from beam_fkc._hosts.places import is_stream
from beam_fkc._options.checks import EQUAL, PROPORTIONAL

_Table = dict[str, Any]
#: Flags by their names, which have dashes within and none before.
_Flags = dict[str, argparse.Action]
_Commands = Mapping[str, argparse.ArgumentParser]


def add_config_flag(parser: argparse.ArgumentParser) -> None:
    """Declare --config for a subcommand."""
    parser.add_argument(
        "--config",
        metavar="FILE",
        help="a TOML file of flags, by their long names; the command line wins, and --no-NAME "
        "drops one",
    )
    parser.set_defaults(from_config={})


def with_config(
    commands: _Commands, args: argparse.Namespace, words: list[str], rest: list[str]
) -> tuple[argparse.Namespace, list[str]]:
    """Parse the command line again, behind the flags of its --config.

    `words` gave `args` and left `rest`, and the result replaces those two. Its `from_config` holds
    the texts of each key, where `run` finds its inputs and `report` its summaries.
    """
    path, parser = args.config, commands[args.command]
    table, for_report, unchecked = _read(path, commands)
    typed, typed_unchecked = split_at_dashes(words[words.index(args.command) + 1 :])
    unknown = split_at_dashes(rest)[0]
    if args.command == "report":
        table, unchecked = _as_report_sees(table) | for_report, {}

    # A flag replaces its key, and its opposite, which no parser knows, drops the key.
    droppable = {*table, *_own_flags(commands)}
    negations = [word for word in unknown if word[:2] == "--" and _opposite(word) in droppable]
    replaced = {*_names_in(typed), *map(_opposite, negations)}
    table = {name: value for name, value in table.items() if name not in replaced}

    flags, for_beam = _by_name(parser), tuple(_names_in([*unknown, *typed_unchecked]))
    if args.command == "run":
        # Beam takes abbreviations, so one of those also replaces what the file says.
        beams = _beam_flags_if_needed(table, _own_flags(commands))
        flags |= {name: flag for name, flag in beams.items() if not name.startswith(for_beam)}
    line = [w for n, v in table.items() if n in flags for w in _words(n, v, flags[n], path)]
    line += [word for word in typed if word not in negations]
    args, rest = parser.parse_known_args(line, argparse.Namespace(command=args.command))
    args.from_config = {name: _texts(value) for name, value in table.items()}

    after = [*_unchecked_words(unchecked, for_beam), *typed_unchecked]
    return args, [*rest, "--", *after] if after else rest


# The file


def _read(path: str, commands: _Commands) -> tuple[_Table, _Table, _Table]:
    """Return the file's flags, its table [report] and its table [beam]. Refuse unknown keys."""
    table, own, report = _load(path), _own_flags(commands), _by_name(commands["report"])
    for_report = _named_as(report, _take_table(table, "report", path), path)
    unchecked = _take_table(table, "beam", path)
    table = _named_as(own, table, path)
    _check_names(table, own | _beam_flags_if_needed(table, own), path)
    _check_names(for_report, report, path)
    return table, for_report, unchecked


def _as_report_sees(table: _Table) -> _Table:
    """Make the run's output the report's summaries, and leave out an input that is a stream."""
    table = dict(table)
    table["summaries"] = table.pop("output", [])
    table["input"] = [place for place in _texts(table.get("input", [])) if not is_stream(place)]
    return table


def _load(path: str) -> _Table:
    """Read the file and note its secrets. No message here quotes the file, which may hold one."""
    try:
        table = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except OSError as error:
        raise UsageError(f"cannot read --config {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise UsageError(f"cannot read --config {path}: save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(
            f'{path} is not TOML: {error}. Text goes in quotes, as in window = "24h", '
            "and a path with backslashes in single ones"
        ) from None
    for name, value in _flattened(table):
        for text in _texts(value):
            secrets.note_words([text])
            if isinstance(value, str):  # So `quota = {secret = 2}` hides nothing.
                secrets.note_setting(name, text)
    return table


def _take_table(table: _Table, name: str, path: str) -> _Table:
    if not isinstance(inner := table.pop(name, {}), dict):
        raise UsageError(f"{path}: {name} must be a table, [{name}]")
    return inner


def _named_as(flags: _Flags, table: _Table, path: str) -> _Table:
    """Spell each key as its flag, so that `vectors = false` becomes `no-vectors = true`."""
    found = {}
    for key, value in table.items():
        name = _name(key)
        if name not in flags and _opposite(name) in flags and isinstance(value, bool):
            name, value = _opposite(name), not value
        if name in found:
            raise UsageError(f"{path}: {key} is given twice, in two spellings")
        found[name] = value
    return found


def _check_names(table: _Table, flags: _Flags, path: str) -> None:
    for name in (name for name in table if name not in flags):
        if nearest := difflib.get_close_matches(name, [*flags, "report"], n=1, cutoff=0.7):
            advice = f": did you mean {nearest[0]}?"
        elif isinstance(table[name], dict):
            advice = ": flags go at the top, above any [table]"
        else:
            advice = " (one that only the runner knows goes in [beam])"
        raise UsageError(f"{path}: {name} is no flag{advice}")


# From values to words


def _words(name: str, value: Any, action: argparse.Action, path: str) -> list[str]:
    """Return the words for one key. Each is --flag=value, so no value is taken for a flag."""
    flag = next(each for each in action.option_strings if _name(each) == name)
    if isinstance(value, bool) != (action.nargs == 0):
        wanted = "true or false, with no quotes" if action.nargs == 0 else "a value"
        raise UsageError(f"{path}: {name} takes {wanted}")
    if isinstance(value, bool):
        return [flag] if value else []
    if name == "balance" and isinstance(value, dict):
        return [f"{flag}={rule}" for rule in _balance_rules(value)]
    texts = _texts(value, joint=":" if name == "quota" else "|")
    if texts and isinstance(action, argparse._StoreAction):  # The flag cannot be repeated.
        if isinstance(value, dict) and name != "scale":  # Some of Beam's flags take JSON.
            texts = [json.dumps(value, default=str)]
        if isinstance(value, list) and len(texts) > 1 and "," not in str(action.metavar):
            raise UsageError(f"{path}: {name} takes one value, not a list")
        texts = [",".join(texts)]
    return [f"{flag}={text}" for text in texts]


def _balance_rules(table: _Table, path: tuple[str, ...] = ()) -> Iterator[str]:
    """Yield each rule of a table of `balance` as it is typed. An attribute may be a dotted path."""
    for key, rule in table.items():
        if isinstance(rule, dict):
            yield from _balance_rules(rule, (*path, key))
        elif rule in (EQUAL, PROPORTIONAL) or not path:
            yield f"{'.'.join((*path, key))}={rule}"
        else:
            yield f"{'.'.join(path)}={key}={':'.join(_texts(rule))}"


def _unchecked_words(table: _Table, typed: tuple[str, ...]) -> Iterator[str]:
    """Yield the words for the keys of [beam] that were not typed, spelled as they are."""
    for key, value in table.items():
        if _name(key) not in typed:
            yield from [f"--{key}"] if value is True else (f"--{key}={t}" for t in _texts(value))


def _texts(value: Any, joint: str = "|") -> list[str]:
    """Return a text for each item of a list or table. A list within a table is joined."""
    if isinstance(value, dict):
        return [f"{key}={joint.join(_texts(inner))}" for key, inner in _flattened(value)]
    items = value if isinstance(value, list) else [value]
    return [str(item).lower() if isinstance(item, bool) else str(item) for item in items]


def _flattened(table: _Table) -> Iterator[tuple[str, Any]]:
    """Yield values by dotted keys, since TOML reads `security.protocol = ...` as a table."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{rest}", inner) for rest, inner in _flattened(value))
        else:
            yield key, value


# The flags and their names


def _own_flags(commands: _Commands) -> _Flags:
    return _by_name(commands["run"]) | _by_name(commands["report"])


def _beam_flags_if_needed(table: _Table, own: _Flags) -> _Flags:
    """Return Beam's flags if the table has a key that is not ours. Only then is Beam imported."""
    if table.keys() <= own.keys():
        return {}
    from beam_fkc._hosts.beam.runners import beam_parser

    return {name: flag for name, flag in _by_name(beam_parser()).items() if name not in own}


def _by_name(parser: argparse.ArgumentParser) -> _Flags:
    flags = flags_of(parser).items()
    return {_name(flag): each for flag, each in flags if each.dest not in ("help", "config")}


def _names_in(words: list[str]) -> list[str]:
    return [_name(word.partition("=")[0]) for word in words if word.startswith("--")]


def _name(flag: str) -> str:
    return flag.removeprefix("--").replace("_", "-")


def _opposite(flag: str) -> str:
    name = _name(flag)
    return name.removeprefix("no-") if name.startswith("no-") else f"no-{name}"
