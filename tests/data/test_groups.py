"""Groups of rows, against pandas."""

import numpy as np
from support import SMALL, close

from mixedsmooth.data.groups import Groups
from mixedsmooth.data.table import Table

TABLE = Table(SMALL, ["arm", "site", "id"])


def test_groups_of_several_columns_are_those_of_a_groupby():
    groups, expected = Groups.of(TABLE, ["arm", "site"]), SMALL.groupby(["arm", "site"])["y"]
    assert groups.labels.tolist() == expected.sum().index.tolist()
    assert groups.sizes.tolist() == expected.size().tolist()
    close(groups.indicator() @ SMALL["y"].to_numpy(), expected.sum())
    assert Groups.of(TABLE, ["id"]).is_within(groups)
    assert not groups.is_within(Groups.of(TABLE, ["id"]))


def test_batches_hold_each_group_whole_and_once():
    groups = Groups.of(TABLE, ["id"])
    lines = [line for batch in groups.batches() for line in batch]
    assert sorted(np.concatenate(lines)) == list(range(len(SMALL)))
    assert [len(set(groups.codes[line])) for line in lines] == [1] * len(groups)
