"""The tiny form of each experiment, and the pieces that its conclusions rest on."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy import stats

import nvjax
from examples.paper import retail, summary, synthetic, theory
from examples.paper.bakery import PATH, load_bakery
from examples.paper.command import main
from examples.paper.runs import run_all
from tests.favorita_files import write_files
from tests.oracles import enumerate_optimum, objective


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """One folder for all experiments, so that they share their fits."""
    return tmp_path_factory.mktemp("paper")


def run(out, name, *options):
    return main([name, "--size", "tiny", "--out", str(out), *options])


def tables(out, name, *options, variant=""):
    """Run an experiment, and return a function that reads its tables."""
    assert run(out, name, *options) == 0
    folder = out / f"{name}-tiny{variant}"
    assert imread(folder / "figure.png").std() > 0.05
    return lambda title, **how: pd.read_csv(folder / f"{title}.csv", **how)


def test_formulations(out):
    table = tables(out, "formulations")("table")
    for (sigma, gamma), part in table.groupby(["sigma", "gamma"]):
        data = nvjax.datasets.make_synthetic(30, 8, 3, sigma=sigma)
        best = enumerate_optimum(nvjax.Problem(data.X, data.y, 2, 1, gamma), 3)
        assert list(part["objective"]) == pytest.approx([best] * 3, rel=1e-4)
        bound = part.set_index("solver")["relaxation"]
        assert bound["Big-M"] < bound["perspective"] <= best * (1 + 1e-6)
    assert set(table["sigma"]) == {1, 10}


def test_recovery(out):
    read = tables(out, "recovery")
    table = read("table", header=[0, 1], index_col=[0, 1])
    assert list(table["FDP"]) == list(synthetic.METHODS)
    assert table["FDP", "exact"].equals(table["NDP", "exact"])
    assert table["NDP", "exact"].mean() < 0.2
    assert set(read("rankings")["data sets"]) == {8}


def test_budget(out):
    table = tables(out, "budget")("table", header=[0, 1], index_col=[0, 1]).loc[60]
    assert list(table["NDP", "exact"]) == pytest.approx([1 / 3, 0, 0])
    assert list(table["FDP", "exact"]) == pytest.approx([0, 0, 2 / 5])


def test_estimation(out):
    table = tables(out, "estimation")("table", header=[0, 1], index_col=[0, 1])["weight error"]
    assert "lasso cv" in table
    assert (table.loc[10].mean() < table.loc[1].mean()).all()


def test_cost(out):
    table = tables(out, "cost")("table", index_col=[0, 1, 2])
    assert table.notna().all(axis=None)
    assert table.loc[(10, 60, 3), "exact"] < table.loc[(10, 60, 2), "exact"]
    assert table.loc[10].mean(axis=None) < table.loc[1].mean(axis=None)


def test_theory(out):
    read = tables(out, "theory")
    assert list(read("table")["proven"]) == [2] * 6
    assert list(read("slopes").query("low < slope < high")["theory"]) == [-0.5, -0.5, -1, -1]


def test_retail_stops_and_resumes(out, monkeypatch):
    fit, calls = retail.split_fit, []

    def split_fit(**settings):
        calls.append(settings)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return fit(**settings)

    monkeypatch.setattr(retail, "split_fit", split_fit)
    assert (run(out, "retail", "--minutes", "0"), len(calls)) == (1, 0)
    assert (run(out, "retail"), len(calls)) == (1, 4)
    assert not (out / "retail-tiny").exists()
    read = tables(out, "retail")
    assert (run(out, "retail"), len(calls)) == (0, len(retail.jobs("tiny")) + 1)
    assert list(read("table", header=[0, 1], index_col=0).index) == ["full model", "2", "5"]
    assert read("top")["d=2 gamma=10"][0] in ("store_2", "store_3")


def test_retail_on_favorita_files(out, tmp_path, capsys):
    options = "--favorita", str(tmp_path), "--lagged", "--solver", "greedy"
    with pytest.raises(SystemExit):
        run(out, "retail", *options)
    assert "stores.csv is missing" in capsys.readouterr().err
    # One store gives few enough columns to share the other tests' kernels.
    train = write_files(tmp_path, "item") / "train.csv"
    pd.read_csv(train).query("store_nbr == 1").to_csv(train, index=False)
    top = tables(out, "retail", *options, variant="-favorita-lagged-greedy")("top", index_col=0)
    X, _ = nvjax.datasets.load_favorita(tmp_path, lagged=True)
    assert set(top.iloc[0]) <= set(X)


def test_a_line_cut_off_or_other_settings_run_again(tmp_path):
    calls = []

    def square(x):
        calls.append(x)
        return {"y": x * x}

    run_all([partial(square, x=x) for x in (1, 2)], tmp_path)
    path = tmp_path / "runs.jsonl"
    path.write_text(path.read_text()[:-5])
    for _ in range(2):
        frame = run_all([partial(square, x=x) for x in (1, 2, 3)], tmp_path)
    assert (calls, list(frame["y"])) == ([1, 2, 2, 3], [1, 4, 9])
    assert json.loads(path.read_text().splitlines()[-1])["settings"] == {"x": 3}


def test_the_expected_cost_equals_that_of_a_large_sample():
    data = nvjax.datasets.make_synthetic(400_000, 6, 3, snr=2)
    coef = np.array([0.5, -0.2, 0.9, 0, 0.4, 0])
    sampled = nvjax.mean_cost(data.y, data.X @ coef + 4.6, 2, 1)
    assert synthetic.risk(data, coef, 4.6) == pytest.approx(sampled, rel=5e-3)


def test_padding_changes_no_objective():
    data, used = synthetic.sample(100, 8, 3, 1, 0), np.arange(100) % 3 > 0
    padded, plain = (
        synthetic.problem_of(data, 5, used),
        nvjax.Problem(data.X[used], data.y[used], 2, 1, 5),
    )
    assert padded.n_rows == 512
    assert objective(padded, data.coef, 4) == pytest.approx(objective(plain, data.coef, 4))


def test_intervals_and_verdicts():
    rng = np.random.default_rng(0)
    values = rng.standard_normal(30)
    assert summary.interval(values)[1:] == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )
    words = [summary.verdict(values + shift)["verdict"] for shift in (-1, 0, 1)]
    assert words == ["confirmed", "not resolved", "reversed"]
    n = np.repeat([100, 1000, 10000], 10)
    found = theory.slope(pd.DataFrame({"n": n, "error": n**-0.5 * np.exp(values / 10)}), "error")
    assert -0.55 < found["low"] < -0.5 < found["high"] < -0.45


def test_weekly_bakery_demand():
    (X, y), (lagged, _) = load_bakery(3, 4), load_bakery(3, 35, lagged=True)
    days = pd.read_parquet(PATH).query("store == 3").astype({"date": str})
    week = days[days["date"].between("2018-01-08", "2018-01-14")]
    first, second = pd.Timestamp("2018-01-08"), pd.Timestamp("2018-01-15")
    assert y[3, first] == pytest.approx(week["demand"].sum() / 100)
    assert X.loc[(3, first), "store_3_x_temperature"] == pytest.approx(week["temperature"].mean())
    assert lagged.loc[(3, second), "temperature_last_week"] == X.loc[(3, first), "temperature"]
