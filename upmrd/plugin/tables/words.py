"""What headings and labels say, in English and the larger European languages."""

import re
import unicodedata


def _words(*, anywhere: str = "", whole: str = "", outer: str = "", last: str = "") -> re.Pattern[str]:
    """Found inside a word, as a whole word, as the first or last word, or only as the last."""
    forms = {"{}": anywhere, r"(^|_)({})(_|\d|$)": whole, "^({0})(_|$)|_({0})$": outer, "(^|_)({})$": last}
    return re.compile(
        "|".join(form.format("|".join(words.split())) for form, words in forms.items() if words)
    )


def _either(*patterns: re.Pattern[str]) -> re.Pattern[str]:
    return re.compile("|".join(one.pattern for one in patterns))


TIME = _words(
    anywhere="time(?!_?zone) date datum fecha zeit hour interval period epoch",
    whole="ts day he hb hr mtu start from end von stunde heure hora utc gmt",
)
HOUR = _words(
    anywhere="(?<!per_)hour(?!s|ly) ^(time|uhrzeit|zeit|he|hb|start|end|tid|tijd)$",
    whole="(?<!per_)hr stunde heure hora ora uur timme tunti godzina hodina",
)
PERIOD = _words(anywhere="period interval quarter viertel kwartier", whole="sp hh tp slot")
MINUTE = _words(whole="min minute minutes minuto minuut minut")
_START = _words(
    anywhere="start begin anfang debut inici inizio poczat zacat (^|_)alk[ua]",
    whole="from von hb desde dalle fran fra",
    outer="ab van od",
)
_END = _words(
    anywhere="(^|_|interval|hour|period|time)end(s|ed|ing|time|date|zeit|datum|uhrzeit|zeitpunkt)?(_|$)"
    " ende(_|$) (^|_)(eind|slut|loppu|paatty) zakonc",
    whole="until till thru bis fin fine fim hasta jusqu koniec konca konec stop",
    outer="to tot til do ate alle",
    last="he final",
)
ASIDE = _words(
    anywhere="publi creat updat modif export retriev issued ingest revis receiv process download upload"
    " insert erstell aktualis geandert mise_a_jour actualiz aggiorn",
)
"""Of a time that is about the row, rather than the time of its value."""
IDENTIFIER = _words(
    anywhere="serial serien identif zahlpunkt zaehlpunkt lokation ^(meter|account|site|zahler|zaehler)$",
    whole="mpan mpr mprn mpxn esiid nmi icp prm pdl pod ean cups ptid account zip postcode",
    last=r"id no nr num number \w*nummer numero code",
)
UNIT = _words(
    anywhere="einheit eenheid yksikko jednot", last="units? uom unite unita unidade? enh?e[td] measure"
)
REGISTER = _words(
    anywhere="cumul kumul acumul lerstand meterstand tarstall odometer totali[sz]er running_total",
    whole="register index counter today heute vandaag so_far to_date",
)
TARIFF = _words(
    anywhere=r"tarif peak shoulder nacht night heures_(pleines|creuses) controlled_load (^|_)[tf]\d(_|$)",
    whole=r"day dag tag dal piek low normal normaal laag hoog ht nt hp hc rate_?\d [12]_8_[1-9]",
)
TOTAL = _words(anywhere="gesamt", whole="totals? totale totaal sum summe net nett netto")
# 1.8.x and 2.8.x are the OBIS codes of energy drawn and fed in.
IMPORT = _words(
    anywhere="import deliver(?!.*to_(the_)?grid) forward bezug afname from_(the_)?grid", whole=r"1_8_\d"
)
DRAWN = _either(IMPORT, _words(anywhere="consum consom usage verbr forbru kulutus"))
EXPORT = _words(
    anywhere="export surplus receiv(?!.*from_(the_)?grid) reverse einspeis injec teruglever to_(the_)?grid",
    whole=r"fee?d_?in returned 2_8_\d",
)
EITHER_WAY = _words(anywhere="(import|deliver|receiv)(?!.*grid)")
"""Of a direction that a grid may mean from its own side."""
ELECTRIC = _words(anywhere="ele[ck]tri elettri", whole="strom stroom")
_FUEL = _words(
    anywhere="aardgas erdgas fernwarme ^(water|wasser|heat|steam)$",
    whole="gas gaz therms? ccf mcf gallons? gj mmbtu",
)
NET = _words(whole="net nett netto nette")
_GENERATED = _words(anywhere="generat erzeug produ")
GENERATED = _either(_GENERATED, _words(anywhere="solar photovolt", whole="pv"))
_OTHER = _words(
    anywhere="reactiv blind k_?var (^|_)kva cost charge price kosten temperat duration length multipl factor"
    " status quality flag"
)
NOT_DRAWN = _either(EXPORT, _GENERATED, _OTHER)
"""Of what a meter's file may hold beside the energy drawn."""
NOT_FED_IN = _either(
    _OTHER,
    _words(
        anywhere="credit revenue earning vergut batter apparent limit forecast", whole="gas varh? mvarh? max"
    ),
)
"""Of what may be called an export, but is not the electricity that went to the grid."""
VERSION = _words(anywhere="estimat actual revis version status quality forecast final prelim")
"""Of rows that replace one another."""
SUMMARY = (
    r"((grand|daily|day|monthly|sub)\W?)?(totals?|totale?|totaal|sum|summe|summa|(tages|monats)summe|gesamt"
    r"|average|avg|mean|min|max)(imum)?"
)
_GRAMS = {"g": 1.0, "gram": 1.0, "kg": 1e3, "lb": 453.59237, "pound": 453.59237, "t": 1e6, "tonne": 1e6}
# A lone letter needs the slash or the gas, as "Hall G (kWh)" is a meter.
_CARBON = re.compile(
    rf"(?<![a-z])(?P<mass>{'|'.join(_GRAMS)})s?"
    r"(?:[ .-]?(?:of )?co2[ .-]?(?:eq?)?\.? ?(?:/|per)?| ?(?:/|per)|(?<=kg|lb|bs)) ?(?P<prefix>[km])wh"
)


def folded(text: str) -> str:
    """Its words in lower case and without accents, joined by underscores."""
    split = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", text[:200])
    bare = "".join(one for one in unicodedata.normalize("NFKD", split) if not unicodedata.combining(one))
    return re.sub(r"[\W_]+", "_", bare.casefold().replace("ø", "o")).strip("_")


def says(words: re.Pattern[str], text: str) -> bool:
    return words.search(folded(text)) is not None


def names_fuel(text: str) -> bool:
    """Or water, or their units. M3 may be a meter's name."""
    return says(_FUEL, text) or re.search(r"\bm[3³]\b", text) is not None


def carbon_scale(text: str) -> float | None:
    """The g/kWh in the unit of carbon intensity that it names, such as "lbs/MWh" or "gCO2eq/kWh"."""
    found = _CARBON.search(unicodedata.normalize("NFKC", text[:200]).lower().replace("_", " "))
    return _GRAMS[found["mass"]] / (1e3 if found["prefix"] == "m" else 1) if found else None


def marks_end(heading: str) -> bool | None:
    """Whether its times end their intervals, if it says. A zone in brackets is no part of that."""
    heading = re.sub(r"[(\[]?\b(UTC|GMT|[A-Z]{1,3}[SE]T|MES?Z)\b[-+\d:/]*[)\]]?", "", heading)
    return False if says(_START, heading) else True if says(_END, heading) else None
