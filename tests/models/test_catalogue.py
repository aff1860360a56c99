"""The catalogue's equations, against printed values and closed forms. No search for equilibria is involved."""

import pickle

import numpy as np
import pytest
from reading import rates

import basinscope as bs
from basinscope.models import catalogue

EARLIER = "group_defense staged_prey leslie_gower_chain kleptoparasite_competition allee_refuge_dimensional".split()
MAIN = "kleptoparasitism anti_predator stage_structure allee_refuge holling_tanner".split()


def eigenvalues(model, point, **params):
    steps = 1e-6 * np.eye(len(point))
    columns = [(rates(model, point + h, **params) - rates(model, point - h, **params)) / 2e-6 for h in steps]
    return np.sort_complex(np.linalg.eigvals(columns))


def test_all_ten_are_listed_described_and_pickle():
    assert catalogue.names() == sorted(MAIN + EARLIER)
    for name in catalogue.names():
        model = bs.load_model(name)
        assert (model.name, model.populations) == (name, model.states)
        assert "(20" in model.citation
        assert ("defaults are ours" in model.notes) == (name in EARLIER)
        assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    ("name", "params", "point", "leading"),
    [
        ("kleptoparasitism", {}, (1, 9, 0), -0.122581),
        ("kleptoparasitism", {}, (4.7157003, 0.11446452, 30.96416918), -0.19132),
        ("anti_predator", {"A": 1.00162434}, (0.81244061, 2.99950452, 10.49826582), 0.575664j),
        ("stage_structure", {}, (0.11945229, 0.16674243, 0.33938515), -0.051951 + 0.351175j),
        ("allee_refuge", {"d2": 0.05, "m": 0.53, "theta": 0.01, "A": 0.01}, (1, 0, 0), -0.000759),
        ("allee_refuge", {}, (0.82267235, 0.190625, 0.13697823), None),
        ("holling_tanner", {"beta": 2.1014232}, (1.52433631, 0.20589113, 1.23328919), None),
    ],
)
def test_the_papers_equilibria_are_equilibria(name, params, point, leading):
    model = bs.load_model(name)
    assert rates(model, point, **params) == pytest.approx(0, abs=2e-6)
    if leading is not None:
        assert eigenvalues(model, point, **params)[-1] == pytest.approx(leading, abs=2e-6)


def group_defense(r, K, beta, beta1, beta2, m1, m2, n1, n2, alpha1, alpha2, mu1, mu2):
    """Without the predator; and with it, choosing the death rates that hold a chosen point still."""
    x1 = K * (1 - beta / r)
    yield (x1, beta * x1 / mu1, 0), {}
    x1, x2 = 1.3, 0.7
    young, adult = beta1 / (1 + m1 * x1**2 + n1 * x2), beta2 / (1 + m2 * x1 + n2 * x2)
    y = (r * (1 - x1 / K) - beta) / young
    yield (x1, x2, y), {"mu1": beta * x1 / x2 - adult * y, "mu2": alpha1 * young * x1 + alpha2 * adult * x2}


def staged_prey(r, K, beta, alpha, epsilon, m, gamma, mu1, mu2):
    top = K * (1 - beta / r)
    yield (top, beta * top / mu1, 0), {}
    x2 = mu2 / (gamma * epsilon - m * mu2)
    y = (beta * top - mu1 * x2) / (beta * K * alpha / r + mu2 / gamma)
    yield (top - K * alpha * y / r, x2, y), {}


def leslie_gower_chain(rho, k, a1, c, d, a2, b2, alpha, beta):
    yield (k, 0, 0), {}
    yield (d / (c * a1), rho / a1 * (1 - d / (c * a1 * k)), 0), {}
    y = beta / alpha - b2
    x = k * (1 - a1 * y / rho)
    yield (x, y, (c * a1 * x - d) * (y + b2) / a2), {}


def kleptoparasite_competition(r, K, beta1, beta2, mu1, mu2, mu3, alpha, k1, k2, theta1, theta2):
    yield (K, 0, 0), {}
    yield (theta1 / mu1, r / beta1 * (1 - theta1 / (mu1 * K)), 0), {}
    yield (theta2 / mu2, 0, r / beta2 * (1 - theta2 / (mu2 * K))), {}
    z = 0.3
    x = (k1 * z + theta1) * (1 + alpha * z) / mu1
    y = (r * (1 - x / K) - beta2 * z) / beta1
    yield (x, y, z), {"theta2": mu2 * x - k2 * y + mu3 * x * y}


def allee_refuge_dimensional(alpha, K0, theta, m, A1, B1, C1, A2, B2, C2, D1, D2, A, rho):
    yield (K0, 0, 0), {}
    loss = D1 - (1 - rho) * A
    X = B1 * loss / ((1 - m) * (A1 - loss))
    yield (X, alpha * X**2 * (1 - X / K0) / ((X + theta) * C1 * loss), 0), {}


@pytest.mark.parametrize("name", EARLIER)
def test_the_earlier_models_have_their_closed_form_equilibria(name):
    model, rng = bs.load_model(name), np.random.default_rng(0)
    for spread in (0, 0.05):  # also away from the defaults, where equal values could hide swapped names
        params = {key: value * rng.uniform(1 - spread, 1 + spread) for key, value in model.params.items()}
        for point, changes in globals()[name](**params):
            assert all(low <= value <= 1.1 * high for value, (low, high) in zip(point, model.box.values()))
            assert rates(model, point, **params | changes) == pytest.approx(0, abs=1e-12)


def test_the_dimensional_allee_model_scales_to_the_plain_one():
    dimensional, plain = bs.load_model("allee_refuge_dimensional"), bs.load_model("allee_refuge")
    alpha, K0, theta, m, A1, B1, C1, A2, B2, C2, D1, D2, A, rho = dimensional.params.values()
    scaled = {"a1": A1 * K0 / (B1 * alpha), "b1": K0 / B1, "a2": A2 * C2 * K0 / (B2 * C1 * alpha), "b2": K0 / (B2 * C1)}
    scaled |= {"d1": D1 / alpha, "d2": D2 / alpha, "theta": theta / K0, "A": A / alpha, "m": m, "rho": rho}
    assert scaled == pytest.approx(dict(plain.params))
    units = np.array([K0, K0 / C1, C2 * K0 / C1])
    for point in np.random.default_rng(0).random((5, 3)):
        assert rates(dimensional, point * units) == pytest.approx(alpha * units * rates(plain, point))
