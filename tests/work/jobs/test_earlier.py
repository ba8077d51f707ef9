"""The work before a scheduler's own history, and services."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support.engine import actual_rows, hour, run_hours, running, setup_for, terms_at
from tests.support.job_site import at, job_site
from tests.support.prometheus import prometheus
from tests.support.site import configured
from upmrd.plugin import ENDLESS_SECONDS, InputError, Job, Span
from upmrd.work.jobs.history import JobHistory
from upmrd.work.jobs.waits import Waits

PAGE = Path(__file__).parents[3] / "docs/kubernetes.md"
SERVICE = ("service", "web", 3, at(-72), ENDLESS_SECONDS, False)
EVENINGS = [(f"batch{day}", "batch", 5, at(24 * day + 18), 3 * 3600, False) for day in range(-14, 0)]


def site_with(folder, jobs, **earlier):
    return configured(job_site(folder, jobs), workload={"earlier": earlier})


def write_log(folder, jobs):
    rows = [
        (f"log-{name}", account, hour((came - at(0)) / 3600), seconds, seconds, machines)
        for name, account, machines, came, seconds, _ in jobs
    ]
    columns = ["id", "tenant", "submitted", "run_seconds", "limit_seconds", "machines"]
    pd.DataFrame(rows, columns=columns).to_csv(folder / "log.csv", index=False)


def past_load(engine):
    """Of each tenant, by the day and hour of the last two weeks."""
    history = engine.feeds.pools[0].load.history(engine.agreements.cycle_at(hour(0)), hour(0))
    return np.pad(history.measured, ((14 * 24, 0), (0, 0)))[-14 * 24 :].reshape(14, 24, 2)


def planned_load(engine):
    return [
        row.columns()["arrived_requests"] for row in engine.store.slots.rows("plan", at(0), at(24)).values()
    ]


def test_the_manuals_query_gives_a_new_site_its_load_and_an_offer_and_none_of_it_is_charged(tmp_path):
    table = tomllib.loads(re.findall(r"```toml\n(.*?)```", PAGE.read_text(), re.DOTALL)[1])["workload"][
        "earlier"
    ]
    samples, minutes = {}, range(int(at(-14 * 24)), int(at(0)), 60)
    for account, gpus, hours in (("shop", 1, range(24)), ("blog", 2, range(24)), ("batch", 5, range(18, 21))):
        samples[f'kube_namespace_created{{namespace="{account}"}}'] = [(one, 1) for one in minutes]
        labels = f'namespace="{account}",pod="p"'
        samples[f'kube_pod_container_resource_requests{{{labels},resource="nvidia_com_gpu"}}'] = [
            (one, gpus) for one in minutes
        ]
        samples[f'kube_pod_status_phase{{{labels},phase="Running"}}'] = [
            (one, int((one - 1) // 3600 % 24 in hours)) for one in minutes
        ]
    with prometheus(tmp_path / "prometheus", samples=samples) as server:
        config = site_with(
            tmp_path, [("service", "web", 3, at(-1), ENDLESS_SECONDS, False)], **table | {"url": server.url}
        )
        config = configured(
            config, tenants=[{"name": "rest", "column": "*"}, {"name": "batch", "loss_per_hour": 0.01}]
        )
        with running(tmp_path, config=config) as engine:
            assert [engine.advance(hour(count)) for count in range(3)] == [{}] * 3
            load = past_load(engine)[1:-1]
            assert load[..., 0] == pytest.approx(3)
            assert load[..., 1] == pytest.approx(np.tile(5 * np.isin(range(24), [18, 19, 20]), (12, 1)))
            assert planned_load(engine)[:18] == pytest.approx([3] * 18)
            assert sum(planned_load(engine)) == pytest.approx(3 * 24 + 5 * 3)
            assert terms_at(engine, 0).deadline_hours[1] > 0
            assert actual_rows(engine)["served_requests"].tolist() == pytest.approx([3, 3])
            assert any("jobs of that time are estimated" in one for one in engine.feeds.sources.warnings)


def test_a_log_fills_in_the_weeks_before_and_no_job_counts_twice(tmp_path):
    write_log(tmp_path, EVENINGS)
    with running(
        tmp_path, config=site_with(tmp_path, EVENINGS[-2:], source="jobs", path="log.csv")
    ) as engine:
        assert run_hours(engine, 0, 0) == []
        assert past_load(engine)[..., 1].sum(axis=1) == pytest.approx([15] * 14)


@pytest.mark.parametrize(("own", "fails"), [(EVENINGS[-2:], True), (EVENINGS, False)])
def test_a_log_of_other_weeks_is_refused_until_the_site_has_a_week_of_its_own(tmp_path, own, fails):
    write_log(tmp_path, [("old", "batch", 1, at(-24 * 400), 60, False)])
    with running(tmp_path, config=site_with(tmp_path, own, source="jobs", path="log.csv")) as engine:
        said = (
            map(str, engine.advance(hour(0)).values())
            if fails
            else (engine.advance(hour(0)) or engine.feeds.sources.warnings)
        )
        assert any("workload.earlier: has no work from" in one for one in said)


def test_it_is_refused_without_a_scheduler(tmp_path):
    with pytest.raises(InputError, match=r"workload.earlier: is only for a scheduler's history"):
        setup_for(tmp_path, config=configured(workload={"earlier": {"source": "demo"}}))


def test_a_service_is_planned_to_run_on_and_no_others_to_come_like_it(tmp_path):
    with running(tmp_path, config=job_site(tmp_path, [SERVICE, *EVENINGS])) as engine:
        assert run_hours(engine, 0, 0) == []
        assert planned_load(engine)[:18] == pytest.approx([3] * 18)
        assert sum(planned_load(engine)) == pytest.approx(3 * 24 + 5 * 3)


@pytest.mark.parametrize("has_log", [False, True])
def test_the_few_old_jobs_that_a_scheduler_has_not_forgotten_are_not_taken_for_idle_weeks(tmp_path, has_log):
    jobs = [("leftover", "batch", 1, at(-24 * 40), 60, False), *EVENINGS[-3:]]
    (tmp_path / "begins").write_text(hour(-72).isoformat())
    write_log(tmp_path, EVENINGS)
    config = site_with(tmp_path, jobs, source="jobs", path="log.csv") if has_log else job_site(tmp_path, jobs)
    with running(tmp_path, config=config) as engine:
        assert run_hours(engine, 0, 0) == []
        history = engine.feeds.pools[0].load.history(engine.agreements.cycle_at(hour(0)), hour(0))
        assert history.slots.start == (hour(-14 * 24 + 18) if has_log else hour(-73))
        assert sum(planned_load(engine)) == pytest.approx(5 * 3)
        assert engine.feeds.pools[0].work.feed.now(hour(0)).history.runs.shape[1] == (14 if has_log else 3)


def test_a_job_that_vanishes_is_charged_its_spans_up_to_when_it_was_last_seen():
    history, job = JobHistory(), Job("a", "web", 2, 0, 0, None, 10, spans=(Span(10, np.inf, 2),))
    history.take_in([], [job], 11, Waits().end_of)
    history.take_in([], [], 3600, Waits().end_of)
    assert [one.spans for one in history.since(0)] == [(Span(10, 11, 2),)]
