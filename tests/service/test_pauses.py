"""A tenant agrees to pauses on a real daemon's page, and finds its pause there."""

import csv

from tests.support.browser import visit
from tests.support.daemon import Daemon
from tests.support.engine import hour
from tests.support.job_site import at, paused_hours, pausing_site, steady_jobs
from tests.support.site import SCRIPT
from tests.support.waiting import wait_until


def test_a_tenant_agrees_and_sees_its_pause_and_credit(tmp_path, browser):
    jobs = [*steady_jobs(), (SCRIPT, "batch", 8, at(0), 40 * 3600, False)]
    tables = {"pricing": {"undeclared": "never_deferred"}, "control": {"dispatch_seconds": 0.1}}
    with Daemon(tmp_path, pausing_site(tmp_path, jobs, **tables), at=hour(1)) as daemon:
        secret = daemon.command("token", "create", "batch").stdout.strip()
        own = {"Authorization": f"Bearer {secret}"}
        with visit(browser, f"{daemon.url}/tenant", width=360) as seen:
            page = seen.page

            def sign_in():
                page.reload()
                page.get_by_label("The token that your operator gave you").fill(secret)
                page.get_by_role("button", name="Sign in").click()
                page.locator("#statements").wait_for()

            sign_in()
            assert "that is paused earns 0.5 USD" in page.inner_text("#offers")
            page.get_by_label("Hours that work may wait").fill("8")
            page.get_by_label("Running jobs may be paused").check()
            page.get_by_role("button", name="Declare").click()
            page.get_by_text("Your jobs that say so may also be paused").wait_for()

            daemon.move(hour(18))
            wait_until(lambda: paused_hours(tmp_path), lambda: daemon.log)
            daemon.restart(at=hour(24))
            sign_in()
            cells = page.locator("#statements table").last.locator("td").all_inner_texts()
            assert (cells[:1], cells[3:]) == ([SCRIPT], ["2.00", "1.00"])
            assert (seen.errors, seen.overflows()) == ([], False)
        (row,) = csv.DictReader(daemon.request("GET", "/api/v1/statements.csv", own).text.splitlines())
        assert (float(row["paused_machine_hours"]), row["pause_credit"], row["reward"]) == (2, "1.00", "1.00")
        assert "for 2.00 machine-hours and a credit of 1.00" in daemon.command("statements").stdout

        reply = daemon.request("PUT", "/api/v1/declaration", own, json={"deadline_hours": 8}).json()
        assert (reply["pause"], reply["earns"]["pause_credit"]) == (False, None)
        assert "may be paused" in daemon.command("declare", "batch", "8", "--pause").stdout
