"""Making a user's function follow the env that it reads into a deep copy."""

from copy import deepcopy
from functools import partial
from types import CellType, FunctionType
from typing import Any

import gymnasium as gym


def rebound(value: Any, memo: dict[int, Any], inside: tuple[Any, ...] = ()) -> Any:
    """Return `value`, or a function like it whose variables refer to the copies in the `memo` of a deep copy.

    `copy.deepcopy` leaves functions alone, so a copied wrapper would otherwise go on reading the original env.
    """
    if isinstance(value, gym.Env) and id(value.unwrapped) in memo:
        return deepcopy(value, memo)
    if isinstance(value, partial):
        function, *arguments = (rebound(each, memo, inside) for each in (value.func, *value.args))
        return partial(
            function, *arguments, **{name: rebound(each, memo, inside) for name, each in value.keywords.items()}
        )
    if isinstance(getattr(value, "__self__", None), gym.Env):
        return getattr(rebound(value.__self__, memo), value.__name__)
    if not isinstance(value, FunctionType):
        return memo.get(id(value), value)
    if value in inside:
        return value

    def follow(each: Any) -> Any:
        return rebound(each, memo, (*inside, value))

    cells = tuple(_rebound_cell(cell, follow) for cell in value.__closure__ or ())
    used = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
    moved = {name: new for name, old in used.items() if (new := follow(old)) is not old}
    defaults = tuple(map(follow, value.__defaults__ or ()))
    keywords = {name: follow(each) for name, each in (value.__kwdefaults__ or {}).items()}
    before = (*(value.__closure__ or ()), *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
    if not moved and all(new is old for new, old in zip((*cells, *defaults, *keywords.values()), before, strict=True)):
        return value
    names = value.__globals__ | moved if moved else value.__globals__
    twin = FunctionType(value.__code__, names, value.__name__, defaults or None, cells or None)
    twin.__kwdefaults__ = keywords or None
    return twin


def _rebound_cell(cell: CellType, follow: Any) -> CellType:
    try:
        old = cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return cell
    return cell if (new := follow(old)) is old else CellType(new)


def _names(code: Any) -> set[str]:
    """Return the global names that some code, or a comprehension or function within it, may use."""
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if hasattr(each, "co_names")))
