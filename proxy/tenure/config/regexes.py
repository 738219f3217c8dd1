"""Recognises a regular expression where a name or a glob belongs, and spells it as globs."""

import json
import re
from itertools import product

_SIGNS = re.compile(r"[|\\^]|\.\+|\$\Z|\(\?|[\])][*+?{]|\[\w-\w|\A~")
_FLAGS = re.compile(r"\A(?:~\*?\s*)?(?:\(\?i\))?")
_ANY_QUERY = re.compile(r"\(\\\?\.\*\)\??|\(\\\?\|\$\)|\(\$\|\\\?\)")
_NAME_START = re.compile(r"\A\((?:\^\|; ?(?:\\s)?\*?|\\\?\|&|&\|\\\?)\)|\A\[[?&]{2}\]")
_GROUP = re.compile(r"(?<!\\)\((?:\?:)?((?:\\.|[^()\\])*)\)(\??)")
_ATOM = re.compile(r"(\\.|\[[^\]]+\]|.)([*+?]|\{[\d,]+\})?", re.DOTALL)
_MOST_GLOBS = 24
_LONGEST = 256


def is_regex(text: str) -> bool:
    """`*.min.*` and `.AspNetCore.*` are globs, although they have `.*` in them."""
    is_glob = re.search(r"(?<!\.)\*|\A\.\w", text)
    return bool(_SIGNS.search(text) or (".*" in text and not is_glob))


def as_globs(regex: str, *, is_path: bool) -> list[str]:
    """Return globs that match about the same, or none if that would take too many."""
    if len(regex) > _LONGEST:
        return []
    text = _NAME_START.sub("", _ANY_QUERY.sub("", _FLAGS.sub("", regex)))
    pending = [text]
    globs: list[str] = []
    while pending and len(pending) + len(globs) <= _MOST_GLOBS:
        text = pending.pop(0)
        if group := _GROUP.search(text):
            choices = group[1].split("|") + [""] * bool(group[2])
            if text[group.end() : group.end() + 1] in ("*", "+"):
                choices = ["."]
            pending[:0] = [text[: group.start()] + each + text[group.end() :] for each in choices]
        elif "|" in text:
            pending[:0] = text.split("|")
        else:
            globs += _branch_globs(text, is_path)
    return [] if pending or len(globs) > _MOST_GLOBS else [*dict.fromkeys(filter(None, globs))]


def respelling(regex: str, *, is_path: bool) -> str:
    """Return what to write instead, as the second half of a message."""
    globs = as_globs(regex, is_path=is_path)
    if not globs:
        return "list each one, with * for any text"
    if is_path and len(globs) > 1:
        return f"write a rule for each of {', '.join(map(json.dumps, globs))}"
    return f"write {', '.join(map(json.dumps, globs))}"


def _branch_globs(branch: str, is_path: bool) -> list[str]:
    choices = []
    for atom, repeat in _ATOM.findall(branch.lstrip("^").rstrip("$")):
        if repeat not in ("", "?") or re.fullmatch(r"\[.+\]|\\[A-Za-z]", atom):
            is_literal = len(atom) == 1 and atom != "."
            choices.append([atom + "*" if is_literal else "*"])
        else:
            choices.append([atom[-1], ""] if repeat else [atom[-1]])
    if sum(len(each) > 1 for each in choices) > 4:
        choices = [each if len(each) == 1 else ["*"] for each in choices]
    finish = _path_glob if is_path else _name_glob
    return [re.sub(r"\*+", "*", finish("".join(each), branch)) for each in product(*choices)]


def _path_glob(glob: str, branch: str) -> str:
    glob = glob if glob.startswith("/") else "*" + glob
    if glob.find("*") == len(glob) - 1:
        return glob[:-1] or "/"  # A path with no star is a prefix.
    return glob + "*" if "*" in glob and not branch.endswith("$") else glob


def _name_glob(glob: str, branch: str) -> str:
    if glob.endswith(("=", "=*")):
        return glob.rpartition("=")[0]
    is_prefix = glob.endswith(("_", "-")) or branch.startswith("^")
    return glob + "*" if is_prefix and not branch.endswith("$") else glob
