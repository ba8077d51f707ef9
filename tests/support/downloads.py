"""Made-up downloads in the shapes that utilities and markets use, all of one known series."""

import io
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import openpyxl
import pandas as pd

ZONE = "Europe/Berlin"
PLAIN, SPRING, AUTUMN = "2025-01-14", "2025-03-29", "2024-10-26"


@dataclass(frozen=True)
class Row:
    start: pd.Timestamp
    end: pd.Timestamp
    kwh: int

    @property
    def kw(self):
        return self.kwh * (pd.Timedelta("1h") // (self.end - self.start))

    @property
    def period(self):
        """Counted from 1 at midnight."""
        return (self.start - self.start.normalize()) // (self.end - self.start) + 1

    @property
    def wall_end(self):
        """The start on the clock, plus the length."""
        return self.start.tz_localize(None) + (self.end - self.start)

    @property
    def is_repeated(self):
        return (self.start - pd.Timedelta("1h")).hour == self.start.hour


def rows_from(first=PLAIN, minutes=15, zone=ZONE, days=3):
    """No two neighbours are alike, so that a shift in time shows."""
    start = pd.Timestamp(first, tz=zone)
    edges = pd.date_range(start, start + pd.DateOffset(days=days), freq=f"{minutes}min")
    return [Row(edges[at], edges[at + 1], 100 + at * 37 % 101) for at in range(len(edges) - 1)]


def by_day(rows):
    return [(day, list(own)) for day, own in groupby(rows, lambda row: row.start.date())]


def lines(header, line):
    return lambda rows: header + "\n" + "".join(line(row) + "\n" for row in rows)


def across(heading, before="Date", cell="{0.kwh}", day_cells="{:%d/%m/%Y}", fill=""):
    """A row for each day, with as many columns as the longest has."""

    def write(rows):
        longest = max((own for _, own in by_day(rows)), key=len)
        body = [
            [day_cells.format(day), *map(cell.format, own), *[fill] * (len(longest) - len(own))]
            for day, own in by_day(rows)
        ]
        return "".join(",".join(row) + "\n" for row in [[before, *map(heading, longest)], *body])

    return write


def daily_blocks(above, line, below=""):
    return lambda rows: "".join(
        above.format(day) + "".join(line(row) + "\n" for row in own) + below for day, own in by_day(rows)
    )


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def sheet_of(rows):
    return [
        ["Début", "Valeur (en kW)"],
        *([row.start.tz_localize(None).to_pydatetime(), row.kw] for row in rows),
    ]


def register(heading):
    def write(rows):
        times = [rows[0].start, *(row.end for row in rows)]
        totals = 700_000 + np.cumsum([0, *(row.kwh for row in rows)])
        return f"Zeit;{heading}\n" + "".join(
            f"{at.isoformat()};{kwh},0\n" for at, kwh in zip(times, totals, strict=True)
        )

    return write


def with_placeholders(value, ending):
    """Every day has all 96 labels, as if the clocks had not gone forward."""

    def write(rows):
        real = {row.start.tz_localize(None): row.kwh for row in rows}
        labels = pd.date_range(min(real), max(real), freq="15min")
        shift = pd.Timedelta(minutes=15 * ending)
        body = (f"{at + shift:%d.%m.%Y;%H:%M};{real.get(at, value)}\n" for at in labels)
        return f"Datum;{'bis' if ending else 'von'};kWh\n" + "".join(body)

    return write


def hour_25_in_place(rows):
    body = (
        f"{row.start:%Y-%m-%d},{25 if row.is_repeated else row.start.hour + 1},{row.kwh}\n" for row in rows
    )
    return "Date,HE,kWh\n" + "".join(body)


def texas_line(row):
    """The first quarter of the repeated hour starts at the time that the clock had before it went back."""
    start = row.start + pd.Timedelta(hours=int(row.is_repeated and not row.start.minute))
    revised = row.start.normalize() + pd.DateOffset(days=1, hours=6)
    common = (
        f"'10443720000000007,{row.start:%m/%d/%Y},{revised:%m/%d/%Y %H:%M:%S},{start:%H:%M},{row.end:%H:%M}"
    )
    return f"{common},{row.kwh},Consumption\n{common},3,Surplus Generation"


def espi(tag, inside="", **links):
    hrefs = [f'<link rel="{rel}" href="{href}"/>' for rel, given in links.items() for href in given.split()]
    return f"<entry>{''.join(hrefs)}<content><espi:{tag}>{inside}</espi:{tag}></content></entry>\n"


def reading_type(uom=72, power=0, flow=1, **links):
    fields = {"flowDirection": flow, "powerOfTenMultiplier": power, "uom": uom}
    return espi(
        "ReadingType", "".join(f"<espi:{tag}>{one}</espi:{tag}>" for tag, one in fields.items()), **links
    )


def block(rows, scale, **links):
    readings = "".join(
        f"<espi:IntervalReading><espi:cost>7</espi:cost><espi:timePeriod><espi:duration>"
        f"{(row.end - row.start).total_seconds():.0f}</espi:duration><espi:start>{row.start.timestamp():.0f}"
        f"</espi:start></espi:timePeriod><espi:value>{row.kwh * scale}</espi:value></espi:IntervalReading>\n"
        for row in rows
    )
    whole = "<espi:interval><espi:duration>9</espi:duration><espi:start>9</espi:start></espi:interval>"
    return espi("IntervalBlock", whole + readings, **links)


def feed(*entries):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<feed xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi">\n'
        f"{''.join(entries)}</feed>\n"
    )


def green_button(rows):
    """Exports, gas and daily totals come first, and the types come last, tied to the readings by links."""
    days = [Row(own[0].start, own[-1].end, sum(row.kwh for row in own)) for _, own in by_day(rows)]
    series = [
        (rows, 7, {"flow": 19}),
        (rows, 3, {"uom": 169}),
        (days, 1000, {}),
        (rows, 10**6, {"power": -3}),
    ]
    entries = [espi("UsageSummary", "<espi:uom>1</espi:uom><espi:value>5</espi:value>")]
    for at, (own, scale, _) in enumerate(series):
        entries.append(espi("MeterReading", self=f"m/{at}", related=f"m/{at}/IntervalBlock t/{at}"))
        entries += [block(part, scale, up=f"m/{at}/IntervalBlock") for _, part in by_day(own)]
    return feed(*entries, *(reading_type(**kind, self=f"t/{at}") for at, (*_, kind) in enumerate(series)))


def nem12(rows, nmis=("4102000001",)):
    """A fifth of the load is on a second channel. Exports and reactive energy have theirs too."""
    minutes = (rows[0].end - rows[0].start).seconds // 60
    text = "100,NEM12,202502010900,MDP1,RETAIL1\n"
    for nmi in nmis:
        for suffix, unit, share in (
            ("B1", "kWh", 3),
            ("E1", "kWh", 0.8),
            ("E2", "kWh", 0.2),
            ("Q1", "kVArh", 2),
        ):
            text += f"200,{nmi},E1E2B1Q1,{suffix},{suffix},N1,70001,{unit},{minutes},\n"
            for day, own in by_day(rows):
                values = ",".join(f"{row.kwh * share / len(nmis):.3f}" for row in own)
                text += f"300,{day:%Y%m%d},{values},A,,,20250201080000,\n"
    return text + "900\n"


@dataclass(frozen=True)
class Kind:
    """A meter's download. `firsts` are the first days that it is tried from."""

    write: object
    minutes: int = 15
    firsts: tuple = (PLAIN,)
    zone: str = ZONE
    warns: tuple = ()


ANY_DAY = (PLAIN, SPRING, AUTUMN)
ENDS = (
    *("Ende Ablesezeitraum", "Intervallende", "Zeitpunkt bis", "Date de fin", "Fecha fin", "Data fine"),
    *("Data de fim", "Eindtijd", "Sluttid", "Til", "Loppuaika", "Koniec", "Read Date and End Time"),
    "LocalIntervalEnd",
)
METERS = {
    f"heading {heading}": Kind(lines(f"{heading};kWh", lambda row: f"{row.end:%d.%m.%Y %H:%M};{row.kwh}"))
    for heading in ENDS
} | {
    "unlabelled ends": Kind(
        lines("Zeit;kWh", lambda row: f"{row.end:%d.%m.%Y %H:%M};{row.kwh}"),
        firsts=ANY_DAY,
        warns=("to end",),
    ),
    "unlabelled ends with offsets": Kind(
        lines("time,kWh", lambda row: f"{row.end.isoformat()},{row.kwh}"), firsts=ANY_DAY, warns=("to end",)
    ),
    "an end beside an end": Kind(
        lines("Time,End,kWh", lambda row: f"{row.end:%Y-%m-%d %H:%M},{row.end:%H:%M},{row.kwh}")
    ),
    "an end beside a start": Kind(
        lines("Time,End,kWh", lambda row: f"{row.start:%Y-%m-%d %H:%M},{row.end:%H:%M},{row.kwh}")
    ),
    "an end in UTC beside an end": Kind(
        lines(
            "Interval,GMTIntervalEnd,kWh",
            lambda row: f"{row.end:%Y-%m-%d %H:%M},{row.end.tz_convert('UTC'):%Y-%m-%d %H:%M},{row.kwh}",
        ),
        60,
        ANY_DAY,
    ),
    "midnight closes its day": Kind(
        lines("Datum;Uhrzeit;kWh", lambda row: f"{row.start:%d.%m.%Y};{row.wall_end:%H:%M};{row.kwh}"),
        firsts=ANY_DAY,
    ),
    "ends on the last minute": Kind(
        lines("Date,End Time,kWh", lambda row: f"{row.end - pd.Timedelta('1min'):%Y-%m-%d,%H:%M},{row.kwh}")
    ),
    "ranges with no spaces": Kind(
        lines("Zeitraum;kWh", lambda row: f"{row.start:%d.%m.%Y %H:%M}-{row.end:%H:%M};{row.kwh}"),
        firsts=ANY_DAY,
    ),
    "times like 00h15": Kind(
        lines("Date;Heure de fin;kWh", lambda row: f"{row.start:%d/%m/%Y};{row.end:%Hh%M};{row.kwh}")
    ),
    "day and night, in and out": Kind(
        lines(
            "Van;Register;Volume;Eenheid",
            lambda row: (
                f"{row.start.isoformat()};Injectie;0;kWh\n"
                f"{row.start.isoformat()};Afname {'Dag' if row.start.hour > 7 else 'Nacht'};{row.kwh};kWh"
            ),
        ),
    ),
    "columns headed in no pattern": Kind(
        across(lambda row: f"P{row.period} ({row.start:%H:%M}) kW", cell="{0.kw}"), 30, warns=("in order",)
    ),
    "columns headed alike": Kind(across(lambda row: "kWh"), 30, warns=("in order",)),
    "times like 0030": Kind(
        lines(
            "Date,Time,kWh",
            lambda row: f"{row.start:%Y-%m-%d},{row.period // 2}{row.period % 2 * 3}0,{row.kwh}",
        ),
        30,
    ),
    "hour and interval": Kind(
        lines(
            "Date,Hour,Interval,kWh",
            lambda row: f"{row.start:%Y-%m-%d},{row.start.hour + 1},{row.start.minute // 15 + 1},{row.kwh}",
        ),
        firsts=ANY_DAY,
    ),
    "counted hour and interval": Kind(
        lines(
            "Fecha,Hora,Periodo,kWh",
            lambda row: f"{row.start:%Y-%m-%d},{(row.period + 3) // 4},{(row.period - 1) % 4 + 1},{row.kwh}",
        ),
        firsts=ANY_DAY,
    ),
    "hour and the day's interval": Kind(
        lines(
            "Date,Hour,Interval,kWh",
            lambda row: f"{row.start:%Y-%m-%d},{row.start.hour},{row.period},{row.kwh}",
        ),
        firsts=ANY_DAY,
    ),
    "year to minute": Kind(
        lines("Year,Month,Day,Hour,Minute,kWh", lambda row: f"{row.start:%Y,%m,%d,%H,%M},{row.kwh}"),
        firsts=ANY_DAY,
    ),
    "Hr_End with an X": Kind(
        lines(
            "Date,Hr_End,kWh",
            lambda row: f"{row.start:%Y-%m-%d},{row.start.hour + 1:02}{'X' * row.is_repeated},{row.kwh}",
        ),
        60,
        ANY_DAY,
    ),
    "hour 2B": Kind(
        lines(
            "Beginn;kWh",
            lambda row: f"{row.start:%d.%m.%Y %H}{'B' * row.is_repeated}:{row.start:%M};{row.kwh}",
        ),
        firsts=(AUTUMN,),
    ),
    "hour 25 in place": Kind(hour_25_in_place, 60, ANY_DAY),
    "hours like 00 - 01": Kind(
        lines(",Hours,kWh", lambda row: f"{row.start:%d-%m-%Y,%H}\u00a0-\u00a0{row.wall_end:%H},{row.kwh}"),
        60,
        ANY_DAY,
    ),
    "Smart Meter Texas": Kind(
        lines("ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,KIND", texas_line),
        firsts=("2024-11-02", "2025-03-08"),
        zone="America/Chicago",
    ),
    "a date of billing first": Kind(
        lines("Billed,Day,Time,kWh", lambda row: f"2025-02-01 09:30,{row.start:%Y-%m-%d,%H:%M},{row.kwh}")
    ),
    "identifiers": Kind(
        lines(
            "Ref,Serial No,Stamp,Value (kWh)",
            lambda row: f"1700000000001,48151,{row.start:%d %b %Y %H:%M},{row.kwh}",
        )
    ),
    "other quantities": Kind(
        lines(
            "Start,Export kWh,Import kWh,kVArh,Cost", lambda row: f"{row.start.isoformat()},0,{row.kwh},9,1.5"
        )
    ),
    "unit in a column": Kind(
        lines("Start,Wert,Maßeinheit", lambda row: f"{row.start.isoformat()},{row.kw},KW")
    ),
    "unit in a label": Kind(
        lines("Start,Value,Type", lambda row: f"{row.start.isoformat()},{row.kw},Active Import Interval (kW)")
    ),
    "unit after each number": Kind(lines("Start,Value", lambda row: f"{row.start.isoformat()},{row.kw} kW")),
    "unit in full": Kind(
        lines("Start,Energy in watt-hours", lambda row: f"{row.start.isoformat()},{row.kwh}000")
    ),
    "details with a header": Kind(
        lines(
            "Identifiant PRM;Date de debut;Date de fin;Grandeur;Unite;Pas\n"
            "00000000000007;14/01/2025;17/01/2025;Energie active;W;30\nHorodate;Valeur",
            lambda row: f"{row.end.isoformat()};{row.kw}000",
        ),
        30,
    ),
    "many details": Kind(
        lines(
            "Name,Hall A\nAccount,1\nMeter,2\nZip,3\nRate,4\nCapacity (MW),5\n"
            "From,2025-01-14\nUnit,kW\n\nt,value",
            lambda row: f"{row.start.isoformat()},{row.kw}",
        )
    ),
    "register": Kind(register("Zählerstand (kWh)"), firsts=ANY_DAY),
    "blank placeholders": Kind(with_placeholders("", ending=False), firsts=(SPRING,)),
    "zero placeholders": Kind(with_placeholders(0, ending=False), firsts=(SPRING,), warns=("placeholder",)),
    "zero placeholders, ends": Kind(
        with_placeholders(0, ending=True), firsts=(SPRING,), warns=("placeholder",)
    ),
    "a title above each day": Kind(
        daily_blocks(
            '\n"Data for period starting: {} 00:00:00"\nTime period,Usage (kilowatt-hours),Quality\n',
            lambda row: f"{row.start:%Y-%m-%d %H:%M} to {row.end:%Y-%m-%d %H:%M},{row.kwh},",
        ),
        firsts=ANY_DAY,
    ),
    "the date only in each title": Kind(
        daily_blocks(
            "Readings of {:%A %d %B %Y}\nExported: 2025-04-14\nTime,kWh\n",
            lambda row: f"{row.start:%H:%M},{row.kwh}",
            "Daily total,9\n",
        ),
        firsts=ANY_DAY,
    ),
    "details above each day": Kind(
        daily_blocks("Meter,7\nDate,{}\nHour,kWh\n", lambda row: f"{row.period},{row.kwh}"), 60, ANY_DAY
    ),
    "the date only in each day's first row": Kind(
        lines(
            "Date,Time,kWh",
            lambda row: f"{row.start.date() if row.period == 1 else ''},{row.start:%H:%M},{row.kwh}",
        )
    ),
    "columns like kWh_1": Kind(across(lambda row: f"kWh_{row.period}"), 30, ANY_DAY),
    "columns like HH01, padded": Kind(across(lambda row: f"HH{row.period:02} kWh", fill="0"), 30, (AUTUMN,)),
    "columns of ends": Kind(across(lambda row: f"{row.end:%H:%M} kW", cell="{0.kw}"), 30),
    "columns of ranges": Kind(across(lambda row: f"kWh {row.start:%H:%M} - {row.end:%H:%M}"), 30),
    "columns like 0030": Kind(across(lambda row: f"kWh{row.end:%H%M}"), 30),
    "columns of a.m. and p.m.": Kind(across(lambda row: f"{row.start:%I:%M %p} (kWh)"), 30),
    "columns with flags and a total": Kind(
        across(
            lambda row: f"kVArh {row.period},kWh {row.period},Status",
            "MPAN,Total,Date",
            "7,{0.kwh},A",
            "2000000000007,9000,{:%d/%m/%Y}",
        )
    ),
    "a cover sheet": Kind(
        lambda rows: workbook(
            Accueil=[[], ["Export"], ["Du", "14/01/2025"], ["Site", 7]], Courbe=sheet_of(rows)
        )
    ),
    "a sheet for each day": Kind(
        lambda rows: workbook(**{f"{day:%d}": sheet_of(own) for day, own in by_day(rows)}), firsts=ANY_DAY
    ),
    "Green Button": Kind(green_button, firsts=ANY_DAY, warns=("2 other series",)),
    "Green Button without links": Kind(
        lambda rows: feed(reading_type(flow=19), block(rows, 1), reading_type(power=3), block(rows, 1)),
    ),
    "NEM12": Kind(nem12, 5, zone="Australia/Brisbane"),
}
