"""Stands in for one object's method, where no hook exists."""

from collections.abc import Callable


def shadow(owner: object, name: str, replacement: object) -> Callable[[], None]:
    """Puts `replacement` in front of the method, and returns the function that undoes it."""
    attributes = vars(owner)
    previous = attributes.get(name)
    attributes[name] = replacement

    def undo() -> None:
        attributes.pop(name, None)
        if previous is not None:
            attributes[name] = previous

    return undo
