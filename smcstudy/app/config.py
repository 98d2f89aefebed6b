"""From command-line overrides to plain config dictionaries, through Hydra."""

import contextlib
import itertools
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from smcstudy.data.text import decode
from smcstudy.errors import InputError

_PACKAGE = Path(__file__).parent.parent
# A wheel holds conf/ inside the package, and a checkout beside it.
BUILT_IN = next(path for path in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if path.is_dir())
GROUPS = ("model", "filter", "study", "cluster", "experiment")
# These hold free text, which Hydra's grammar would have the user quote twice.
_TEXT_KEYS = {"output", "data.path", "data.sheet", "cluster.address"}
_TEXT_KEYS |= {"model.path", "filter.path", "study.path", "data.inputs_path", "data.start_time"}
_LIST_KEYS = {"data.columns", "data.time", "data.missing", "data.inputs"}
_ALIASES = {"hydra.run.dir": "output", "hydra.sweep.dir": "output"}
_MAX_YAML_BYTES = 1_000_000


# For conf/pairing.
OmegaConf.register_new_resolver("smcstudy.if", lambda test, a, b: a if test else b, replace=True)
OmegaConf.register_new_resolver(
    "smcstudy.if_simulated",
    lambda simulated, real, _root_: simulated if _root_.data.path is None else real,
    replace=True,
)


class Objects(NamedTuple):
    """What a Python caller gives in place of files."""

    model: Any = None
    observations: Any = None
    inputs: Any = None
    filter: Callable[..., Any] | None = None
    study: Callable[..., Any] | None = None


class Config(dict[str, Any]):
    """With the keys that the command sets: by overrides, an experiment, or the user's files."""

    given: set[str]
    objects = Objects()

    def with_values(self, values: dict[str, Any]) -> "Config":
        changed = Config(values)
        changed.given, changed.objects = self.given, self.objects
        return changed


class Override(NamedTuple):
    key: str
    text: str  # as Hydra is to read it
    value: Any


def choices(group: str, root: Path = BUILT_IN) -> list[str]:
    return sorted(path.stem for path in (root / group).glob("*.yaml"))


def _settings(override: str, multirun: bool) -> list[Override]:
    """The values that one override takes."""
    key, is_set, text = override.partition("=")
    if not is_set or key.startswith("~"):
        raise InputError(f"Cannot read {override!r}. Write key=value, or key=null to unset one.")
    key = key.lstrip("+")
    key = _ALIASES.get(key, key)
    if key.startswith("hydra"):
        raise InputError(f"{key} would have no effect: jobs run on Ray. See --help for the keys.")
    is_file = key == "filter.alpha" and not text.startswith("[")
    if key in _LIST_KEYS:
        lists = re.findall(r"\[.*?\](?=,\[|$)", text) if multirun else []
        return [Override(key, "", _names(each)) for each in lists or [text]]
    if key in _TEXT_KEYS or is_file:
        texts = _split(text) if multirun and key != "output" else [text]
        return [Override(key, "", None if each == "null" else _unquoted(each)) for each in texts]
    parser = OverridesParser.create()
    try:
        parsed = parser.parse_override(f"{key}={text}")
    except HydraException:
        raise InputError(
            f"Cannot read {override!r}. Close its brackets, and put text in quotes."
        ) from None
    if not parsed.is_sweep_override():
        return [Override(key, text, parsed.value())]
    if not multirun or not parsed.is_discrete_sweep():
        raise InputError(
            f"{override} has several values. Add -m to sweep over them, or write a list: "
            f"{key}=[a,b]."
        )
    if parsed.is_choice_sweep() or parsed.is_range_sweep():
        texts = list(parsed.sweep_string_iterator())
    else:
        texts = parsed.value().filter(choices(key))  # type: ignore[union-attr]
    return [Override(key, each, parser.parse_override(f"{key}={each}").value()) for each in texts]


def _names(text: str) -> list[str | int] | None:
    inside = text.strip()[1:-1] if re.fullmatch(r"\[.*\]", text.strip()) else text
    names = [_unquoted(name.strip()) for name in _split(inside) if name.strip()]
    return None if text == "null" else [int(n) if n.isdecimal() else n for n in names]


def _split(text: str) -> list[str]:
    return re.findall(r"""\s*'[^']*'|\s*"[^"]*"|[^,]+""", text)


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def compose_jobs(
    overrides: Sequence[str], multirun: bool = False, config_dir: str | Path | None = None
) -> list[tuple[dict[str, Any], Config]]:
    """For each job, the values of the swept keys and the whole config."""
    axes = [_settings(override, multirun) for override in overrides]
    if not all(axes):
        raise InputError(f"{overrides[axes.index([])]} gives no value. Give at least one.")
    swept = {axis[0].key for axis in axes if len(axis) > 1}
    if shared := {key for key in swept if key.startswith("cluster")}:
        raise InputError(f"{shared.pop()} cannot be swept: the jobs of a sweep share one cluster.")
    with _search_path(config_dir) as extra:
        GlobalHydra.instance().clear()
        with initialize_config_dir(str(BUILT_IN), version_base="1.3"):
            jobs = {}
            for job in itertools.product(*axes):
                kept = [each for each in job if _applies(each, job, axes)]
                labels = {s.key: _label(s) if s in kept else "none" for s in job if s.key in swept}
                jobs[repr(labels)] = labels, _compose(kept, extra)
            return list(jobs.values())


def _applies(setting: Override, job: Sequence[Override], axes: list[list[Override]]) -> bool:
    """In a sweep over built-in choices and `file`, a key goes to those that it belongs to."""
    group, _, name = setting.key.partition(".")
    swept = {each.text for axis in axes if len(axis) > 1 for each in axis if each.key == group}
    if not name or "file" not in swept:
        return True
    built_in = {each: _keys_of(group, each) for each in swept & set(choices(group))}
    chosen, name = next(each.text for each in job if each.key == group), name.partition(".")[0]
    if chosen == "file" and not any(name in keys for keys in built_in.values()):
        return True
    return name in built_in.get(chosen, [name])


def _keys_of(group: str, name: str) -> set[str]:
    content = yaml.safe_load((BUILT_IN / group / f"{name}.yaml").read_text("utf-8"))
    bases = [each for each in content.get("defaults", []) if each in choices(group)]
    return set(content.get(group, content)).union(*(_keys_of(group, each) for each in bases))


def _label(setting: Override) -> Any:
    if setting.key in _LIST_KEYS and setting.value:
        return f"[{','.join(map(str, setting.value))}]"
    return (
        setting.value
        if isinstance(setting.value, int | float) or not setting.text
        else _unquoted(setting.text)
    )


def _compose(settings: Sequence[Override], extra: Path | None) -> Config:
    overrides = [f"hydra.searchpath=['file://{extra}']"] if extra else []
    for key, text, _ in settings:
        known = [*choices(key), *(choices(key, extra) if extra else ())] if key in GROUPS else []
        if known and text not in (*known, "null"):
            raise InputError(f"There is no {key} named {text}. Choose from: {', '.join(known)}.")
        if text:
            # Keys are checked against typed options later, with better messages than Hydra's.
            overrides.append(f"{key}={text}" if known else f"++{key}={text}")
    try:
        config = compose("config", overrides)
        for key, text, value in settings:
            if not text:
                OmegaConf.update(config, key, value, merge=False, force_add=True)
        plain: Any = OmegaConf.to_container(config, resolve=True)
    except MissingConfigException as error:
        raise InputError(
            f"The config {error.missing_cfg_file} does not exist. Check the defaults list."
        ) from None
    except (HydraException, OmegaConfBaseException, ValueError, RecursionError) as error:
        raise InputError(
            f"Cannot compose the config: {str(error.__cause__ or error).splitlines()[0]}"
        ) from None
    for key, _, _ in settings:
        if any(_sets(variant, key) for variant in (plain.get("variants") or {}).values()):
            raise InputError(
                f"{key} would have no effect: the variants set it. Set variants.NAME.{key}."
            )
    composed = Config(plain)
    composed.given = {key for setting in settings for key in _keys_set_by(setting, extra)}
    return composed


def _keys_set_by(setting: Override, extra: Path | None) -> Iterator[str]:
    if setting.key in GROUPS:
        yield from _keys_in_file(setting.key, setting.text, extra)
    elif isinstance(setting.value, dict):
        yield from _leaves(setting.value, f"{setting.key}.")
    else:
        yield setting.key


def _keys_in_file(group: str, name: str, extra: Path | None) -> Iterator[str]:
    """A built-in model, filter or study holds defaults, and sets nothing but its name."""
    yield f"{group}.name"
    roots = [extra, BUILT_IN if group == "experiment" else None]
    for file in (root / group / f"{name}.yaml" for root in roots if root):
        text = file.read_text("utf-8") if file.exists() else "{}"
        content = yaml.safe_load(text)
        for entry in content.pop("defaults", []):
            choice, option = (
                next(iter(entry.items())) if isinstance(entry, dict) else (group, entry)
            )
            yield from _keys_in_file(choice.split()[-1].lstrip("/"), str(option), extra)
        yield from _leaves(content, "" if "@package _global_" in text else f"{group}.")


def _leaves(content: dict[str, Any], at: str) -> Iterator[str]:
    for name, value in content.items():
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{at}{name}.")
        else:
            yield f"{at}{name}"


def _sets(variant: Any, key: str) -> bool:
    for part in key.split("."):
        if not isinstance(variant, dict) or part not in variant:
            return False
        variant = variant[part]
    return not isinstance(variant, dict)


@contextlib.contextmanager
def _search_path(config_dir: str | Path | None) -> Iterator[Path | None]:
    """A clean copy of the user's configs: Hydra misreads a byte-order mark, and says nothing."""
    if config_dir is None:
        yield None
        return
    source = Path(config_dir).expanduser()
    files = [path for group in GROUPS for path in sorted((source / group).glob("*.y*ml"))]
    if not files:
        raise InputError(
            f"--config-dir {source} holds no configs. Put yours in it as experiment/NAME.yaml."
        )
    with tempfile.TemporaryDirectory() as copy:
        for file in files:
            group = file.parent.name
            if file.stem in choices(group):
                raise InputError(
                    f"{file} has the name of a built-in {group}, which would hide it. Rename it."
                )
            Path(copy, group).mkdir(exist_ok=True)
            text = _clean_yaml(file)
            if group == "experiment":
                text = f"# @package _global_\n{text}"
            Path(copy, group, f"{file.stem}.yaml").write_text(text, "utf-8")
        yield Path(copy)


def _clean_yaml(file: Path) -> str:
    try:
        if file.stat().st_size > _MAX_YAML_BYTES:
            raise InputError(f"It is over the limit of {_MAX_YAML_BYTES // 10**6} MB")
        text = decode(file.read_bytes())
        if not isinstance(yaml.safe_load(text), dict):
            raise InputError("It must hold `key: value` lines")
        OmegaConf.create(text)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"{file} is not valid YAML at line {line}: {error.problem}. Mend it."
        ) from None
    except (InputError, OSError, yaml.YAMLError, OmegaConfBaseException, RecursionError) as error:
        raise InputError(f"Cannot use {file}. {str(error).splitlines()[0]}.") from None
    return text
