"""`--config job.toml`: flags from a file. What it may hold is read off the parsers."""

import argparse
import difflib
import functools
import json
import tomllib
from collections.abc import Callable, Iterator, Mapping
from datetime import date, time
from pathlib import Path
from typing import Any

from beam_fkc._cli import secrets as _secrets
from beam_fkc._cli.spec import STANDARD, is_stream
from beam_fkc._errors import UsageError

_Flags = dict[str, argparse.Action]
_INPUT, _OUTPUT = "input", "output"
#: The tables of flags that only `report` reads, and of options that only a runner knows.
_REPORT, _BEAM = "report", "beam"
_REPEATING = (argparse._AppendAction, argparse._ExtendAction)


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        metavar="FILE",
        help="a TOML file of flags, by their long names; the command line wins, and --no-NAME "
        "drops one",
    )
    parser.set_defaults(from_config=frozenset())


class ConfigFile:
    """`beam_parser` imports Beam, so it is called only where a word may be Beam's."""

    def __init__(
        self,
        path: str,
        commands: Mapping[str, argparse.ArgumentParser],
        beam_parser: Callable[[], argparse.ArgumentParser],
    ) -> None:
        self._path, self._beam_parser = path, functools.cache(beam_parser)
        self._run, self._report = _flags(commands["run"]), _flags(commands["report"])
        own = self._run | self._report
        self._values = self._by_flag(_load(path), own)
        self._report_values = self._by_flag(self._take_table(_REPORT), self._report)
        self._unchecked = self._take_table(_BEAM)
        for name, value in (self._values | self._unchecked).items():
            _note_secrets(name, value)
        self._beam_values = {name: v for name, v in self._values.items() if name not in own}
        if self._beam_values:
            self._check_names(self._beam_values, own | _flags(self._beam_parser()))
        self._check_names(self._report_values, self._report)

    def apply(self, args: argparse.Namespace, words: list[str], rest: list[str]) -> list[str]:
        """Fills in `args`, which was parsed from `words` and left `rest`. Gives the new rest."""
        rest = self._drop_negated(rest)
        typed = set(_names_in(_cut(words)[0]))
        if args.command == _REPORT:
            self._fill(args, self._report, self._for_report(args), typed)
            return rest
        self._fill(args, self._run, self._values, typed)
        return self._for_run(*_cut(rest))

    def _by_flag(self, table: dict[str, Any], flags: _Flags) -> dict[str, Any]:
        """`vectors = false` stands for `no-vectors = true`."""
        found = {}
        for key, value in table.items():
            name = _name(key)
            if name not in flags and _opposite(name) in flags and isinstance(value, bool):
                name, value = _opposite(name), not value
            if name in found:
                raise self._fault(key, "is given twice, in two spellings")
            found[name] = value
        return found

    def _take_table(self, name: str) -> dict[str, Any]:
        if not isinstance(table := self._values.pop(name, {}), dict):
            raise self._fault(name, f"must be a table, [{name}]")
        return table

    def _check_names(self, values: Mapping[str, Any], flags: _Flags) -> None:
        for name in values:
            if name in flags:
                continue
            if nearest := difflib.get_close_matches(name, [*flags, _REPORT], n=1, cutoff=0.7):
                raise self._fault(name, f"is no flag: did you mean {nearest[0]}?")
            if isinstance(values[name], dict):
                raise self._fault(name, "is no flag: flags go at the top, above any [table]")
            raise self._fault(
                name, f"is no flag (one that only the runner knows goes in [{_BEAM}])"
            )

    def _drop_negated(self, rest: list[str]) -> list[str]:
        own, (flags, unchecked), kept = self._run | self._report, _cut(rest), []
        for word in flags:
            name = _opposite(_name(word))
            if word.startswith("--") and (name in own or name in self._beam_values):
                for values in (self._values, self._report_values, self._beam_values):
                    values.pop(name, None)
            else:
                kept.append(word)
        return [*kept, "--", *unchecked] if unchecked else kept

    def _for_report(self, args: argparse.Namespace) -> dict[str, Any]:
        """The run's output is the report's summaries. A stream cannot be read again."""
        values = dict(self._values)
        if (output := values.pop(_OUTPUT, None)) is not None and args.summaries is None:
            args.summaries = self._text(_OUTPUT, output)
        if any(map(is_stream, self._inputs())):
            del values[_INPUT]
        return values | self._report_values

    def _for_run(self, flags: list[str], unchecked: list[str]) -> list[str]:
        inputs, added = flags, list[str]()
        if self._beam_values or any(w.startswith("-") and w != STANDARD for w in flags):
            inputs = self._beam_parser().parse_known_args(flags)[1]
            added = list(self._beam_words([*_names_in(flags), *_names_in(unchecked)]))
        if not inputs:
            dashed = {path for path in self._inputs() if path.startswith("-")} - {STANDARD}
            flags = [*(f"./{path}" if path in dashed else path for path in self._inputs()), *flags]
        typed = {*_names_in(flags), *_names_in(unchecked)}
        for key, value in self._unchecked.items():
            if _name(key) not in typed:
                unchecked = [*self._words(f"--{key}", value), *unchecked]
        return [*flags, *added, "--", *unchecked] if unchecked else [*flags, *added]

    def _beam_words(self, typed: list[str]) -> Iterator[str]:
        """Beam takes an abbreviation, so that also replaces what the file says."""
        flags = _flags(self._beam_parser())
        meant = [[n] if n in flags else [f for f in flags if f.startswith(n)] for n in typed]
        given = {flags[name].dest for names in meant for name in names}
        for name, value in self._beam_values.items():
            action = flags[name]
            flag = next(each for each in action.option_strings if _name(each) == name)
            if action.dest in given:
                continue
            if action.nargs == 0:
                yield from [flag] * self._switch(name, value)
            elif isinstance(value, dict) and not isinstance(action, _REPEATING):
                yield f"{flag}={json.dumps(value, default=str)}"
            else:
                yield from (f"{flag}={text}" for text in self._texts(name, value))

    def _words(self, flag: str, value: Any) -> list[str]:
        if value is True:
            return [flag]
        return [f"{flag}={text}" for text in self._texts(_name(flag), value)]

    def _inputs(self) -> list[str]:
        return self._texts(_INPUT, self._values.get(_INPUT, []))

    def _fill(
        self, args: argparse.Namespace, flags: _Flags, values: Mapping[str, Any], typed: set[str]
    ) -> None:
        """Values are set and never parsed as words, so none can be taken for a flag."""
        given = {flags[name].dest for name in typed if name in flags}
        for name, value in values.items():
            if (action := flags.get(name)) and action.dest not in given and value not in ([], {}):
                setattr(args, action.dest, self._parsed(name, value, action))
                args.from_config |= {action.dest}

    def _parsed(self, name: str, value: Any, action: argparse.Action) -> Any:
        if action.nargs == 0:
            return action.const if self._switch(name, value) else action.default
        if isinstance(value, bool):
            raise self._fault(name, "takes a value, not true or false")
        texts = self._texts(name, value)
        if isinstance(action, _REPEATING):
            return [self._checked(name, text, action) for text in texts]
        if isinstance(value, dict) and action.metavar in ("FILE", "DEST", "PATH", "DIR", "PAGE"):
            raise self._fault(name, "takes a path, not a table")
        if isinstance(value, list) and len(value) > 1 and "," not in str(action.metavar):
            raise self._fault(name, "takes one value, not a list")
        return self._checked(name, ",".join(texts), action)

    def _checked(self, name: str, text: str, action: argparse.Action) -> Any:
        try:
            value = action.type(text) if callable(action.type) else text
        except (ValueError, argparse.ArgumentTypeError):
            raise self._fault(name, f"cannot be {text!r}") from None
        if action.choices and value not in action.choices:
            raise self._fault(name, f"takes {' or '.join(map(str, action.choices))}, not {text!r}")
        return value

    def _switch(self, name: str, value: Any) -> bool:
        if not isinstance(value, bool):
            raise self._fault(name, "takes true or false, with no quotes")
        return value

    def _texts(self, name: str, value: Any) -> list[str]:
        """What would follow each use of the flag. In a table, a list is a range or choices."""
        if not isinstance(value, dict):
            return [self._text(name, each) for each in _as_list(value)]
        joint = ":" if name == "quota" else "|"
        return [
            f"{key}={joint.join(self._text(name, each) for each in _as_list(inner))}"
            for key, inner in _dotted(value)
        ]

    def _text(self, name: str, value: Any) -> str:
        if isinstance(value, list | dict):
            raise self._fault(name, "holds a list or a table where a plain value must be")
        if isinstance(value, date | time):
            return value.isoformat()
        return str(value).lower() if isinstance(value, bool) else str(value)

    def _fault(self, key: str, what: str) -> UsageError:
        return UsageError(f"{self._path}: {key} {what}")


def _load(path: str) -> dict[str, Any]:
    """No message here quotes the file, which may hold a secret."""
    try:
        return tomllib.loads(Path(path).read_text("utf-8-sig"))
    except OSError as error:
        raise UsageError(f"cannot read --config {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise UsageError(f"cannot read --config {path}: save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(
            f'{path} is not TOML: {error}. Text goes in quotes, as in window = "24h", '
            "and a path with backslashes in single ones"
        ) from None


def _note_secrets(name: str, value: Any) -> None:
    for key, inner in _dotted(value) if isinstance(value, dict) else [("", value)]:
        for each in _as_list(inner):
            _secrets.note_words([f"{key}={each}" if key else str(each)])
            if isinstance(each, str):
                _secrets.note_setting(name, each)


def _flags(parser: argparse.ArgumentParser) -> _Flags:
    return {
        _name(flag): action
        for action in parser._actions
        for flag in action.option_strings
        if flag.startswith("--") and action.dest not in ("help", "config")
    }


def _name(flag: str) -> str:
    return flag.removeprefix("--").replace("_", "-")


def _opposite(name: str) -> str:
    return name.removeprefix("no-") if name.startswith("no-") else f"no-{name}"


def _names_in(words: list[str]) -> list[str]:
    return [_name(word.partition("=")[0]) for word in words if word.startswith("--")]


def _cut(words: list[str]) -> tuple[list[str], list[str]]:
    """Those before `--`, and those after it."""
    at = words.index("--") if "--" in words else len(words)
    return words[:at], words[at + 1 :]


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _dotted(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """TOML reads `security.protocol = "SSL"` as a table within the table."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{rest}", inner) for rest, inner in _dotted(value))
        else:
            yield key, value
