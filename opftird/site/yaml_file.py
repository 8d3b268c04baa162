"""The YAML file as a plain tree that remembers where each value was written.

Scalars follow YAML 1.2, so the gas `NO` stays a gas, `1e-3` is a number and `12:30` is text. `status` reads this
tree, so neither pydantic nor numpy may be imported here.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from opftird.errors import OpftirdError, SettingsError
from opftird.formats.text_encoding import decode

MAX_BYTES = 256 * 1024
MAX_DEPTH = 20
MAX_ALIASES = 200
MAX_VALUES = 20_000

WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
NUMBER = re.compile(r"[-+]?(\d{1,30}(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)

Keys = tuple[str, ...]


class Text(str):
    """A string that knows the folder at which it starts, should it turn out to be a path."""

    folder: Path


class Whole(int):
    """A number that keeps its text, should it turn out to be a name or a path."""

    as_written: Text


class Real(float):
    as_written: Text


@dataclass
class Document:
    """The settings as written, before any is validated."""

    path: Path
    tree: dict[str, Any] = field(default_factory=dict)
    places: dict[Keys, str] = field(default_factory=dict)
    """`site.yaml:14` or `--set`, by the keys in lower case."""
    faults: list[tuple[Keys, str]] = field(default_factory=list)
    values: int = 0

    def place(self, keys: Keys) -> str:
        """Where a setting stands, or else the nearest section above it."""
        folded = tuple(key.lower() for key in keys)
        known = (self.places.get(folded[:length]) for length in range(len(folded), 0, -1))
        return next((place for place in known if place), str(self.path))


def read_document(path: Path, overrides: Iterable[str] = ()) -> Document:
    """Read a config and apply each `KEY.PATH=VALUE` to it. Paths that every site has get their defaults here."""
    document = Document(path)
    folder = path.absolute().parent
    tree = _convert(_compose(_read_text(path), str(path)), (), document, folder)
    if not isinstance(tree, dict):
        raise SettingsError(f"{path}:1: holds no settings. Write them as `key: value`; `opftird init` makes a start.")
    document.tree = tree
    for override in overrides:
        _override(document, override)
    for keys, name in ((("library",), "library"), (("output", "directory"), "output")):
        section = _section(tree, keys[:-1])
        if section is not None and section.get(spelling(section, keys[-1])) is None:
            section[spelling(section, keys[-1])] = _text(name, folder)
    return document


def output_directory(path: Path, overrides: Iterable[str] = ()) -> Path:
    """The output directory alone, without the cost of validating the rest."""
    document = read_document(path, overrides)
    section = _section(document.tree, ("output",)) or {}
    value = section.get(spelling(section, "directory"))
    value = getattr(value, "as_written", value)
    if not isinstance(value, Text):
        raise SettingsError(f"{document.place(('output', 'directory'))}: output.directory: must be a path, in quotes.")
    return value.folder / Path(value).expanduser()


def spelling(section: dict[str, Any], key: str) -> str:
    """A key as the section spells it, in whatever letter case."""
    return next((name for name in section if name.lower() == key.lower()), key)


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"{path}: {error.strerror}. Check the path; `opftird init` writes a config.") from None
    if len(content) > MAX_BYTES:
        raise SettingsError(f"{path}: over {MAX_BYTES // 1024} kB, too large for a config. Is it the right file?")
    try:
        # Text pasted from a web page or a mail is often indented with no-break spaces.
        return decode(content).replace("\xa0", " ")
    except OpftirdError as error:
        raise SettingsError(f"{path}: {error}") from None


def _compose(text: str, name: str) -> yaml.Node | None:
    try:
        _check_limits(text, name)
        node: yaml.Node | None = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise SettingsError(f"{name}:{line}: not valid YAML: {error.problem}. {_syntax_hint(error)}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise SettingsError(f"{name}:{line}: holds a control character. Save the file as plain text.") from None
    return node


def _check_limits(text: str, name: str) -> None:
    depth = aliases = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        aliases += isinstance(event, yaml.AliasEvent)
        if depth > MAX_DEPTH or aliases > MAX_ALIASES:
            excess = f"nested over {MAX_DEPTH} deep" if depth > MAX_DEPTH else f"over {MAX_ALIASES} aliases"
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise SettingsError(f"{name}:{line}: {excess}. Write the settings out plainly.")


def _syntax_hint(error: yaml.MarkedYAMLError) -> str:
    words = f"{error.context} {error.problem}"
    hints = {
        "'\\t'": "Indent with spaces, not tabs.",
        "alias": "Put a value that starts with * in quotes, as in '*.spc'.",
        "double-quoted": "Inside double quotes a backslash is an escape, so use single quotes.",
    }
    general = "Check the indentation, the colons and the brackets here and above. A title or remark starts with #."
    return next((hint for sign, hint in hints.items() if sign in words), general)


def _convert(node: yaml.Node | None, keys: Keys, document: Document, folder: Path, place: str = "") -> Any:
    document.values += 1
    if document.values > MAX_VALUES or len(keys) > MAX_DEPTH:
        raise SettingsError(f"{document.place(keys)}: the aliases expand too far. Write the settings out plainly.")
    if isinstance(node, yaml.MappingNode):
        return _mapping(node, keys, document, folder, place)
    if isinstance(node, yaml.SequenceNode):
        return [_convert(item, (*keys, str(n)), document, folder, place) for n, item in enumerate(node.value)]
    if node is None:
        return None
    if getattr(node, "style", None) is None:
        if node.value.lower() in WORDS:
            return WORDS[node.value.lower()]
        if NUMBER.fullmatch(node.value):
            number = Whole(node.value) if node.value.lstrip("+-").isdigit() else Real(node.value)
            number.as_written = _text(node.value, folder)
            return number
    return _text(node.value, folder)


def _mapping(node: yaml.MappingNode, keys: Keys, document: Document, folder: Path, place: str) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    own: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for key_node, value_node in node.value:
        key = key_node.value if isinstance(key_node, yaml.ScalarNode) else "?"
        below, line = (*keys, key.lower()), key_node.start_mark.line + 1
        document.places[below] = place or f"{document.path}:{line}"
        value = _convert(value_node, below, document, folder, place)
        if key == "<<" and isinstance(value, dict):
            merged |= value
        elif key.lower() in lines:
            document.faults.append(((*keys, key), f"already set on line {lines[key.lower()]}. Keep one of the two."))
        else:
            own[key], lines[key.lower()] = value, line
    return merged | own


def _text(value: str, folder: Path) -> Text:
    text = Text(value)
    text.folder = folder
    return text


def _section(tree: dict[str, Any], keys: Keys) -> dict[str, Any] | None:
    """The section under these keys, made if it is absent; `None` if a plain value stands in the way."""
    for key in keys:
        key = spelling(tree, key)
        if tree.get(key) is None:
            tree[key] = {}
        if not isinstance(tree[key], dict):
            return None
        tree = tree[key]
    return tree


def _override(document: Document, override: str) -> None:
    name, equals, text = override.partition("=")
    keys = tuple(name.strip().split("."))
    if not equals or not all(keys):
        raise SettingsError(f"--set {name}: write it as KEY.PATH=VALUE, as in --set screening.max_nli=1.5.")
    section = _section(document.tree, keys[:-1])
    if section is None:
        raise SettingsError(f"--set {name}: {'.'.join(keys[:-1])} is a single value, with no settings under it.")
    folded = tuple(key.lower() for key in keys)
    for length in range(1, len(keys)):
        document.places.setdefault(folded[:length], "--set")
    document.places[folded] = "--set"
    node = _compose(text, f"--set {name}")
    section[spelling(section, keys[-1])] = _convert(node, folded, document, Path.cwd(), "--set")
