import os
import sys
from functools import partial
from importlib import metadata

import numpy as np
import pandas as pd
import pytest

from nvjax.tables import TableError, TableWarning
from nvjax.tables.fitting import workers
from nvjax.tables.fitting.rule import training_rows


@pytest.fixture(scope="module")
def chain(make_shop):
    """Six series of unequal length, with their rows mixed."""
    keys = [(store, product) for store in (2, 10, 11) for product in ("Bun", "Roll")]
    parts = [
        make_shop(64 - 3 * seed, seed).assign(store=store, product=product)
        for seed, (store, product) in enumerate(keys)
    ]
    return pd.concat(parts).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fit(fit):
    """These tests are about series that are fitted one by one."""
    return partial(fit, pool="none")


@pytest.fixture(scope="module")
def policy(fit, chain):
    return fit(chain, by=["store", "product"], jobs=1)


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **local,
    ) as running:
        yield running


def test_each_series_gets_the_rule_that_it_would_alone(fit, chain, policy):
    assert [rule.key for rule in policy.rules][:3] == [("2", "Bun"), ("2", "Roll"), ("10", "Bun")]
    orders = policy.order(chain.assign(product=chain["product"].str.upper()))
    for rule in policy.rules:
        rows = ((chain.store == int(rule.key[0])) & (chain["product"] == rule.key[1])).to_numpy()
        alone = fit(chain[rows], drop=["store", "product"])
        assert alone.rules[0].coefficients == rule.coefficients
        assert alone.rules[0].training == rule.training
        # The first date has no earlier demand, and gets the order of a typical series.
        later = rows & (chain.date > "2024-01-01")
        np.testing.assert_array_equal(orders[later], alone.order(chain[rows])[later[rows]])


def test_series_of_unequal_length_share_compiled_code(fit, make_shop, policy, compilations):
    fit(pd.concat([make_shop(days).assign(store=days) for days in (41, 50, 63)]), by="store")
    assert compilations == []


def test_longer_series_are_padded_to_a_few_shapes_that_hold_them():
    sizes = [(rows, 390 + rows % 50) for rows in range(400, 1500)]
    shapes = [training_rows._coarse_shape(*size) for size in sizes]
    assert len(set(shapes)) == 4
    assert (np.array(sizes) <= shapes).all()
    assert (np.array(shapes) < 1.5 * np.array(sizes)).all()


def test_the_total_is_the_score_of_all_held_out_rows(policy):
    scores = [rule.held_out for rule in policy.rules]
    assert len({score.rows for score in scores}) > 1
    cost = np.concatenate([np.full(score.rows, score.cost) for score in scores])
    assert (policy.held_out.rows, policy.held_out.cost) == (len(cost), pytest.approx(cost.mean()))


def test_a_series_that_fails_loses_no_other(fit, chain, policy):
    broken = chain.assign(demand=chain.demand.where(chain.store != 10))
    with pytest.warns(TableWarning, match=r"2 series, 'store 10, product Bun'.*'demand' is empty"):
        partly = fit(broken, by=["store", "product"], jobs=1)
    others = [rule.coefficients for rule in policy.rules if rule.key[0] != "10"]
    assert [rule.coefficients for rule in partly.rules] == others
    assert [failure.key for failure in partly.failures] == [("10", "Bun"), ("10", "Roll")]

    later = chain[chain.date > "2024-01-01"]
    with pytest.warns(
        TableWarning, match=r"'store 10, product Bun'.*(the general one|typical series)"
    ):
        orders = partly.order(later)
    assert (orders > 0).all()
    np.testing.assert_array_equal(orders[later.store != 10], policy.order(later)[later.store != 10])
    with pytest.raises(TableError, match=r"all 6 series failed.*'demand' is empty"):
        fit(chain.assign(demand=np.nan), by=["store", "product"], jobs=1)


@pytest.mark.parametrize("pool", ["none", "all"])
def test_a_bad_cell_loses_only_its_own_series(fit, chain, pool):
    first = (chain.store == 2) & (chain["product"] == "Bun") & (chain.date == "2024-01-09")
    with pytest.warns(TableWarning, match="'store 2, product Bun': no rule: .*'n/v' is not a"):
        policy = fit(
            chain.assign(demand=chain.demand.astype(object).mask(first, "n/v")),
            by=["store", "product"],
            jobs=1,
            pool=pool,
            holdout=0,
        )
    assert len(policy.rules) == 5
    rows = policy.next_rows(1).assign(heat=10.0, promo=True, noise=0.5, date="2024-02-01")
    expected = policy.order(rows)
    with pytest.warns(TableWarning, match="no orders: row 0, column 'date': 'soon' is not a date"):
        orders = policy.order(rows.assign(date=["soon", *rows.date[1:]]))
    np.testing.assert_allclose(orders, [np.nan, *expected[1:]], rtol=1e-12)


def test_a_cluster_fits_the_same_shared_rule(fit, chain, cluster):
    options = {"by": ["store", "product"], "pool": "all"}
    assert fit(chain, scheduler=cluster.scheduler_address, **options) == fit(chain, **options)


def test_a_process_that_dies_loses_only_its_own_job():
    jobs = [partial(pow, 2, 3), partial(os._exit, 1), partial(int, "x"), partial(pow, 3, 2)]
    results = dict(workers.run_all(jobs, 2, None))
    assert (results[0], results[3]) == (8, 9)
    assert "process died" in results[1].reason
    assert "invalid literal" in results[2].reason


def test_a_cluster_gives_the_same_policy_when_a_worker_stops_midway(fit, chain, policy, cluster):
    def stop_one(report):
        if (report.done, report.total) == (1, 6):
            cluster.sync(cluster.workers[0].close, executor_wait=False)

    options = {"scheduler": cluster.scheduler_address, "progress": stop_one}
    assert fit(chain, by=["store", "product"], **options) == policy
    assert len(cluster.scheduler.workers) == 1


@pytest.mark.parametrize(("found", "message"), [(None, "no nvjax"), ("0.0.1", "nvjax 0.0.1")])
def test_a_worker_without_this_nvjax_is_named(fit, chain, cluster, monkeypatch, found, message):
    def on_the_worker(name, real=metadata.version):
        if name == "nvjax" and found is None:
            raise metadata.PackageNotFoundError(name)
        return found if name == "nvjax" else real(name)

    monkeypatch.setattr(metadata, "version", on_the_worker)
    with pytest.raises(TableError, match=f"worker at tcp://127.0.0.1.* it has {message}; install"):
        fit(chain, by="store", scheduler=cluster.scheduler_address)


def test_worker_processes_reserve_no_share_of_a_gpu(monkeypatch):
    monkeypatch.delenv(name := "XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    assert dict(workers.run_all([partial(os.getenv, name)] * 2, 2, None)) == {
        0: "false",
        1: "false",
    }
    assert name not in os.environ


def test_a_scheduler_without_workers_is_named(fit, chain, cluster, monkeypatch):
    monkeypatch.setattr(workers, "WORKER_SECONDS", 0.1)
    for worker in cluster.workers.values():
        cluster.sync(worker.close)
    with pytest.raises(TableError, match="no workers"):
        fit(chain, by="store", scheduler=cluster.scheduler_address)


def test_without_dask_the_extra_is_named(fit, chain, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(TableError, match=r"nvjax\[dask\]"):
        fit(chain, by="store", scheduler="tcp://127.0.0.1:1")
