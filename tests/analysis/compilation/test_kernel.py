"""Compiled code is found again on disk, but never another function's, and a damaged entry does no harm."""

import contextlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import basinscope as bs
from basinscope.analysis.compilation import cache, keys
from basinscope.analysis.compilation.kernel import Kernel
from basinscope.analysis.integration import field
from basinscope.models.system import _system_of, system_of


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BASINSCOPE_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture
def events():
    """The stages that JAX goes through."""
    seen = []

    def listen(event, *_, **__):
        seen.append(event.rsplit("/", 1)[-1])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def one_state(rate):
    return system_of(bs.Model(lambda t, y, p: rate(y), ["x"], box={"x": (0, 1)}))


def rate_and_slope(system):
    """At x = 2, from a kernel that this process has not used."""
    return np.asarray(field._jacobian_kernel.__wrapped__(system)(np.full((1, 4), 2.0)))[0, ::-1, 0].tolist()


def test_a_kernel_on_disk_is_neither_traced_nor_compiled(events):
    system = one_state(lambda y: y**3)
    assert rate_and_slope(system) == [8, 12] and "backend_compile_duration" in events
    events.clear()
    assert rate_and_slope(system) == [8, 12] and not events


def test_models_that_differ_only_in_a_constant_or_a_derivative_do_not_share_code():
    assert [rate_and_slope(one_state(lambda y, k=k: np.array([k]) * y)) for k in (1.0, 3.0)] == [[2, 1], [6, 3]]

    def described(slope):
        rate = jax.custom_jvp(lambda y: y * y)
        rate.defjvp(lambda y, v: (y[0] * y[0], slope * v[0]))
        model = bs.Model(lambda t, y, p: rate(y), ["x"], box={"x": (0, 1)})
        return keys.of_function(field._jacobian_kernel.__wrapped__(_system_of.__wrapped__(model)).function).digest

    assert described(1.0) == described(1.0) != described(2.0)


def test_a_function_from_elsewhere_is_told_apart_by_its_program():
    assert [Kernel(lambda x, k=k: k * x)(np.ones(1))[0] for k in (2, 3, 2)] == [2, 3, 2]


def test_code_that_calls_back_is_not_kept(folder):
    assert Kernel(lambda x: jax.pure_callback(np.sqrt, x, x))(np.full(1, 4.0))[0] == 2
    assert not list(folder.glob("*"))


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-9] + b"\xff" * 9])
def test_a_damaged_entry_is_replaced_without_a_word(folder, events, damage, recwarn):
    system = one_state(lambda y: y**4)
    rate_and_slope(system)
    for entry in folder.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert rate_and_slope(system) == [16, 32]
    events.clear()
    assert rate_and_slope(system) == [16, 32] and not events and not recwarn.list


def test_the_cache_can_be_turned_off_and_survives_having_no_place(folder, monkeypatch):
    folder.write_text("a file")
    for place in ("off", str(folder / "below")):
        monkeypatch.setenv("BASINSCOPE_CACHE", place)
        assert cache.folder() is None and rate_and_slope(one_state(jnp.negative)) == [-2, -1]


def test_the_least_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 2500)
    for age, key in enumerate("ab"):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.kernel", (age, age))
    cache.read("a")
    cache.write("c", bytes(1000))
    assert [key for key in "abc" if cache.read(key)] == ["a", "c"]


def test_room_is_made_even_if_an_entry_vanishes_meanwhile(folder, monkeypatch):
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.kernel", (age, age))
    scandir = os.scandir
    closed = []

    @contextlib.contextmanager
    def listed_just_before_b_vanishes(place):
        with scandir(place) as listing:
            entries = list(listing)
        (folder / "b.kernel").unlink()
        yield entries
        closed.append(place)

    with monkeypatch.context() as patch:
        patch.setattr(cache, "_MOST_BYTES", 2500)
        patch.setattr(os, "scandir", listed_just_before_b_vanishes)
        cache.write("d", bytes(1000))
    assert closed and [key for key in "abcd" if cache.read(key)] == ["c", "d"]


def test_threads_share_one_compilation(events, monkeypatch):
    monkeypatch.setenv("BASINSCOPE_CACHE", "off")
    kernel = Kernel(lambda x: jnp.tanh(x) + 17)
    with ThreadPoolExecutor(4) as pool:
        assert [float(value) for value in pool.map(kernel, [np.zeros(())] * 4)] == [17] * 4
    assert events.count("backend_compile_duration") == 1


_TWO_DEVICES = """
import jax, numpy as np
from basinscope.analysis.compilation.kernel import Kernel
kernel = Kernel(lambda a: jax.numpy.linalg.solve(a, np.ones(2)))
for device in jax.devices():
    with jax.default_device(device):
        solution = kernel(2 * np.eye(2))
    assert solution.devices() == {device} and solution.tolist() == [0.5, 0.5]
assert len(jax.devices()) == 2 and jax.config.jax_compilation_cache_dir is None
"""


def test_later_processes_run_the_code_on_the_chosen_device_and_leave_jax_as_it_was(folder):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    for _ in range(2):
        subprocess.run([sys.executable, "-c", _TWO_DEVICES], env=environment | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
    assert len(list(folder.iterdir())) == 1  # it serves both


def test_the_command_mends_its_cut_cache(tmp_path):
    (tmp_path / "decay.toml").write_text('[equations]\nx = "-x"\n[box]\nx = [0, 2]\n')
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k} | {"XDG_CACHE_HOME": str(tmp_path / "c")}
    command = [sys.executable, "-m", "basinscope", "equilibria", "decay.toml"]
    first = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True)
    entries = list((tmp_path / "c" / "basinscope" / "jax").iterdir())
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:20])
    second = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True)
    assert second.stdout == first.stdout and not second.stderr
    assert entries and all(entry.stat().st_size > 20 for entry in entries)
