"""A model with one thing changed never gets the first model's result from memory, cache or store."""

import dataclasses
import gc
import json
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from solvable import community
from storing import content, interrupted, recomputed

import basinscope as bs
from basinscope.analysis.compilation import keys, reuse
from basinscope.analysis.integration import field
from basinscope.models.system import system_of

pytestmark = pytest.mark.long


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A community y' = y (r - A y), whose r is the sum of a scalar, a table, a callback and a function with a rule."""

    matrix: np.ndarray
    scalar: float
    table: np.ndarray  # read at the parameter `place`
    called_back: float
    rule_slope: float  # a term that is 0, and is said to have this derivative
    rule_bend: float  # the same for the second derivative
    start_rule: float
    start: float
    box_side: float

    @staticmethod
    def drawn(rng, states):
        return Recipe(
            matrix=np.eye(states) + rng.uniform(0, 0.2 / states, (states, states)),
            scalar=rng.uniform(0.5, 1),
            table=rng.uniform(0, 0.1, rng.choice([2, 100, 3000])),
            called_back=rng.uniform(0, 0.1),
            rule_slope=0.0,
            rule_bend=0.0,
            start_rule=rng.uniform(0.5, 1),
            start=rng.uniform(0.5, 1),
            box_side=rng.uniform(2, 3),
        )

    def changed(self, rng, name):
        """With one number raised, by anything from 1e-9 to 1."""
        value = np.array(getattr(self, name))
        value.flat[rng.integers(value.size)] += 10 ** rng.uniform(-9, 0)
        return dataclasses.replace(self, **{name: value if value.ndim else float(value)})

    def model(self, calls_back):
        matrix, scalar, table, called_back = self.matrix, self.scalar, self.table, self.called_back
        flat = flat_with_rules(self.rule_slope, self.rule_bend)
        start_rule = self.start_rule

        def rates(t, y, p):
            growth = scalar + jnp.asarray(table)[p["place"].astype(int)] + flat(y)
            if calls_back:
                place = jax.lax.stop_gradient(p["place"])
                growth += jax.pure_callback(lambda x: called_back + 0 * x, place, place, vmap_method="expand_dims")
            return y * (growth - matrix @ y)

        states = [f"n{i}" for i in range(len(matrix))]
        start = dict.fromkeys(states, self.start) | {"n0": lambda p: start_rule * (1 + p["place"])}
        box = dict.fromkeys(states, (0, self.box_side))
        return bs.Model(rates, states, {"place": 0.0}, box, populations=states, start=start)

    def rates_and_jacobian(self, calls_back, y):
        """For each entry of the table, in closed form."""
        growth = self.scalar + self.table[:, None] + calls_back * self.called_back - self.matrix @ y
        diagonal = (growth + self.rule_slope * y)[:, :, None] * np.eye(len(y))
        return y * growth, diagonal - y[:, None] * self.matrix


def flat_with_rules(slope, bend):
    @jax.custom_jvp
    def derivative(y):
        return slope + 0 * y

    @jax.custom_jvp
    def flat(y):
        return 0 * y

    derivative.defjvp(lambda y, dy: (derivative(*y), bend * dy[0]))
    flat.defjvp(lambda y, dy: (flat(*y), derivative(*y) * dy[0]))
    return flat


PARTS = [part.name for part in dataclasses.fields(Recipe)]
SIZES = {0: 2, 1: 12, 2: 30}  # seeds, and their numbers of states. From 12 on, the matrix has over 1,024 bytes


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BASINSCOPE_CACHE", str(tmp_path / "kernels"))


def forget_compiled_code(monkeypatch):
    """Leave only the disk, as a new process finds it."""
    monkeypatch.setattr(reuse, "_in_use", weakref.WeakValueDictionary())
    for kernels in (field._rates_kernel, field._jacobian_kernel, field._directional_kernel):
        kernels.cache_clear()


def check_own_rates(recipe, model, calls_back):
    y = np.linspace(0.3, 0.9, len(recipe.matrix))
    places = np.arange(len(recipe.table), dtype=float)[:, None]
    states = np.tile(y, (len(places), 1))
    rates, jacobian = recipe.rates_and_jacobian(calls_back, y)
    np.testing.assert_allclose(field.rates_at(system_of(model), places, states), rates, rtol=0, atol=1e-13)
    found = field.linearise(system_of(model), places[:2], states[:2])[1]
    np.testing.assert_allclose(found, jacobian[:2], rtol=0, atol=1e-13)


@pytest.mark.parametrize("seed", SIZES)
@pytest.mark.parametrize("part", PARTS)
def test_a_changed_model_runs_its_own_code(seed, part, monkeypatch):
    rng, calls_back = np.random.default_rng([seed, PARTS.index(part)]), part == "called_back"
    old = Recipe.drawn(rng, SIZES[seed])
    new = old.changed(rng, part)
    assert old.model(calls_back) == old.model(calls_back) != new.model(calls_back)
    for _ in ("from memory", "from the disk"):
        for recipe in (old, new):
            check_own_rates(recipe, recipe.model(calls_back), calls_back)
        forget_compiled_code(monkeypatch)


@pytest.mark.parametrize(("seed", "calls_back"), [(0, True), (1, False)])
def test_a_changed_model_is_refused_the_store_and_the_dataset(seed, calls_back, tmp_path):
    rng = np.random.default_rng(seed)
    old = Recipe.drawn(rng, SIZES[seed])
    arguments = {"params": {"place": [0.0, 1.0]}, "initial": {}, "store": tmp_path / "a.zarr"}
    ds = bs.sweep(old.model(calls_back), **arguments)
    growth = old.scalar + old.table[:2] + calls_back * old.called_back
    expected = np.outer(growth, np.linalg.solve(old.matrix, np.ones(SIZES[seed])))
    np.testing.assert_allclose(ds["attractor_state"].isel(attractor=0), expected, rtol=1e-7)
    files = content(arguments["store"])
    for part in PARTS:
        if part == "called_back" and not calls_back:
            continue
        model = old.changed(rng, part).model(calls_back)
        with pytest.raises(bs.InputError, match="holds a different sweep"):
            bs.sweep(model, **arguments)
        if part not in ("start_rule", "start", "box_side"):
            with pytest.raises(bs.InputError, match="whose equations differ"):
                bs.peaks(model, ds, "n0")
    for same in (old.model(calls_back), pickle.loads(pickle.dumps(old.model(calls_back)))):
        assert recomputed(same, arguments)[1] == 0
    assert content(arguments["store"]) == files


def test_communities_that_differ_in_a_large_matrix_end_each_at_its_own_place():
    for strength in (1.0, 2.0):
        np.testing.assert_allclose(bs.sweep(community(strength), samples=4)["attractor_state"], 1 / strength)


def test_the_name_of_a_program_is_not_the_one_under_which_poisoned_code_lies():
    """Release 0.1.0 named a program by its text alone."""
    traces = [jax.make_jaxpr(lambda y, k=k: (k * np.eye(12)) @ y)(np.ones(12)) for k in (1, 2)]
    assert len({"text", *(keys.of_program("text", trace) for trace in traces)}) == 3


def test_if_every_name_were_the_same_behaviour_would_still_tell_models_apart(monkeypatch, tmp_path):
    def decay(rate):
        model = bs.Model(lambda t, y, p: 1 - rate * y, ["x"], box={"x": (0, 2)})
        model._fingerprint = model._digest = "the same"
        model._makeup = dataclasses.replace(model._makeup, digest="the same")
        return model

    monkeypatch.setattr(keys, "_described_system", lambda system: "the same")
    monkeypatch.setattr(keys, "of_program", lambda text, trace: str(trace.in_avals))
    assert decay(1.0) == decay(1.0) != decay(2.0)
    for _ in ("from memory", "from the disk"):
        for rate in (1.0, 2.0):
            rates, jacobian = field.linearise(system_of(decay(rate)), np.zeros((1, 0)), np.full((1, 1), 3.0))
            assert (rates.item(), jacobian.item()) == (1 - 3 * rate, -rate)
        forget_compiled_code(monkeypatch)
    bs.sweep(decay(1.0), samples=2, store=tmp_path / "a.zarr")
    with pytest.raises(bs.InputError, match="the equations differ"):
        bs.sweep(decay(2.0), samples=2, store=tmp_path / "a.zarr")


def test_a_callback_whose_variable_has_changed_is_refused_the_store(tmp_path):
    level = [1.0]

    def rates(t, y, p):
        form = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(lambda: np.float64(level[0]), form) - y

    model = bs.Model(rates, ["x"], box={"x": (0, 3)})
    assert bs.sweep(model, samples=2, store=tmp_path)["attractor_state"].item() == pytest.approx(1)
    level[0] = 2.0
    with pytest.raises(bs.InputError, match="the equations differ"):
        bs.sweep(model, samples=2, store=tmp_path)


def test_under_another_release_of_jax_a_store_is_known_by_its_behaviour_and_its_starts(tmp_path, monkeypatch, caplog):
    def pulled(level):
        """It ends at `level`, which counts only where x > 2.9: none of the three places lies there."""
        table = np.array([3.0, level])
        model = bs.Model(lambda t, y, p: jnp.asarray(table)[(y > 2.9).astype(int)] - y, ["x"], box={"x": (0, 3)})
        model._fingerprint = "without its constants"
        model._digest += jax.__version__
        return model

    bs.sweep(pulled(4.0), samples=4, store=tmp_path)
    monkeypatch.setattr(jax, "__version__", "9.9.9")
    assert recomputed(pulled(4.0), {"samples": 4}, store=tmp_path)[1] == 0 and "4 of its starts" in caplog.text
    with pytest.raises(bs.InputError, match="its starts end elsewhere"):
        bs.sweep(pulled(5.0), samples=4, store=tmp_path)


def exchange(a, b):
    """a + b is conserved. From a total of 2, a ends at 0.5 or at 1.5, on its own side of 1."""

    def rates(t, y, p):
        flow = -p["k"] * y[0] * y[1] * (y[0] - 0.5) * (y[0] - 1) * (y[0] - 1.5)
        return [flow, -flow]

    box = {"a": (0, 2), "b": (0, 2)}
    return bs.Model(rates, ["a", "b"], {"k": 1.0}, box, populations=["a", "b"], start={"a": a, "b": b}, totals=True)


def as_release_0_1_0_wrote_it(store):
    root = json.loads((store / "zarr.json").read_text())
    attrs = root["attributes"]
    del attrs["default_initial"], attrs["model"]["digest"], attrs["model"]["digest_under"], attrs["model"]["behaviour"]
    (store / "zarr.json").write_text(json.dumps(root))


def test_another_start_within_the_same_total_is_refused_a_finished_or_partial_store(tmp_path):
    arguments = {"params": {"k": np.linspace(1, 2, 512)}, "initial": {}}
    ds = bs.sweep(exchange(0.75, 1.25), **arguments, store=tmp_path / "finished")
    reached = ds["attractor_state"].sel(state="a").isel(attractor=ds["basin"])
    np.testing.assert_allclose(reached, 0.5)
    for name in ("partial", "older"):
        interrupted(exchange(0.75, 1.25), arguments, store=tmp_path / name)
    as_release_0_1_0_wrote_it(tmp_path / "older")
    reasons = dict.fromkeys(("finished", "partial"), "default start of 'a' differs") | {"older": "end elsewhere"}
    for name, reason in reasons.items():
        with pytest.raises(bs.InputError, match=reason):
            bs.sweep(exchange(1.25, 0.75), **arguments, store=tmp_path / name)
        assert (bs.sweep(exchange(0.75, 1.25), **arguments, store=tmp_path / name)["basin"] == ds["basin"]).all()


@pytest.mark.parametrize(("place", "jump"), [("off", 2.0), ("on", 3.0)])  # each has a field of its own
def test_other_defaults_compile_nothing_and_hold_no_more_code(place, jump, monkeypatch):
    def logistic(capacity):
        def rates(t, y, p):
            return y * (1 - y / p["capacity"]) * jnp.where(y > 9, jump, 1.0)

        return bs.Model(rates, ["n"], {"capacity": capacity}, {"n": (0, 10)}, populations=["n"], start={"n": capacity})

    def listen(event, *_, **__):
        events.append(event.rsplit("/", 1)[-1])

    def code_held():
        gc.collect()
        return {id(code) for code in reuse._in_use.values()}

    if place == "off":
        monkeypatch.setenv("BASINSCOPE_CACHE", "off")
    monkeypatch.setattr("basinscope.analysis.attractors.search.cores", lambda: 1)  # nothing is compiled ahead
    bs.sweep(logistic(1.0), samples=4)
    events, held = [], code_held()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for capacity in (2.0, 3.0, 4.0):
            assert bs.sweep(logistic(capacity), samples=4)["attractor_state"].item() == pytest.approx(capacity)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert "backend_compile_duration" not in events and code_held() <= held


def at_rest_where(solve):
    """x' = w - x, where w is what a library finds inside the field: 1 / strength."""

    def made(strength):
        matrix = strength * np.eye(12)
        return bs.Model(lambda t, y, p: solve(matrix, p["b"] + 0 * y[0])[0] - y, ["x"], {"b": 1.0}, {"x": (0, 2)})

    return made


def by_newton(matrix, b):
    return optimistix.root_find(lambda w, _: matrix @ w - b, optimistix.Newton(1e-12, 1e-12), jnp.ones(12)).value


def by_gradients(matrix, b):
    return jax.scipy.sparse.linalg.cg(lambda w: matrix @ w, b * jnp.ones(12))[0]


@pytest.mark.parametrize("solve", [by_newton, by_gradients])
def test_fields_that_hide_a_matrix_in_a_solver_are_told_apart_and_can_be_copied(solve):
    made = at_rest_where(solve)
    assert made(1.0) == pickle.loads(pickle.dumps(made(1.0))) != made(2.0)
    for strength in (1.0, 2.0):
        system = system_of(made(strength))
        assert field.rates_at(system, np.ones((1, 1)), np.zeros((1, 1))).item() == pytest.approx(1 / strength)
        assert np.isfinite(system.observer.own.slopes).all()
