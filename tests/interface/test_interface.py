import inspect
import json

import pytest

from tests.interface import surface

RELEASED, PRESENT = json.loads(surface.RECORD.read_text()), surface.surface()


def test_everything_released_still_works():
    for entry, old in RELEASED.items():
        name = surface.name_of(entry)
        assert name in PRESENT
        assert not surface.breaks(old, PRESENT[name]), entry


def test_a_signature_that_grew_gets_an_entry_of_its_own():
    present = {"f": ["y", "n=1"], "g": ["y"], "h": []}
    assert surface.additions({"f": ["y"], "g": ["y"]}, present) == {"f#2": ["y", "n=1"], "h": []}


def test_the_record_and_the_reference_are_complete():
    """To mend this, run `python -m tests.interface.surface`."""
    assert surface.additions(RELEASED, PRESENT) == {}
    assert surface.REFERENCE.read_text(encoding="utf-8") == surface.reference()
    assert surface.FILTERS.read_text(encoding="utf-8") == surface.filters_page()


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (["y", "n=1", "m=2", "*", "key=None", "more=0"], False),
        (["y", "n=1", "key=None"], False),
        (["y=None", "n=1", "*", "key=None"], False),
        (["y", "n", "*", "key=None"], True),
        (["y", "*", "n=1", "key=None"], True),
        (["y", "n=2", "*", "key=None"], True),
        (["x", "n=1", "*", "key=None"], True),
        (["y", "n=1"], True),
        (["y", "n=1", "*", "key=None", "more"], True),
    ],
)
def test_a_break_is_told_from_an_addition(new, broken):
    assert surface.breaks(["y", "n=1", "*", "key=None"], new) == broken


def test_every_public_name_and_method_has_a_docstring():
    bare = [name for name, thing in surface.exported().items() if not thing.__doc__]
    for name, cls in surface.exported().items():
        for member in surface.members(cls) if isinstance(cls, type) else ():
            value = getattr(cls, member, None)
            if (inspect.isroutine(value) or isinstance(value, property)) and not inspect.getdoc(value):
                bare.append(f"{name}.{member}")
    assert bare == []


def test_verbs_take_their_common_arguments_alike():
    verbs = {name: found for name, found in PRESENT.items() if found and found[:2] == ["model", "y"]}
    del verbs["recursive_regression"]  # It has only one filter.
    del verbs["prior_predictive"]  # It has none.
    assert len(verbs) > 10
    for name, found in verbs.items():
        assert found[2:6] == ["method=None", "*", "key=None", "inputs=None"], name
