"""Keeping ids out of the messages of a fit that is saved without its rows."""

import re
from typing import Any

from mixedsmooth.data.groups import Groups
from mixedsmooth.exceptions import enumerate_few
from mixedsmooth.model.model import Model

_OF_FILE = "Reading the data's file gave a warning, which only a fit with its rows keeps."


def _groupings(model: Model) -> list[Groups]:
    every = [model.clusters, *(term.levels for term in model.random)]
    return [*{groups.name: groups for groups in every if groups.labels is not None}.values()]


def anonymous(model: Model, messages: Any) -> Any:
    """Return text, or lists and dicts of it, with no level of a grouping and no row's label."""
    if isinstance(messages, dict):
        return {key: anonymous(model, item) for key, item in messages.items()}
    if isinstance(messages, list | tuple):
        items = [anonymous(model, item) for item in messages]
        return items if isinstance(messages, list) else tuple(items)
    if not isinstance(messages, str):
        return messages
    if any(messages == note.text for note in model.file_notes):  # which may quote any cell
        return _OF_FILE
    for groups in _groupings(model):
        if (lead := f"{groups.name} = ") in messages:
            # A label may have spaces. On Dask the model knows only some of them.
            labels = sorted((name for name in groups.names() if lead + name in messages), key=len)
            known = "".join(f"{re.escape(label)}(?!\\w)|" for label in reversed(labels))
            pattern = rf"(?<!\w){re.escape(lead)}({known}\S*[^\s.,;:])"
            messages = re.sub(pattern, f"a level of {groups.name}".replace("\\", r"\\"), messages)
    return re.sub(r"the row labelled \S*[^\s.,;:]", "one row", messages)


def about_named_levels(model: Model) -> str | None:
    """Warn of a grouping whose levels each have a coefficient, a curve or a variance."""
    lessons = model.table.memory.lessons
    inputs = [*model.mean_inputs, *model.slope_inputs, *model.error_inputs]
    read = {
        c
        for each in inputs
        if not isinstance(each, str) and lessons[each.text].is_rowwise
        for c in each.columns
    }
    read |= {each for each in inputs if isinstance(each, str)}
    named = [groups.name for groups in _groupings(model) if read >= {*groups.columns}]
    if not (named := [name for name in named if all(map(model.is_factor, name.split(":")))]):
        return None
    return (
        f"The file names the levels of {enumerate_few(named)}, because estimates depend on them. "
        "If they identify people, treat it as you would the data."
    )
