"""Reads YAML into plain values, and remembers the line of each.

Every scalar but null stays text, as it would be in a variable, and its key's type decides what it
means. So a token of digits keeps its zeros, and a publisher may be called `no`.
"""

import codecs
import re
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode
from ruamel.yaml.parser import Parser
from ruamel.yaml.reader import ReaderError

from tenure.config.errors import ConfigError, Mistake
from tenure.config.schema import KeyPath, dotted

MAX_BYTES = 2**20
MAX_VALUES = 200_000
MAX_DEPTH = 32

_QUICKLY_PARSED = 2**13
_CORE_TAG = re.compile(r"tag:yaml\.org,2002:(map|seq|str|int|float|bool|null|timestamp|value)")
_MERGE_TAG = "tag:yaml.org,2002:merge"
_NULL_TAG = "tag:yaml.org,2002:null"
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_NO_BREAK_SPACE = re.compile(r"(?m)^[^#'\"\n]*\xa0")
_INDENT = "Check the indentation, and put quotes around a value that holds ': ' or ' #'."
_ADVICE = {
    r"alias": "Put quotes around a value that starts with '*', as in \"*.example.com\".",
    r"'\\t'": "Indent with spaces, not tabs.",
    r"'`'": "Remove the lines of backticks that came with a pasted example.",
    r"another document": "Keep the config in one document: remove the second '---'.",
    r"quoted scalar": "Close the quotes. Inside double quotes, write a backslash twice.",
    r"flow (sequence|mapping|node)": "Close each [ and {, and quote values that hold , [ ] { or }.",
}


@dataclass
class YamlDocument:
    source: str
    value: object = None
    lines: dict[KeyPath, int] = field(default_factory=dict)
    mistakes: list[Mistake] = field(default_factory=list)
    """The mistakes that did not stop the rest of the file from being read."""


def read_file(path: Path) -> YamlDocument:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        problem = f"cannot be read: {error.strerror}"
        raise _refusal(str(path), None, problem, "Check the path and its permissions.") from None
    if len(content) > MAX_BYTES:
        advice = "Share repeated settings with YAML anchors, or check that this is the right file."
        raise _refusal(str(path), None, "is larger than the limit of 1MiB", advice)
    return read_text(_decode(content, str(path)), str(path))


def read_text(text: str, source: str) -> YamlDocument:
    if len(text) > _QUICKLY_PARSED:
        _check_limits(text, source)
    document = YamlDocument(source)
    if (root := _compose(text, source)) is not None:
        document.value = _Reader(document).read(root, ())
    return document


def _decode(content: bytes, source: str) -> str:
    encoding = next((name for marks, name in _MARKS if content.startswith(marks)), "utf-8-sig")
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise _refusal(source, line, "this is not UTF-8 text", "Save the file as UTF-8.") from None


def _check_limits(text: str, source: str) -> None:
    """Refuse a file that is over a limit, before the exact parser spends many seconds on it."""
    # Most configs are short, and need not pay for this import.
    from tenure.config.yaml_outline import outline

    if (root := outline(text, _Reader(YamlDocument(source)).count)) is not None:
        _Reader(YamlDocument(source)).read(root, ())


def _compose(text: str, source: str) -> Node | None:
    parser = YAML(typ="safe", pure=True)
    parser.Parser = _YamlParser
    try:
        with warnings.catch_warnings(action="ignore"):
            root: Node | None = parser.compose(text)
            return root
    except MarkedYAMLError as error:
        raise _syntax_refusal(error, text, source) from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        advice = "Remove it, and save the file as UTF-8."
        raise _refusal(source, line, "there is a control character here", advice) from None
    except RecursionError:
        raise _refusal(source, None, "is nested too deeply", _INDENT) from None
    except (YAMLError, AssertionError, ValueError, OverflowError):
        # The parser asserts the %YAML version, and lets chr() refuse an escape.
        advice = "Check its %YAML line, and the escapes inside double quotes."
        raise _refusal(source, None, "is not valid YAML", advice) from None


def _syntax_refusal(error: MarkedYAMLError, text: str, source: str) -> ConfigError:
    """The parser's own report quotes the file, which may hold a secret."""
    report = f"{error.context or ''} {error.problem or ''}".strip()
    advice = next((hint for sign, hint in _ADVICE.items() if re.search(sign, report)), _INDENT)
    problem = re.sub(r"(alias|handle) .*", r"\1", report)
    # An unclosed quote or bracket is noticed far below the line that opened it.
    opened = re.search("quoted scalar|flow (sequence|mapping)|simple key", report)
    mark = (error.context_mark if opened else None) or error.problem_mark
    line = mark.line + 1 if mark else None
    if pasted := _NO_BREAK_SPACE.search(text):
        line = text.count("\n", 0, pasted.start()) + 1
        problem, advice = "there is a no-break space here", "Type an ordinary space instead."
    return _refusal(source, line, f"not valid YAML: {problem}", advice)


def _refusal(source: str, line: int | None, problem: str, suggestion: str) -> ConfigError:
    return ConfigError([Mistake(source, line, "", problem, suggestion)])


def _line(node: Node) -> int:
    return int(node.start_mark.line) + 1


class _YamlParser(Parser):
    """Looks its scanner up once, which saves about as much time as `_check_limits` takes."""

    scanner = cached_property(lambda self: self.loader.scanner)


class _Reader:
    def __init__(self, document: YamlDocument) -> None:
        self._document = document
        self._values = 0

    def read(self, node: Node, path: KeyPath) -> object:
        self.count(node, len(path))
        self._document.lines.setdefault(path, _line(node))
        if not _CORE_TAG.fullmatch(str(node.tag)):
            advice = "Put quotes around a value that starts with '!'."
            self._note(node, path, "YAML tags are not supported", advice)
        if isinstance(node, MappingNode):
            return self._read_mapping(node, path)
        if isinstance(node, SequenceNode):
            return [self.read(item, (*path, index)) for index, item in enumerate(node.value)]
        return None if node.tag == _NULL_TAG else node.value

    def _read_mapping(self, node: MappingNode, path: KeyPath) -> dict[str, object]:
        mapping = {}
        for name, (key, value) in self._entries(node, path, len(path)).items():
            self._document.lines[(*path, name)] = _line(key)
            mapping[name] = self.read(value, (*path, name))
        return mapping

    def _entries(self, node: Node, path: KeyPath, depth: int) -> dict[str, tuple[Node, Node]]:
        """Return a mapping's entries. Its own keys override those that it merges with `<<`."""
        if not isinstance(node, MappingNode):
            self._note(node, path, "`<<` merges only groups of keys", "Write `<<: *anchor`.")
            return {}
        own: dict[str, tuple[Node, Node]] = {}
        bases = []
        for key, value in node.value:
            self.count(key, depth)
            if key.tag == _MERGE_TAG:
                for base in value.value if isinstance(value, SequenceNode) else [value]:
                    self.count(base, depth)
                    bases.append(self._entries(base, path, depth + 1))
            elif not isinstance(key.value, str):
                self._note(key, path, "a key must be plain text", "Put quotes around { and [.")
            elif key.value in own:
                problem = f"this key is already set on line {_line(own[key.value][0])}"
                self._note(key, (*path, key.value), problem, "Keep one of them, or join them.")
            else:
                own[key.value] = key, value
        return {name: each for group in (*reversed(bases), own) for name, each in group.items()}

    def count(self, node: Node, depth: int) -> None:
        self._values += 1
        if self._values > MAX_VALUES:
            problem = f"with its aliases, the file has over {MAX_VALUES:,} keys and values"
        elif depth > MAX_DEPTH:
            problem = f"this is nested over {MAX_DEPTH} deep"
        else:
            return
        advice = "Check that this is the right file, and look for aliases that hold other aliases."
        raise _refusal(self._document.source, _line(node), problem, advice)

    def _note(self, node: Node, path: KeyPath, problem: str, suggestion: str) -> None:
        mistake = Mistake(self._document.source, _line(node), dotted(path), problem, suggestion)
        self._document.mistakes.append(mistake)
