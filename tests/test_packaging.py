import sys
import tomllib

import _venv
import pytest

ROOT = _venv.ROOT
SETUPTOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]


def shipped_files():
    """Each file that belongs in the wheel, with the package of its folder."""
    for package, folder in SETUPTOOLS["package-dir"].items():
        for path in (ROOT / folder).rglob("*"):
            parts = path.relative_to(ROOT / folder).parts
            if path.is_file() and not any(part.startswith((".", "__pycache__")) for part in parts):
                yield path, ".".join([package, *parts[:-1]])


def test_every_package_is_listed():
    found = {package for path, package in shipped_files() if path.suffix == ".py"}
    assert found | set(SETUPTOOLS["package-dir"]) == set(SETUPTOOLS["packages"])


def test_every_data_file_is_listed():
    listed = set()
    for package, patterns in SETUPTOOLS["package-data"].items():
        folder = ROOT / SETUPTOOLS["package-dir"].get(package, package.replace(".", "/"))
        listed.update(path for pattern in patterns for path in folder.glob(pattern))
    assert {path for path, _ in shipped_files() if path.suffix != ".py"} <= listed


def test_environment_is_installed_again_only_when_it_must_be(tmp_path, monkeypatch):
    installs = []
    monkeypatch.delenv("COSIM_VENV", raising=False)
    monkeypatch.setattr(_venv, "ROOT", tmp_path)
    monkeypatch.setattr(_venv, "create", lambda folder: folder.mkdir(exist_ok=True))
    monkeypatch.setattr(_venv, "_works", lambda python: True)
    monkeypatch.setattr(_venv, "install", lambda python, *words: not installs.append(words[-1]))
    (tmp_path / "pyproject.toml").write_text("one")
    for extra in ("", "", "docs", "docs", "test", "test", "docs", ""):
        _venv.prepare(extra)
    assert installs == [".", ".[docs]", ".[test]"]
    (tmp_path / "pyproject.toml").write_text("two")
    _venv.prepare()
    assert installs == [".", ".[docs]", ".[test]", "."]


def test_broken_environment_is_named_and_left_alone(tmp_path, monkeypatch):
    (tmp_path / "mine.txt").touch()
    monkeypatch.setenv("COSIM_VENV", str(tmp_path))
    with pytest.raises(SystemExit, match="not a working Python"):
        _venv.prepare()
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_old_python_is_told_what_it_needs(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="3.11 or later"):
        patch.setattr(sys, "version_info", (3, 10, 0))
        _venv.prepare()
