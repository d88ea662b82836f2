"""Advice that could mislead: caveats on a verdict, the meaning of a hit rate, and the pictures."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import torchdisc as td
from tests.cli.test_faults import HALVES, WHOLE, XY
from tests.study.support import write
from tests.support import close, model, scipy_law
from torchdisc._disguises import discreteness
from torchdisc.cli.handlers import prediction

RIVALS = [model(0.5, 2, noise=0.01), model(2.5, 2, noise=0.01)]
LINE = np.arange(40.0)[:, None]


def table(folder, x, y, name="data.csv"):
    return write(folder, pd.DataFrame({"x": np.ravel(x), "y": y}).to_csv(index=False), name)


def lines(noises, mean="x"):
    """A study of two equations that differ in their noise alone."""
    models = "".join(f'[[models]]\nmean = "{mean}"\nnoise = {noise}\n' for noise in noises)
    return models + '[candidates]\nbounds = [[0.5, 8.5]]\npoints_per_axis = 9\ncolumns = ["x"]\n'


@pytest.fixture
def figures(monkeypatch):
    drawn = []
    monkeypatch.setattr(prediction, "save", lambda figure, _: drawn.append(figure))
    return drawn


def test_size_says_how_often_compare_will_decide(call):
    found = call("size", HALVES, "--hit-rate=0.7", "--json")[0]
    x, random, decided = np.array(found["sites"]), np.random.default_rng(0), []
    laws = [stats.multivariate_normal(*scipy_law(rival.hyperparameters, x)) for rival in RIVALS]
    for truth in laws:
        y = truth.rvs(20_000, random)
        decided.append(special.softmax([law.logpdf(y) for law in laws], 0).max(0) >= 0.95)
    close(found["decided"], np.mean(decided), 0, 0.012)
    assert f"decide in about {found['decided']:.0%}" in call("size", HALVES, "--hit-rate=0.7")[0]
    strict = call("size", HALVES, "--hit-rate=0.1", "--threshold=0.9", "--json")[0]
    assert strict["hit_rate"] < strict["decided"] < strict["hit_rate"] / 0.85


@pytest.mark.slow
def test_size_warns_of_data_in_hand_that_no_model_fits(call, tmp_path):
    far = table(tmp_path, range(7), 50.5 + np.arange(7))
    found, said = call("size", HALVES, "--hit-rate=0.6", "--given", far, *XY, "--json")
    remedy = call("compare", HALVES, far, *XY)[0].partition(" model log_")[0]
    assert remedy.startswith("All of the models fail") and remedy in said
    assert found["caveats"] == ["Every model fails the goodness-of-fit check."]
    found, said = call("size", HALVES, "--hit-rate=0.6", "--given", WHOLE, *XY, "--json")
    assert not found["caveats"] and "warning" not in said


def test_intervals_are_not_called_sound_where_no_model_fits(call, tmp_path, figures):
    # Normal residuals in rising order have the right sizes, and an impossible pattern.
    data = table(tmp_path, LINE, LINE[:, 0] + stats.norm.ppf((LINE[:, 0] + 0.5) / 40))
    printed = call("predict", lines([1, 1.1]), data, *XY, "--plot=map.png")[0]
    for text in (printed, figures[0].get_suptitle().replace("\n", " ")):
        assert "No model fits" in text and "do not rely" in text and "be trusted" not in text
    found = call("predict", lines([1, 1.1]), data, *XY, "--json")[0]["leave_one_out"]
    assert found == {"size": 40, "within_95": 38, "within_50": 20, "verdict": "poor fit"}


@pytest.mark.parametrize("arguments", [["compare"], ["next", "--threshold=0.95"], ["predict"]])
def test_a_winner_that_fails_the_fit_check_keeps_that_caveat(arguments, call, tmp_path):
    # The residuals are too small for the winner, and just plausible under its shifted rival.
    study = lines([1, 1]).replace('"x"\nnoise', '"x + 0.9"\nnoise', 1)
    data = table(tmp_path, LINE, LINE[:, 0] + np.random.default_rng(1).normal(0, 0.4, 40))
    caveat = "The most probable model, 1, fails the goodness-of-fit check."
    printed = call(arguments[0], study, data, *XY, *arguments[1:])[0]
    assert f"favour 1: its posterior reaches 0.95. {caveat}" in printed
    assert "no more sites are needed" not in printed and "be trusted" not in printed
    found = call(arguments[0], study, data, *XY, *arguments[1:], "--json")[0]
    assert (found["winner"], found["caveats"]) == ("1", [caveat])


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (lambda z: 1.0 * (z > 0), "all 0 or 1"),
        (lambda z: stats.poisson(2).ppf(stats.norm.cdf(z)), "small counts"),
        (lambda z: np.maximum(z, -0.5), "tie at the lowest, as at a detection limit"),
        (lambda z: 1e9 + np.minimum(z, 0.5), "tie at the highest"),
    ],
)
def test_discrete_values_are_named_in_the_library_and_the_commands(values, cause, call, tmp_path):
    y = values(np.random.default_rng(0).normal(size=40))
    with pytest.warns(UserWarning, match=cause) as caught:
        found = td.compare(RIVALS, LINE, y)
    assert caught[0].filename == __file__ and cause in " ".join(found.caveats)
    with pytest.warns(UserWarning, match=cause):
        td.Campaign(RIVALS, LINE + 0.5).tell(LINE, y)
    for name in ("compare", "next", "predict"):
        found, said = call(name, HALVES, table(tmp_path, LINE, y), *XY, "--json")
        assert cause in said and cause in " ".join(found["caveats"])


def test_values_that_are_only_rounded_are_not_called_discrete():
    random = np.random.default_rng(0)
    for n, spread, level in ((30, 5, 0), (30, 5, 100), (200, 1, 20), (200, 50, 200)):
        rounded = random.normal(level, spread, (200, n)).round()
        assert sum(bool(discreteness(values)) for values in rounded) <= 2
    assert discreteness(np.array([0.0, 1, 1, 0, np.nan])) is None


@pytest.mark.parametrize("slips", [{17: 4.6}, {5: 3.7, 30: -3.5}, {}])
def test_the_rows_that_carry_a_verdict_are_named(slips, call, tmp_path):
    misses = np.random.default_rng(2).permutation(stats.norm.ppf((LINE[:, 0] + 0.5) / 40))
    misses *= 1.17 if slips else 1.7
    misses[list(slips)] = list(slips.values())
    y, noises = LINE[:, 0] + misses, np.array([1, 2])
    laws = [td.Model(mean="x", inputs=["x"], noise=float(noise)) for noise in noises]
    found = td.compare(laws, LINE, y)
    densities = stats.norm(0, noises[:, None] ** 0.5).logpdf(misses)
    close(found.loo_log_density, densities)
    assert (found.winner, found.decisive_rows) == (1, list(slips))
    assert sum("best model's lead" in caveat for caveat in found.caveats) == bool(slips)
    rest = special.softmax(np.delete(densities, list(slips), 1).sum(-1))
    assert (rest[1] < 0.95) == bool(slips)
    printed = call("compare", lines(noises), table(tmp_path, LINE, y), *XY, "--json")[0]
    assert printed["decisive_lines"] == [row + 2 for row in slips]
    assert any("of data.csv" in caveat for caveat in printed["caveats"]) == bool(slips)


@pytest.mark.parametrize(("slip", "rows"), [(3.1, [7]), (2.2, [])])
def test_a_clear_lead_short_of_the_threshold_names_its_rows(slip, rows):
    misses = 1.17 * np.random.default_rng(2).permutation(stats.norm.ppf((LINE[:, 0] + 0.5) / 40))
    misses[7] = slip
    laws = [td.Model(mean="x", inputs=["x"], noise=noise) for noise in (1, 2)]
    found = td.compare(laws, LINE, LINE[:, 0] + misses)
    assert (found.winner, bool(found.probabilities[1] > 0.75)) == (None, bool(rows))
    assert (found.decisive_rows, len(found.caveats)) == (rows, len(rows))


def test_named_rows_hold_two_thirds_of_the_lead_jointly():
    x, named = 9 * np.random.default_rng(0).random((30, 2)), 0
    x[1] = x[0] + 0.1  # These two share their evidence.
    for y in td.sample(RIVALS[0], x, 25, seed=0).numpy():
        found = td.compare([RIVALS[0], model(0.9, 2, noise=0.01)], x, y, threshold=0.8)
        if rows := found.decisive_rows:
            sites, values, named = np.delete(x, rows, 0), np.delete(y, rows), named + 1
            laws = (scipy_law(rival.hyperparameters, sites) for rival in found.models)
            rest = np.diff([stats.multivariate_normal(*law).logpdf(values) for law in laws])
            assert rest / found.log_likelihood.diff().item() < 1 / 3
    assert named


def test_a_decisive_row_of_several_outputs_counts_them_all():
    misses = np.random.default_rng(2).permutation(stats.norm.ppf((np.arange(80) + 0.5) / 80))
    y = LINE + 1.17 * misses.reshape(40, 2)
    y[3, 0], y[17] = np.nan, 17 + 3.5
    means = {"u": "x", "v": "x"}
    found = td.compare([td.Model(mean=means, inputs=["x"], noise=v) for v in (1, 2)], LINE, y)
    close(found.loo_log_density[0], np.nansum(stats.norm(LINE).logpdf(y), -1))
    assert found.decisive_rows == [17]


def test_a_series_is_drawn_with_its_data_and_its_band(call, figures, tmp_path):
    x, y = pd.read_csv(WHOLE).to_numpy().T
    data = table(tmp_path, x, np.exp(y))
    found = call("predict", HALVES, data, *XY, "--log", "--json", "--plot=map.png")[0]
    columns = pd.DataFrame(found["predictions"], columns=found["columns"])
    (ax,) = figures[0].axes
    close(ax.containers[0][0].get_xydata(), np.column_stack([x, np.exp(y)]))
    close(ax.lines[0].get_xydata(), columns[["x1", "mean"]])
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    close(np.unique(band), np.unique(columns[["low", "high"]]))
    assert ax.get_title() == "Predicted y" and len(figures[0].legends[0].texts) == 6


@pytest.mark.parametrize(
    ("counts", "titles"),
    [
        ([9, 2], ["Predicted y at b = 0", "Predicted y at b = 1"]),
        ([9, 9], ["Predicted y\naveraged", "Uncertainty", "Predicted y\nunder", "Predicted y\n"]),
        ([9, 9, 3], ["Predicted y at c = 0.5\n", "Uncertainty", "Predicted y at", "Predicted y"]),
    ],
)
def test_each_panel_says_what_it_shows(counts, titles, call, figures, tmp_path):
    names = list("abc"[: len(counts)])
    grid = f"bounds = {[[0, 1]] * len(counts)}\npoints_per_axis = {counts}\ncolumns = {names}"
    write(tmp_path, "a,b,c,y\n0,0,0,0.1\n0.5,1,0,0.7\n1,0,1,0.4\n", "data.csv")
    flags = f"--coords={','.join(names)}", "--value=y", "--plot=map.png"
    call("predict", HALVES.partition("bounds")[0] + grid, "data.csv", *flags)
    shown = [ax.get_title() for ax in figures[0].axes if ax.get_label() != "<colorbar>"]
    assert all(text.startswith(start) for text, start in zip(shown, titles, strict=True))


@pytest.mark.parametrize("constant", ["parameters = { b = 7 }", "unknown = { b = [6.6, 7.4] }"])
def test_cells_are_left_empty_where_a_rival_is_undefined(constant, call, tmp_path):
    study = lines([9, 9]).replace('"x"\nnoise', f'"sqrt(b - x)"\n{constant}\nnoise', 1)
    found, said = call("predict", study, WHOLE, *XY, "--json", "--out=map.csv", "--plot=map.png")
    assert "'0' is undefined or infinite at 2 of the 9 sites" in said
    assert found["undefined_sites"] == {"0": 2} and (tmp_path / "map.png").exists()
    cells = pd.read_csv("map.csv", keep_default_na=False, dtype=str)
    for column in ("mean_0", "sd_0", "mean", "low"):
        assert (cells[column] == "").tolist() == [False] * 7 + [True] * 2
    close(cells.mean_1.astype(float), cells.x.astype(float))
    write(tmp_path, "x\n8\n9\n", "beyond.csv")
    printed = call("predict", study, WHOLE, *XY, "--sites=beyond.csv", "--plot=map.png")[0]
    assert "nan" not in printed


def test_the_average_leaves_the_noise_out():
    posterior = td.Posterior([model(0.5, noise=0.3), model(2.5, noise=0.3)], [[0.0]], [1.0])
    close(posterior.average([[99.0]]).variance, [1])
    close(posterior.predict([[99.0]]).variance.flatten(), [1.3, 1.3])
