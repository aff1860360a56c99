"""What a new kind of attractor must have."""

from basinscope.analysis.attractors.kinds.catalogue import KINDS
from basinscope.analysis.categories import Kind


def test_every_value_of_kind_has_one_definition():
    defined = [label for kind in KINDS for label in kind.labels]
    assert sorted([Kind.NONE, *defined]) == list(Kind)
