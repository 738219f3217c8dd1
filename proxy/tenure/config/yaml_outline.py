"""Reads the shape of a YAML document quickly, so that its size can be checked.

Two YAML libraries are needed. ruamel.yaml reads the config, because configs are YAML 1.2. It is
pure Python, and would take many seconds to reach a limit in an oversized file. PyYAML's libyaml is
many times faster. But it knows only YAML 1.1, so it decides neither what a config means nor whether
it is well formed.
"""

import sys
from collections.abc import Callable
from typing import Any

import yaml  # type: ignore[import-untyped]
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.tag import Tag

_TEXT, _MERGE = (Tag(suffix=f"tag:yaml.org,2002:{name}") for name in ("str", "merge"))
_COLLECTIONS = {yaml.MappingStartEvent: MappingNode, yaml.SequenceStartEvent: SequenceNode}


def outline(text: str, count: Callable[[Node, int], None]) -> Node | None:
    """Calls `count` with each node as written, and its depth. It may raise to stop the reading.

    Returns the root if it has aliases, which make it larger than it was written.
    """
    anchors: dict[str, Node] = {}
    top = SequenceNode(_TEXT, [], None, None)
    parents: list[Node] = [top]
    has_aliases = False
    try:
        for event in yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)):
            if isinstance(event, yaml.NodeEvent):
                has_aliases = has_aliases or type(event) is yaml.AliasEvent
                node = _node(event, anchors)
                count(node, len(parents) - 1)
                parents[-1].value.append(node)
                if type(event) in _COLLECTIONS:
                    parents.append(node)
            elif isinstance(event, yaml.CollectionEndEvent):
                done = parents.pop()
                if isinstance(done, MappingNode):
                    done.value = list(zip(done.value[::2], done.value[1::2], strict=True))
    except yaml.MarkedYAMLError as error:
        # Its scanner reads ahead, and so may meet its own, far higher limit before we meet ours.
        if "nesting depth" in str(error.problem):
            count(ScalarNode(_TEXT, "", error.problem_mark, None), sys.maxsize)
        return None
    except (yaml.YAMLError, KeyError, UnicodeError):
        return None
    return top.value[0] if has_aliases else None


def _node(event: Any, anchors: dict[str, Node]) -> Node:
    kind = type(event)
    if kind is yaml.AliasEvent:
        return anchors[event.anchor]
    node: Node
    if kind is yaml.ScalarEvent:
        tag = _MERGE if event.value == "<<" and event.implicit[0] else _TEXT
        node = ScalarNode(tag, event.value, event.start_mark, None)
    else:
        node = _COLLECTIONS[kind](_TEXT, [], event.start_mark, None)
    if event.anchor is not None:
        anchors[event.anchor] = node
    return node
