"""Checks on the values of options."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixedsmooth.exceptions import InputError, enumerate_few


def require_choice(option: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = enumerate_few(choices, len(choices))
        raise InputError(f"{option}={value!r} is not available. Use {listed}.")


def require_flag(option: str, value: object) -> None:
    """Refuse a value that is not True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option} must be True or False, not {value!r}.")


def require_number(option: str, value: Any, allowed: Callable[[Any], bool], wanted: str) -> None:
    """Refuse all but a real number that is `allowed`. The message says that it must be `wanted`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or math.isnan(value) or not allowed(value):
        raise InputError(f"{option} must be {wanted}, not {value!r}.")


def require_share(option: str, value: object, example: float) -> None:
    """Refuse a value that is not strictly between 0 and 1."""
    require_number(option, value, lambda p: 0 < p < 1, f"between 0 and 1, such as {example}")


def column_names(option: str, value: Any) -> tuple[str, ...]:
    """Return one column's name, or a list of different ones, as a tuple."""
    is_list = isinstance(value, list | tuple | pd.Index)
    names = tuple(value) if is_list else (value,)
    if not names or not all(isinstance(name, str) for name in names):
        given = repr(value)[:60] if is_list else f"a {type(value).__name__}"
        raise InputError(f"{option} must be the name of a column, or a list of names, not {given}.")
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{option} names {name!r} twice. Give it once.")
    return names


def require_column_name(option: str, value: object) -> None:
    """Refuse a value that is not text, and so cannot name a column."""
    if not isinstance(value, str):
        raise InputError(f"{option} must be the name of a column, not a {type(value).__name__}.")
