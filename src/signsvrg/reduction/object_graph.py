"""Searches and copies the Python objects that a model or a loader holds.

An extra pass must leave no trace in them, and nobody lists them for us.
"""

import copy
import math
import operator
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from typing import Any

Memo = dict[int, Any]
"""What stands in for an object, by its id. So what was one object stays one."""

# A longer container is taken for a table or a data set, which no pass changes and which is too dear to look into.
MOST_ITEMS = 256
_LISTS, _DICTS = (list, deque), (dict, OrderedDict, defaultdict)


def reachable(roots: Iterable[Any], parts_of: Callable[[Any], Iterable[Any]], depth: float = math.inf) -> list[Any]:
    """The roots and all that `parts_of` leads to, each once and the nearest first. The roots are at depth 1."""
    level, found = list(roots), dict[int, Any]()
    while level and depth > 0:
        fresh = {id(value): value for value in level if id(value) not in found}
        found.update(fresh)
        level, depth = [part for value in fresh.values() for part in parts_of(value)], depth - 1
    return list(found.values())


def copy_nested(value: Any, memo: Memo, copy_leaf: Callable[[Any], Any]) -> Any:
    """Copies Python's own containers, and puts `copy_leaf`'s result in place of everything else."""
    if id(value) in memo:
        return memo[id(value)]
    kind, result = type(value), value
    memo[id(value)] = value  # until the copy exists
    if kind in _LISTS or kind in _DICTS:
        memo[id(value)] = result = copy.copy(value)
        if len(value) <= MOST_ITEMS:
            for key, item in value.items() if kind in _DICTS else enumerate(value):
                result[key] = copy_nested(item, memo, copy_leaf)
    elif kind is tuple or (isinstance(value, tuple) and hasattr(value, "_make")):
        items = [copy_nested(item, memo, copy_leaf) for item in value] if len(value) <= MOST_ITEMS else []
        if any(map(operator.is_not, items, value)):
            result = tuple(items) if kind is tuple else value._make(items)
    else:
        result = copy_leaf(value)
    memo[id(value)] = result
    return result
