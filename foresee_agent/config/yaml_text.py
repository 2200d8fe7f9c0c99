"""The one place that turns YAML, as people save it, into plain Python values."""

import codecs
import contextlib
import re
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from foresee_agent.config import limits
from foresee_agent.config.storage import PathLike
from foresee_agent.errors import ConfigError

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\ufffd]")
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200b\u202f\u205f\u3000]")
# In a line's indentation, or after its dash or its key.
_MISPLACED = re.compile(rf"[ -]*(?:[\w.]+ *: *)?({_ODD_SPACE.pattern})")
_EXPONENT = re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")


class _Loader(yaml.SafeLoader):
    """Reads 1e-5 as a number, as YAML 1.2 does."""


class _Dumper(yaml.SafeDumper):
    """Quotes text that `_Loader` would take for a number, or for bad indentation."""

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, '"' if _ODD_SPACE.search(value) else style)

    def ignore_aliases(self, data: Any) -> bool:
        return True


for _class in (_Loader, _Dumper):
    _class.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT, list("-+.0123456789"))


def read_yaml(path: PathLike) -> dict[str, Any]:
    """The mapping in a YAML file; an empty file gives an empty one."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot be read ({error.strerror})", source=str(path)) from None
    if len(raw) > limits.FILE_BYTES:
        raise ConfigError(f"is over the limit of {limits.FILE_BYTES} bytes", source=str(path))
    value = parse_yaml(_decode(raw), str(path))
    if value is not None and not isinstance(value, dict):
        kind = type(value).__name__
        raise ConfigError(f"expected 'key: value' lines, found a {kind}", source=str(path))
    return value or {}


def parse_yaml(text: str, source: str) -> Any:
    """One YAML value, checked for duplicate keys and runaway aliases before it is built."""
    try:
        _refuse_odd_spaces(text, source)
        _skim(text, source)
        loader = _Loader(text)
        node = loader.get_single_node()
        if node is None:
            return None
        _inspect(node, "", 0, {}, source)
        return _unshared(loader.construct_document(node))
    except ConfigError:
        raise
    except RecursionError:
        raise ConfigError(f"is nested over {limits.YAML_DEPTH} deep", source=source) from None
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        tab = "'\\t'" in str(error.problem)
        problem = "found a tab; YAML expects spaces" if tab else error.problem
        raise ConfigError(f"{line}{problem}", source=source) from None
    except (yaml.YAMLError, ValueError) as error:
        first = str(error).splitlines()[0]
        raise ConfigError(f"is not YAML text ({first})", source=source) from None


def dump_yaml(value: Any) -> str:
    """YAML that `parse_yaml` reads back to an equal value."""
    return yaml.dump(
        value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # A legacy code page does no harm in comments; `_inspect` refuses it in values.
    return raw.decode(encoding or "utf-8-sig", errors="replace")


def _refuse_odd_spaces(text: str, source: str) -> None:
    """YAML takes one for a letter, so as indentation it would silently move or rename a key."""
    for number, line in enumerate(text.splitlines(), 1):
        if match := _MISPLACED.match(line):
            name = unicodedata.name(match[1]).lower()
            raise ConfigError(
                f"line {number}: found a {name}; YAML expects plain spaces", source=source
            )


def _skim(text: str, source: str) -> None:
    """Count the values with the C parser, since the one that builds them would take a minute."""
    count = depth = 0
    with contextlib.suppress(yaml.YAMLError):  # the other one reports mistakes
        for event in yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)):
            count += isinstance(event, yaml.NodeEvent)
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > limits.YAML_DEPTH + 1:
                raise ConfigError(f"is nested over {limits.YAML_DEPTH} deep", source=source)
            if count > limits.YAML_VALUES:
                raise ConfigError(
                    f"is over the limit of {limits.YAML_VALUES} values", source=source
                )


def _inspect(node: yaml.Node, key: str, depth: int, sizes: dict[int, int], source: str) -> int:
    """Count the values under `node`, aliases expanded, and refuse what would be misread."""
    if id(node) in sizes:
        return sizes[id(node)]
    line = node.start_mark.line + 1
    if depth > limits.YAML_DEPTH:
        message = f"line {line}: nested over {limits.YAML_DEPTH} deep, or refers to itself"
        raise ConfigError(message, source=source)
    children: list[tuple[str, yaml.Node]] = []
    if isinstance(node, yaml.MappingNode):
        seen = set()
        for name, child in node.value:
            if not isinstance(name, yaml.ScalarNode):
                raise ConfigError(f"line {line}: expected a plain name as a key", key, source)
            path = f"{key}.{name.value}".lstrip(".")
            if name.value in seen:
                raise ConfigError(f"duplicate key on line {name.start_mark.line + 1}", path, source)
            if not child.tag.endswith(":null"):  # a later value may fill in an empty one
                seen.add(name.value)
            children += [(path, name), (path, child)]
    elif isinstance(node, yaml.SequenceNode):
        children = [(f"{key}.{i}", child) for i, child in enumerate(node.value)]
    elif _UNDECODED.search(node.value):
        raise ConfigError(f"line {line}: is not UTF-8 or UTF-16; save it as UTF-8", key, source)
    size = 1 + sum(_inspect(child, path, depth + 1, sizes, source) for path, child in children)
    if size > limits.YAML_VALUES:
        raise ConfigError(f"expands to over the limit of {limits.YAML_VALUES} values", key, source)
    sizes[id(node)] = size
    return size


def _unshared(value: Any) -> Any:
    """Copy aliased parts, so that overriding one leaves its twins alone."""
    if isinstance(value, dict):
        return {str(key): _unshared(child) for key, child in value.items()}
    return [_unshared(child) for child in value] if isinstance(value, list) else value
