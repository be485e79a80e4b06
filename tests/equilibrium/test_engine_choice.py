import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from nimble_lib.core.errors import InputError
from nimble_lib.mocks.engines import choose_engine


@pytest.mark.parametrize("module", [None, SimpleNamespace()], ids=["absent", "an empty folder"])
def test_without_agama(monkeypatch, capsys, module):
    monkeypatch.setitem(sys.modules, "agama", module)
    assert choose_engine(None) == choose_engine("galpy") == "galpy"
    assert capsys.readouterr().err == ""
    with pytest.raises(InputError, match=r"install notes.*Agama/blob/master/INSTALL.*--engine galpy"):
        choose_engine("agama")


def test_agama_is_the_default_and_imports_in_silence(monkeypatch, tmp_path, capsys):
    (tmp_path / "agama.py").write_text(
        "print('hello')\nSelfConsistentModel = object\n__version__ = '1.0.159'"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "agama", None)  # so that whatever was there is put back
    del sys.modules["agama"]
    assert (choose_engine(None), choose_engine("agama"), choose_engine("galpy")) == (
        "agama",
        "agama",
        "galpy",
    )
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("version", "engine"),
    [
        ("1.0.158 compiled on Jun  7 2026", "galpy"),
        ("1.0.99", "galpy"),
        ("1.0 compiled on May 20 2024", "galpy"),
        ("", "galpy"),
        ("1.0.159 compiled on Jun  7 2026", "agama"),
        ("1.1", "agama"),
    ],
)
def test_an_old_agama_gives_way_with_a_word_and_is_refused_by_name(monkeypatch, capsys, version, engine):
    monkeypatch.setitem(
        sys.modules, "agama", SimpleNamespace(SelfConsistentModel=object, __version__=version)
    )
    assert choose_engine(None) == engine
    assert ("Using galpy" in capsys.readouterr().err) == (engine == "galpy")
    if engine == "galpy":
        with pytest.raises(InputError, match=r"needs 1\.0\.159 or later"):
            choose_engine("agama")


def test_an_unknown_engine_is_refused():
    with pytest.raises(InputError, match="agama or galpy"):
        choose_engine("gala")


def test_galpy_stays_off_the_network_and_keeps_the_users_settings(tmp_path):
    settings = "[normalization]\nro = 8.3\n"
    (tmp_path / ".galpyrc").write_text(settings)
    script = """
import http.client, sys
sys.ps1 = ">>> "  # as in a notebook
http.client.HTTPSConnection = lambda *arguments, **options: sys.exit("galpy looked for an update")
from nimble_lib.core.errors import import_galpy
print(import_galpy("galpy.util.config", "This test").__config__["normalization"]["ro"])
"""
    home = {"HOME": str(tmp_path), "USERPROFILE": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | home, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.strip()) == (0, "8.3"), done.stderr
    assert (tmp_path / ".galpyrc").read_text() == settings
