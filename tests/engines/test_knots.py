"""What a search that starts on few knots must not lose."""

import numpy as np
import pytest
from support import close, fit, same_fit

from mixedsmooth.engines.knot_checks import moves_on
from mixedsmooth.smoothers.knots import by_resolution
from mixedsmooth.solver.system import Equations, Solution


def additive(rows, seed=0):
    rng = np.random.default_rng(seed)
    data = {name: rng.random(rows) for name in "tuv"}
    signal = np.sin(6 * data["t"]) + np.exp(-30 * (data["u"] - 0.4) ** 2) + data["v"] ** 2
    return data | {"y": signal + rng.normal(0, 0.3, rows), "n": rng.poisson(np.exp(signal))}


@pytest.mark.parametrize(
    ("response", "options"), [("y", {}), ("y", {"select": "gcv"}), ("n", {"family": "poisson"})]
)
def test_up_to_200_values_end_with_a_knot_at_each(response, options):
    data = additive(150)
    auto = fit(f"{response} ~ s(t) + s(u) + s(v)", data, **options)
    assert [len(basis.knots) for basis in auto._fit.design.bases.values()] == [150] * 3
    terms = [
        f"s({name}, knots='all', lam={float(lam)})"
        for name, lam in zip("tuv", auto.smoothing, strict=True)
    ]
    same_fit(auto, fit(f"{response} ~ {' + '.join(terms)}", data, **options))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("select", ["reml", "gcv"])
def test_waves_too_short_for_the_first_knots_are_found(select, family):
    rng = np.random.default_rng(1)
    t = rng.random(3000)
    eta = 2 * t + 0.4 * np.sin(2 * np.pi * 40 * t)
    y = eta + rng.normal(0, 0.4, 3000) if family == "gaussian" else rng.poisson(np.exp(eta + 1))
    result = fit("y ~ s(t)", {"t": t, "y": y}, select=select, family=family)
    assert np.std(result.predict({"t": t}, scale="link") - eta) < 0.14


def test_one_far_value_leaves_the_rest_their_knots():
    data = additive(400)
    data["t"][0] = 1e3
    auto, every = (fit(f"y ~ s(t{knots}) + s(u)", data) for knots in ("", ", knots='all'"))
    at = np.linspace(0.02, 0.98, 30)
    curves = [result.curve("s(t)", at=at) for result in (auto, every)]
    assert np.max(np.abs(curves[0]["estimate"] - curves[1]["estimate"]) / curves[1]["se"]) < 0.05


@pytest.mark.parametrize("select", ["reml", "gcv", "cv"])
def test_the_better_of_two_minima_is_taken(select):
    """A slow wave and a faint quick one give the criterion a minimum for each."""
    t = np.repeat(np.linspace(0, 1, 150), 4)
    y = np.sin(5 * t) + 0.25 * np.sin(110 * t) + np.random.default_rng(0).normal(0, 0.25, 600)
    result = fit("y ~ s(t)", {"t": t, "y": y}, select=select)
    held = [fit(f"y ~ s(t, edf={edf})", {"t": t, "y": y}) for edf in (6, 15, 60)]
    values = [-other.llf if select == "reml" else getattr(other, select) for other in held]
    assert values[2] < values[0] < values[1]
    assert result.edf > 40
    close(result.predict({"t": t}), held[2].predict({"t": t}), 0.1)


def test_cv_finds_a_faint_wave_in_a_gee_whenever_all_the_knots_do():
    pairs = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        t = rng.integers(0, 365, 900) / 365
        y = rng.poisson(np.exp(1 + t + 0.2 * np.sin(150 * t)))
        data, options = (
            {"t": t, "id": np.arange(900) // 6, "y": y},
            {"family": "poisson", "cluster": "id"},
        )
        pairs.append(
            [fit(f"y ~ {term}", data, **options).edf for term in ("s(t)", "s(t, knots='all')")]
        )
    auto, every = np.transpose(pairs)
    assert np.median(every) > 30
    close(auto, every, 0.02)


@pytest.mark.parametrize("spread", ["uniform", "lognormal"])
def test_the_check_on_binned_scores_foresees_the_move_to_finer_knots(spread):
    """With independent rows and one curve, the check is a refit but for its binning."""
    rng = np.random.default_rng(0)
    t = getattr(rng, spread)(size=5_000)
    y = np.sin(12 * t / (1 + t)) + 0.2 * rng.standard_normal(len(t))
    coarse = fit("y ~ s(t, knots=12)", {"t": t, "y": y}, select="reml")._fit
    design, solution = coarse.design, coarse.solution
    ((curve, basis),) = design.bases.items()
    finer = basis.with_knots(by_resolution(curve.distinct, 60, 2), 0.0)
    (move,) = moves_on(coarse.model, design, solution, {curve: [finer]}).values()

    fine = design.with_bases({curve: finer})
    equations = Equations(coarse.working.system(fine), coarse.parameters)
    refit, points = Solution(equations, coarse.log_weights), finer.check_points(curve.distinct)
    before, after = (
        own.curve_rows(curve, points, 0, False) @ found.coefficients
        for own, found in [(design, solution), (fine, refit)]
    )
    assert np.abs(move - (after - before)).max() < 0.05 * np.abs(after - before).max()
