import os

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxfilter as jf
from jaxfilter.support import cache


@pytest.fixture(autouse=True)
def _restore(monkeypatch):
    monkeypatch.delenv("JAXFILTER_CACHE", raising=False)
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: jax.config.values[name] for name in names}
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def test_it_takes_effect_after_a_first_compilation(tmp_path):
    jax.jit(lambda x: x + 1)(np.ones(3))
    folder = jf.enable_cache(tmp_path)
    jax.jit(lambda x: x + 2)(np.ones(3))
    assert folder == tmp_path / "compiled"
    assert list(folder.glob("*-cache"))


def test_the_oldest_code_goes_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFILTER_CACHE", str(tmp_path))
    folder = jf.enable_cache()
    for age, name in enumerate(["new-cache", "old-cache", "notes.txt"]):
        (folder / name).write_bytes(b"x" * 10)
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    monkeypatch.setattr(cache, "_MOST_BYTES", 15)
    assert sorted(path.name for path in jf.enable_cache().iterdir()) == ["new-cache", "notes.txt"]


def test_it_can_be_switched_off_and_names_a_bad_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFILTER_CACHE", "off")
    assert jf.enable_cache() is None
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        jf.enable_cache(tmp_path / "file")
