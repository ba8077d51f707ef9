import json
from pathlib import Path

import pytest

from tests.support.programs import upmrd
from upmrd.config.file import read_config_file
from upmrd.model.errors import InputError
from upmrd.plugin_host.configure import configure

STARTER = (Path(__file__).parents[2] / "config.toml").read_text(encoding="utf-8")


def load(folder, content, environment=None):
    (folder / "config.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return configure(read_config_file(folder / "config.toml", environment or {}))


def test_init_writes_the_checkouts_own_configuration_and_never_overwrites(tmp_path):
    assert upmrd("init", "site", cwd=tmp_path).returncode == 0
    assert (tmp_path / "site/config.toml").read_text(encoding="utf-8") == STARTER
    checked = json.loads(upmrd("check", "--json", cwd=tmp_path / "site").stdout)
    assert checked["ok"]
    assert "generated" in checked["found"]["workload"]
    (tmp_path / "site/config.toml").write_text("mine")
    assert upmrd("init", "site", cwd=tmp_path).returncode == 2
    assert (tmp_path / "site/config.toml").read_text() == "mine"


def test_check_reports_every_failing_source(tmp_path):
    text = STARTER.replace('source = "demo"', 'source = "traces"\npath = "load.csv"')
    (tmp_path / "config.toml").write_text(text + '[[tariff]]\nsource = "urdb"\npath = "rate.json"\n')
    result = upmrd("check", cwd=tmp_path)
    assert result.returncode == 2
    assert "load.csv" in result.stderr
    assert "rate.json" in result.stderr


def test_check_says_how_a_file_was_read(tmp_path):
    (tmp_path / "config.toml").write_text(STARTER + '[[tariff]]\nsource = "prices"\npath = "prices.csv"\n')
    days = "".join(f"2024-06-{day:02},{hour},40\n" for day in range(1, 31) for hour in range(1, 25))
    (tmp_path / "prices.csv").write_text(f"Date,Hour (UTC),$/MWh\n{days}")
    assert (
        "prices.csv: time from 'Date' + 'Hour (UTC)' in UTC, interval ends, step 60 min; '$/MWh' in USD/MWh; "
        "mean 40 USD/MWh from 2024-06-01T00:00:00Z to 2024-07-01T00:00:00Z"
    ) in upmrd("check", "--at", "2024-06-01", cwd=tmp_path).stdout


def test_all_faults_are_reported_together_by_key(tmp_path):
    text = STARTER.replace("pue = 1.2", "pue = nan").replace("slot_minutes = 60", "slot_minute = 60")
    text = text.replace("loss_per_hour = 0.11", "loss_per_hour = -1").replace(
        "demand_per_kw", "demand_per_kwh"
    )
    with pytest.raises(InputError) as refusal:
        load(tmp_path, text.replace('policy = "pay_when_held"', 'policy = "men"'))
    message = str(refusal.value)
    assert "config.toml: 5 problems" in message
    for expected in (
        "site.pue:",
        "did you mean 'slot_minutes'",
        "tenants.3.loss_per_hour:",
        "did you mean 'menu'",
    ):
        assert expected in message
    assert "tariff.1.demand_per_kwh: unknown key; did you mean 'demand_per_kw'" in message


@pytest.mark.parametrize(
    "saved",
    [
        STARTER.encode("utf-8-sig"),
        STARTER.encode("utf-16"),
        STARTER.replace("\n", "\r\n").encode(),
        STARTER.replace("\n", "\r").encode(),
        STARTER.rstrip().encode(),
    ],
    ids=["bom", "utf-16", "crlf", "cr", "no last newline"],
)
def test_a_resaved_configuration_is_the_same(tmp_path, saved):
    assert load(tmp_path, saved).settings == load(tmp_path, STARTER).settings


def test_a_legacy_code_page_is_read_and_mentioned(tmp_path):
    setup = load(tmp_path, STARTER.replace("κ", "k").replace('"web"', '"café"').encode("cp1252"))
    assert setup.settings.pools[0].tenants[0].name == "café"
    assert "not UTF-8" in setup.sources.take_warnings()[0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"web"', "\u201cweb\u201d", "curly quotes"),
        ("1.2", "1,2", "comma in a number"),
        ("pue =", "pue\u00a0=", "space"),
    ],
)
def test_a_word_processors_habits_are_named(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=rf"line \d+.*{cause}"):
        load(tmp_path, STARTER.replace(old, new))


def test_the_environment_overrides_and_secrets_come_from_files_unseen(tmp_path):
    (tmp_path / "token").write_text("a-long-and-secret-token\n")
    environment = {"UPMRD_SITE__PUE": "1.5", "UPMRD_DAEMON__OPERATOR_TOKEN_FILE": "token"}
    settings = load(tmp_path, STARTER, environment).settings
    assert settings.pools[0].fleet.pue == 1.5
    assert settings.daemon.operator_token.get_secret_value() == "a-long-and-secret-token"
    assert "secret-token" not in repr(settings)
    with pytest.raises(InputError, match="operator_token") as refusal:
        load(tmp_path, STARTER, {"UPMRD_DAEMON__OPERATOR_TOKEN": "hunter2"})
    assert "hunter2" not in str(refusal.value)


def test_tenants_come_from_a_file_whose_faults_are_named_by_row(tmp_path):
    text = STARTER.replace("# tenants_file", "tenants_file")
    (tmp_path / "tenants.csv").write_text("Name;Loss per hour;Remarks\nnight;0,25;new\nday;;\n")
    setup = load(tmp_path, text)
    assert [(one.name, one.loss_per_hour) for one in setup.settings.pools[0].tenants[3:]] == [
        ("night", 0.25),
        ("day", None),
    ]
    assert any("'remarks' is ignored" in warning for warning in setup.sources.take_warnings())
    (tmp_path / "tenants.csv").write_text("name,loss_per_hr,scale\nweb,1,1\nnight,1,-2\n")
    with pytest.raises(
        InputError, match=r"(?s)did you mean 'loss_per_hour'.*row 3.*scale.*2 tenants are called 'web'"
    ):
        load(tmp_path, text)
