"""A damaged file in the compiled cache is made again."""

import sys

import numpy as np
import pytest

from cosim.common.compile import compiled, generated_module

DAMAGES = {
    "emptied": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "flipped": lambda content: bytes(b ^ (k == len(content) // 3) for k, b in enumerate(content)),
}
each_damage = pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("COSIM_CACHE", str(tmp_path))
    return tmp_path


def tripled(number):
    return 3 * number


def is_compiled_for(number):
    """As a new process would find."""
    kernel = compiled(tripled)
    assert kernel(number) == 3 * number
    return bool(kernel.stats.cache_misses)


@each_damage
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_kernel_is_compiled_again_once(cache, pattern, damage):
    assert is_compiled_for(0.5) and not is_compiled_for(0.5)
    (path,) = cache.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert is_compiled_for(0.5) and not is_compiled_for(0.5)


def test_the_code_of_another_signature_is_not_run(cache):
    assert is_compiled_for(0.5) and is_compiled_for(2)
    for_floats, for_integers = sorted(cache.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert is_compiled_for(0.5) and not is_compiled_for(2)


@each_damage
def test_a_generated_module_is_written_again(cache, damage):
    source = "def kernel(x):\n    return 2.5 * x\n"
    del sys.modules[generated_module("damaged", source).__name__]
    (path,) = cache.rglob("*.py")
    path.write_bytes(damage(path.read_bytes()))
    module = generated_module("damaged", source)
    del sys.modules[module.__name__]
    assert module.kernel(2) == 5 and path.read_text() == source


@pytest.mark.parametrize("damage", [*DAMAGES.values(), lambda content: content.replace(b"**2", b"**3")])
def test_andes_code_is_generated_again(cache, damage):
    from cosim.plant.andes.system import _load_code, new_system

    def shunt_powers():
        system = new_system(60)
        system.add("Shunt", {"bus": 1})
        _load_code(system)
        calls = system.Shunt.calls
        return calls.g(*({"v": 2.0, "g": 0.25, "b": 0.5}.get(name, 1.0) for name in calls.g_args))

    shunt_powers()
    (path,) = cache.rglob("Shunt_*.py")
    path.write_bytes(damaged := damage(path.read_bytes()))
    np.testing.assert_allclose(shunt_powers(), [1.0, -2.0])
    assert path.read_bytes() != damaged
