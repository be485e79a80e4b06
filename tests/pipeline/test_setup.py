"""run_all.py's choice of an environment. venv and pip are replaced here by a record of their calls."""

import importlib.util
import shutil
import subprocess
import sys

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

import nimble_lib
from nimble_lib.pipeline.settings import checkout


@pytest.fixture
def script(tmp_path):
    for name in ("run_all.py", "pyproject.toml"):
        shutil.copy(checkout() / name, tmp_path)
    spec = importlib.util.spec_from_file_location("run_all", tmp_path / "run_all.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def calls(script, monkeypatch):
    """A bare Python. An exception or a status in `script.pip` is how pip ends."""
    calls = []
    script.pip = 0

    def run(command, **options):
        script.last_command = command
        calls.append("clear" if "--clear" in command else command[2])
        script.VENV.mkdir(exist_ok=True)
        if calls[-1] == "pip" and script.pip is KeyboardInterrupt:
            raise KeyboardInterrupt
        return subprocess.CompletedProcess(command, script.pip if calls[-1] == "pip" else 0)

    monkeypatch.setattr(script.subprocess, "run", run)
    script.succeeds = lambda *command: script.VENV.exists()
    script.is_ready = lambda python, extras: python == script.VENV_PYTHON and script.STAMP.exists()
    return calls


def test_a_ready_environment_is_used_until_it_lacks_something(script):
    assert script.ready_python(["test"]) == sys.executable
    assert not script.VENV.exists()
    file = script.PROJECT / "pyproject.toml"
    file.write_text(file.read_text().replace('"papermill>=', '"papermill>=9999'))
    assert not script.is_ready(sys.executable, ["test"])  # which includes the "reproduce" extra
    assert script.is_ready(sys.executable, [])


def test_set_up_happens_once_and_again_when_the_declaration_changes(script, calls):
    for _ in range(2):
        assert script.ready_python(["test"]) == str(script.VENV_PYTHON)
    assert calls == ["clear", "pip"]
    file = script.PROJECT / "pyproject.toml"
    file.write_text(file.read_text().replace('"numpy>=', '"numpy<99,>='))
    script.ready_python(["test"])
    assert calls == ["clear", "pip", "pip"]


@pytest.mark.parametrize(
    ("ending", "error", "recovery"),
    [(KeyboardInterrupt, KeyboardInterrupt, ["clear", "pip"]), (1, SystemExit, ["pip"])],
)
def test_an_unfinished_set_up_recovers(script, calls, ending, error, recovery):
    script.pip = ending
    with pytest.raises(error):
        script.ready_python(["test"])
    script.pip = 0
    script.ready_python(["test"])
    assert calls[2:] == recovery


@pytest.mark.parametrize("arguments", [["--quik"], ["tset"], ["test", "--quick"], ["--workers", "0"]])
def test_a_bad_command_is_refused_with_the_standard_library_alone(arguments):
    command = [sys.executable, "-S", checkout() / "run_all.py", *arguments]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 2
    assert process.stderr.startswith("error: ")
    assert process.stderr.count("\n") == 1


def test_pip_is_told_to_take_an_older_wheel_before_newer_sources(script, calls):
    script.ready_python(["test"])
    assert "--prefer-binary" in script.last_command


@pytest.mark.parametrize(("machine", "admitted"), [("x86_64", False), ("arm64", True)])
def test_an_intel_mac_gets_a_numba_that_has_a_wheel(script, machine, admitted):
    """0.62 is the last that has one. This holds for a plain `pip install .` too."""
    mac = {"sys_platform": "darwin", "platform_machine": machine}
    needs = [need for need in map(Requirement, script.requirements([])) if need.name == "numba"]
    limits = [need.specifier for need in needs if not need.marker or need.marker.evaluate(mac)]
    assert all("0.62.1" in limit for limit in limits)
    assert all("0.63" in limit for limit in limits) is admitted


@pytest.mark.parametrize(
    ("system", "machine", "wanted"),
    [
        ("linux", "x86_64", True),
        ("linux", "aarch64", False),
        ("darwin", "arm64", False),
        ("win32", "AMD64", False),
    ],
)
def test_setting_up_asks_for_gala_only_where_it_surely_has_a_wheel(script, system, machine, wanted):
    platform = {"sys_platform": system, "platform_machine": machine}
    needs = [Requirement(need) for need in script.requirements(script.EXTRAS["setup"])]
    names = {need.name for need in needs if not need.marker or need.marker.evaluate(platform)}
    assert ("gala" in names) is wanted


def test_the_conda_environment_does_not_drift_to_the_newest_python(script):
    """.ci/conda builds it for real, and runs a fit in it."""
    text = (checkout() / "environment.yml").read_text(encoding="utf-8")
    python, _, pip = yaml.safe_load(text)["dependencies"]
    name, version = python.split("=")
    assert name == "python"
    assert version in SpecifierSet(script.read_project()["requires-python"])
    assert pip == {"pip": ["--prefer-binary", "-e .[lab,test]"]}


def test_the_citation_gives_the_packages_version():
    citation = yaml.safe_load((checkout() / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == nimble_lib.__version__
