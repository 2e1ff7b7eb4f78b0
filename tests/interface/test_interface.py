import inspect
import json

import pytest

from tests.interface import surface

RELEASED, PRESENT = json.loads(surface.RECORD.read_text()), surface.surface()


def test_everything_released_still_works():
    assert [
        name for name, old in RELEASED.items() if name not in PRESENT or surface.breaks(old, PRESENT[name])
    ] == []


def test_the_record_and_the_reference_are_complete():
    """To mend this, run `python -m tests.interface.surface`."""
    assert PRESENT == RELEASED
    assert surface.REFERENCE.read_text(encoding="utf-8") == surface.reference()
    assert surface.FILTERS.read_text(encoding="utf-8") == surface.filters_page()


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (["y", "n=1", "m=2", "*", "key=None", "more=0"], False),
        (["y", "n=1", "key=None"], False),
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
    assert len(verbs) > 10
    for name, found in verbs.items():
        assert found[2:6] == ["method=None", "*", "key=None", "inputs=None"], name
