import json

import pytest

from tests.support.tariffs import steady_bill, tariff_of
from upmrd.plugin import InputError
from upmrd.plugin.testing import check_tariff
from upmrd_urdb import Urdb

ALL_DAY = [[0] * 24] * 12
AFTERNOONS = [[0] * 12 + [1] * 6 + [0] * 6] * 12
ENERGY = {
    "energyratestructure": [[{"rate": 0.08, "adj": 0.02, "unit": "kWh"}]],
    "energyweekdayschedule": ALL_DAY,
    "energyweekendschedule": ALL_DAY,
}
FLAT = {
    "flatdemandstructure": [[{"rate": 10}], [{"rate": 20}]],
    "flatdemandmonths": [0] * 5 + [1] * 4 + [0] * 3,
}
TIMED = {
    "demandratestructure": [[{"rate": 0}], [{"rate": 4, "adj": 1}]],
    "demandweekdayschedule": AFTERNOONS,
    "demandweekendschedule": ALL_DAY,
}
JUNE = "2024-06-01"  # 720 hours, 20 weekdays


@pytest.fixture
def urdb(tmp_path):
    def write(record, encoding="utf-8", **options):
        path = tmp_path / "rate.json"
        path.write_text(record if isinstance(record, str) else json.dumps(record), encoding=encoding)
        return Urdb(path=path, **options)

    return write


def amounts(source, day=JUNE, **calendar):
    return {line.name: line.amount for line in steady_bill(source, day, 100, **calendar).lines}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("record", [ENERGY, {"items": [ENERGY]}, [ENERGY], ENERGY | {"mincharge": None}])
def test_a_record_is_bare_or_wrapped_and_its_price_is_rate_plus_adj(urdb, record, encoding):
    assert amounts(urdb(record, encoding)) == pytest.approx({"energy": 7200})


def test_a_label_chooses_among_records(urdb):
    items = {"items": [ENERGY | {"label": "a"}, FLAT | {"label": "b"}]}
    assert amounts(urdb(items, label="b")) == {"demand": 2000}
    for label in (None, "c"):
        with pytest.raises(InputError, match="set `label` to one of 'a'"):
            amounts(urdb(items, label=label))


def test_time_of_use_follows_weekdays_and_holidays(urdb):
    record = ENERGY | {
        "energyratestructure": [[{"rate": 0}], [{"rate": 1}]],
        "energyweekdayschedule": AFTERNOONS,
    }
    assert amounts(urdb(record))["energy, period 1"] == 20 * 600
    assert amounts(urdb(record, holidays=["US"]))["energy, period 1"] == 19 * 600
    check_tariff(urdb(record | FLAT | TIMED))


def test_a_cycle_across_two_seasons_pays_one_seasons_demand(urdb):
    seasons = [[0] * 24] * 5 + [[1] * 24] * 7
    timed = {
        "demandratestructure": [[{"rate": 3}], [{"rate": 7}]],
        "demandweekdayschedule": seasons,
        "demandweekendschedule": seasons,
    }
    assert amounts(urdb(FLAT | timed), start_day=25) == {"demand": 2000, "demand, period 1": 700}


@pytest.mark.parametrize(
    ("unit", "limit", "first_kwh"),
    [("kWh", 1000, 1000), ("kWh daily", 10, 300), ("kWh/kW", 200, 20_000), ("kWh/hp", 7.457, 1000)],
)
def test_energy_tiers(urdb, unit, limit, first_kwh):
    record = ENERGY | {"energyratestructure": [[{"rate": 0.3, "max": limit, "unit": unit}, {"rate": 0.1}]]}
    assert amounts(urdb(record))["energy"] == pytest.approx(7200 + 0.2 * first_kwh)


@pytest.mark.parametrize(
    ("fields", "line", "amount"),
    [
        ({"fixedmonthlycharge": 30}, "fixed", 30),
        ({"fixedmonthlycharge": 30, "fixedchargefirstmeter": 40}, "fixed", 40),
        ({"fixedchargefirstmeter": 2, "fixedchargeunits": "$/day"}, "fixed", 60),
        ({"fixedChargeFirstMeter": 120, "fixedChargeUnits": "$/year"}, "fixed", 10),
        ({"mincharge": 250, "minchargeunits": "$/day"}, "minimum", 300),
        ({"minmonthlycharge": 8000}, "minimum", 800),
        ({"fueladjustmentsmonthly": [0] * 5 + [0.01] + [0] * 6}, "fuel adjustment", 720),
        (FLAT | {"mindemand": 500, "peakkwcapacitymin": 500}, "demand", 2000),
        (FLAT | {"flatdemandunit": "kW daily"}, "demand", 60_000),
        (FLAT | {"flatdemandunit": "hp"}, "demand", 2000 / 0.7457),
        (TIMED, "demand, period 1", 500),
    ],
)
def test_old_and_new_fields(urdb, fields, line, amount):
    assert amounts(urdb(ENERGY | fields)) == pytest.approx({"energy": 7200, line: amount})
    assert tariff_of(urdb(ENERGY | fields), JUNE)[1] == []


@pytest.mark.parametrize(
    ("fields", "billed_kw"),
    [
        ({"demandratchetpercentage": [0.5] * 12}, 500),
        ({"demandratchetpercentage": [0.9] * 5 + [0.2] + [0.9] * 6}, 200),
        ({"lookbackpercent": 0.6, "lookbackrange": 11}, 600),
        ({"lookbackPercent": 60, "lookbackRange": 3}, 300),
        ({"lookbackpercent": 0.6, "lookbackmonths": [False] * 3 + [True] * 3 + [False] * 6}, 300),
    ],
)
def test_ratchets(urdb, fields, billed_kw):
    source = urdb(FLAT | fields, earlier_peaks_kw={"2023-08": 1000, "2024-04": 500})
    assert amounts(source)["demand"] == pytest.approx(20 * billed_kw)
    ratchet = tariff_of(source, JUNE)[0].demand_charges[0].ratchet
    assert ratchet.monthly_per_kw == (10,) * 5 + (20,) * 4 + (10,) * 3


def test_options_supply_what_a_record_lacks(urdb):
    record = FLAT | TIMED | {"demandwindow": 15}
    for options, minutes in (({}, 15), ({"demand_interval_minutes": 30}, 30)):
        charges = tariff_of(urdb(record, **options), JUNE)[0].demand_charges
        assert [charge.interval_minutes for charge in charges] == [minutes, minutes]
    assert amounts(urdb(record, contract_kw=150)) == {"demand": 3000, "demand, period 1": 500}
    with pytest.raises(InputError, match="contract_kw"):
        amounts(urdb(ENERGY, contract_kw=150))


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"demandreactivepowercharge": 0.5}, "reactive power (demandreactivepowercharge)"),
        ({"coincidentratestructure": [[{"rate": 1}]]}, "coincident peak (coincidentratestructure)"),
        ({"energyratestructure": [[{"adj": 0.01}]]}, "an adj with no rate"),
        ({"annualmincharge": 9}, "annualmincharge"),
        ({"mincharge": 9, "minchargeunits": "$/year"}, "yearly minimum (mincharge)"),
        ({"demandattrs": [{"Discount": "-0.1"}]}, "demandattrs"),
        ({"stormsurcharge": 9}, "stormsurcharge"),
        (FLAT | {"flatdemandunit": "kVA"}, "power factor"),
        (TIMED | {"lookbackpercent": 0.5, "lookbackrange": 6}, "not to time-of-use demand"),
        (FLAT | {"lookbackpercent": 0.5}, "11 months is assumed"),
        ({"enddate": 1_600_000_000}, "expired on 2020-09-13"),
    ],
)
def test_whatever_is_left_out_or_assumed_is_named(urdb, fields, named):
    (warning,) = tariff_of(urdb(ENERGY | fields), JUNE)[1]
    assert named in warning


def energy(*blocks):
    return ENERGY | {"energyratestructure": [list(blocks)]}


@pytest.mark.parametrize(
    ("record", "named"),
    [
        (energy({"unit": "kWh"}), "energyratestructure[0][0].rate is missing"),
        (energy({"rate": True}), "not true or false"),
        (energy({"rate": "0,5"}), "energyratestructure[0][0].rate"),
        (energy({"rate": float("nan")}), "energyratestructure[0][0].rate"),
        (energy({"rate": 1, "ajd": 1}), "energyratestructure[0][0].ajd"),
        (energy({"rate": 1}, {"rate": 2}), "energyratestructure[0][0].max"),
        (energy({"rate": 1, "max": 5, "unit": "therms"}, {"rate": 2}), "therms"),
        (ENERGY | {"energyweekendschedule": None}, "energyweekendschedule is missing"),
        (ENERGY | {"energyweekdayschedule": AFTERNOONS}, "energyweekdayschedule uses period 1"),
        (ENERGY | {"energyweekdayschedule": [[0] * 23] * 12}, "energyweekdayschedule[0]"),
        (FLAT | {"flatdemandmonths": []}, "flatdemandmonths is missing"),
        (ENERGY | {"fixedchargeunits": "$/week"}, "fixedchargeunits"),
        ({"name": "Minimal"}, "detail=full"),
        ({"energyRateStrux": [1]}, "bulk download"),
        ({"items": [1]}, "no URDB record"),
        ('{"mincharge": 1, "mincharge": 2}', "mincharge is given twice"),
        ("<html>", "line 1, column 1 is not valid JSON"),
        pytest.param("[" * 100_000, "nested too deeply", id="nested"),
    ],
)
def test_a_faulty_record_is_refused_by_field(urdb, record, named):
    with pytest.raises(InputError, match=r"rate\.json") as refusal:
        amounts(urdb(record))
    assert named in str(refusal.value)


@pytest.mark.parametrize(
    ("file", "named"),
    [("missing_rate", r"energyratestructure\[0\]\[0\]\.rate"), ("missing_schedule", "energyweekdayschedule")],
)
def test_real_incomplete_records(shared, file, named):
    with pytest.raises(InputError, match=named):
        amounts(Urdb(path=shared / f"data/urdb/incomplete/{file}.json"))


@pytest.mark.parametrize(
    ("file", "named"),
    [("peco_gs_ht", "coincidentratestructure"), ("sce_tou8_d", "demandreactivepowercharge")],
)
def test_real_unmodelled_charges(shared, file, named):
    assert named in tariff_of(Urdb(path=shared / f"data/urdb/{file}.json"), JUNE)[1][0]


@pytest.mark.parametrize("flat", [FLAT, {}], ids=["with flat demand", "without"])
@pytest.mark.parametrize(
    ("options", "billed_kw"),
    [({}, 100), ({"earlier_peaks_kw": {"2024-03": 250}}, 200), ({"contract_kw": 300}, 300)],
)
def test_blocks_in_kwh_per_kw_are_sized_on_billed_demand(urdb, flat, options, billed_kw):
    blocks = [[{"rate": 0.1, "max": 200, "unit": "kWh/kW"}, {"rate": 0.02, "unit": "kWh/kW"}]]
    record = ENERGY | flat | {"energyratestructure": blocks, "lookbackpercent": 0.8, "lookbackrange": 11}
    energy = steady_bill(urdb(record, **options), JUNE, 100).subtotal("energy")
    assert energy == pytest.approx(200 * billed_kw * 0.1 + (72_000 - 200 * billed_kw) * 0.02)
