"""Headers: finding one however it is typed, and what it means in English, Spanish or Portuguese."""

import re
import unicodedata
from fnmatch import fnmatchcase
from functools import lru_cache

from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.sites.units import Unit, find_unit

_BRACKETS = re.compile(r"[(\[{（]([^()\[\]{}（）]*)[)\]}）]")
_TIME_WORDS = {
    "year": "year yr yyyy ano anio anno",
    "month": "month mo mon mes",
    "day": "day dy dd dia",
    "day_of_year": "doy dayofyear jday julianday diajuliano",
    "hour": "hour hr hh hora horas horario he hourending hourbeginning hhmm time tiempo tempo",
    "minute": "minute min minutes minuto minutos",
    "second": "second sec seconds segundo segundos",
    "period": "period periodo interval intervalo settlementperiod",
    "stamp": "date fecha data datum datetime timestamp ts fechahora fechayhora datahora dataehora "
    "dateandtime epoch unix unixtime marcadetiempo marcatemporal validtime",
}
_TIME_ROLES = {word: role for role, words in _TIME_WORDS.items() for word in words.split()}
_ASIDES = frozenset({"utc", "gmt", "local", "lst", "de", "la", "del", "medicao", "medicion"})
_WIND = "wind|eolic|aerogen|wtg"
_SET_POINT = "set ?point|consigna|(power|export|pv|wind) limit|limite de potencia"
_POWER = "power|potencia|potenza|puissance|leistung|energy|energia"
# Tried in this order on a header's words, joined by spaces.
_MEANINGS = {
    "poa": r"\b(poa|gti|g i\b|plane|plano|tilted|inclinad|glob (inc|eff))",
    "bhi": r"\bbhi\b|(direct|beam|diret).* horizontal",
    "dni": r"\b([db]ni\b|direct|diret|beam|gb n\b)",
    "dhi": r"\b(dhi\b|diffuse|difus|gd h\b)|sw diff",
    "ghi": r"\b(ghi\b|global|glob hor|solar rad|radia[ct]|pyranom|piranom"
    r"|shortwave|g h\b)|irrad|allsky sfc sw dwn",
    "pv_limit": rf"^(?!.*({_WIND}|load|carga)).*\b({_SET_POINT})",
    "wind_limit": rf"^(?=.*({_WIND})).*\b({_SET_POINT})",
    "wind_power": rf"^(?=.*\b({_WIND})).*\b({_POWER}|[kmg]wh?\b|produ|genera)",
    "wind_direction_100m": r"(wind ?dir|\bwd).*\b100 ?m\b",
    "wind_speed_100m": r"(wind|\bws|vi?ento).*\b100 ?m\b",
    "wind_direction": r"\b(w ?dir|wd ?\d*m?\b)|wind ?dir|dire.* v[i]?ento|v[i]?ento dire",
    "wind_speed": r"\b(ws ?\d*m?\b|wspd|windspeed)|wind|\bvi?ento",
    "relative_humidity": r"\b(rh ?\d*m?\b|hum\b|humid|humed|umid)",
    "temp_air": r"\b(temp(?!o)|t ?2m\b|t ?amb|t ?air|dry ?bulb)",
    "pressure": r"\b(press|presi|baro)",
    "cloud_cover": r"cloud ?cover|nubosidad|nebulosidade",
    "precipitation": r"\b(rain\b|rainfall|precip|lluvia|chuva)",
    "load": r"\b(load|demand|consum|carga)",
    "pv_power": r"\b(pv|fv|solar|fotovolt|photovolt|produ|genera|gera[cd]|yield|rendim|pac\b"
    r"|p ac\b|ac power|e total|e day|e today|tot w\b|inver[st])",
}
# Power of an unnamed kind: the plant's, unless another column says more.
_ANY_POWER = rf"\b({_POWER}|[km]wh?\b|p$)"
_SOMETHING_ELSE = re.compile(
    r"\b(hi|low?|min|max|std|sd|dev|flag|qc|status|units?|dew|wet|dc|mv|smm|toa|k?v|k?var?h?|hz|a$)\b"
    r"|\b(clear ?sky|clrsky|m(ax|in)im|gust|rajada|racha|rafaga|rocio|orvalho|panel|modul|cell"
    r"|celula|bat+er|reac?tiv|ap+arent|factor|phs|phase|fase|export|import|volt|tension|corriente"
    r"|current$|angle|zenith|extraterr|reflect|nominal|illum|lumin|infrared|capacity|reduc|shed|curtail|price"
    r"|precio|cost|heat ?sink|internal|intern[oa]|indoor|inside|rate\b|feels|chill)"
)
_OTHER_PLANTS = re.compile(
    r"\b(wind|eolic|hydro|hidr|diesel|thermal|termic|gas\b|fuel|nuclear|coal|biomas|geoth|oil\b|genset)"
)
_PREFERRED = re.compile(r"\b(air|aire|ar|amb\w*|total|tot|ac|ghi|dni|dhi|mean|avg)\b")
_NOT_MEASURED = re.compile(
    r"\b(nwp|forecast\w*|fcst|predict\w*|expected|scheduled?|day ahead|pronostic\w+|previs\w+"
    r"|programad[oa])\b"
)
_IDENTIFIER = re.compile(
    r"\b(id|no|nr|number|numero|serial|code|codigo|key|name|nombre)$|^(id|cod|codigo)\b"
    r"|^(plant|planta|usina|site|sitio|station|estacion|estacao|central|inverter|inversor|meter"
    r"|medidor|turbine|feeder|alimentador)$"
)


def _unaccented(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Without case, accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", _unaccented(name).casefold())


def words(name: str) -> list[str]:
    """Split a header into lower-case words without accents."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", _unaccented(name))
    return re.findall(r"[a-z0-9]+", spaced.lower())


def without_brackets(name: str) -> str:
    """Return a header without its parts in brackets, which usually hold a unit."""
    return _BRACKETS.sub(" ", name)


@lru_cache(maxsize=4096)
def time_role(name: str) -> str | None:
    """Return the part of a time that a header names, such as `year` or `hour`, or None."""
    kept = [word for word in words(without_brackets(name)) if word not in _ASIDES]
    return _TIME_ROLES.get("".join(kept))


def bare_unit(cell: str) -> Unit | None:
    """Return the unit in a cell that holds nothing else, like `[kW]`."""
    return find_unit(cell.strip(" ()[]{}（）"))


def unit_in(name: str) -> Unit | None:
    """Return the unit in `Power (kW)`, `Global_Wm2_Avg` or `GHI W/m²`."""
    for inside in _BRACKETS.findall(name):
        if unit := find_unit(inside):
            return unit
    # After a single letter, a point marks an abbreviation, as in W.Dir.
    pieces = [piece for piece in re.split(r"[\s_,;:()\[\]]+|(?<=\w\w)\.(?=\w\w)", name) if piece]
    for before, piece in reversed(list(zip(["", *pieces], pieces, strict=False))):
        if unit := find_unit(f"{before}/{piece}"):
            return unit
        # Alone, these letters are as likely to name a phase or a feeder.
        if piece.upper() in ("C", "F", "K") and "temp" not in name.lower():
            continue
        if piece != "Ws" and (unit := find_unit(piece)):
            return unit
    return None


def fits_pattern(pattern: str, name: str) -> bool:
    """Return whether a header fits a pattern, in which `*` stands for any text."""
    wanted, text = ("".join(_unaccented(each).casefold().split()) for each in (pattern, name))
    return fnmatchcase(text, re.sub(r"[?\[]", r"[\g<0>]", wanted))


def _ascii_only(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def positions(wanted: str, rows: list[list[str]]) -> list[int]:
    """Return the columns that `wanted` names, by the strictest comparison that finds any."""
    comparisons = (
        (str.strip, str.strip),
        (plain, plain),
        (plain, lambda name: plain(without_brackets(name))),
        # Accented letters come out as other ones from a wrong code page.
        (_ascii_only, _ascii_only),
    )
    for of_wanted, of_name in comparisons:
        key = of_wanted(wanted)
        if of_wanted is _ascii_only and len(key) < 0.7 * len(plain(wanted)):
            continue
        for row in rows if key else ():
            if found := [i for i, name in enumerate(row) if of_name(name) == key]:
                return found
    return []


def _text(name: str) -> str:
    return " ".join(words(name))


def is_identifier(name: str) -> bool:
    """Return whether a header says that its column names a plant, a station or a device."""
    return bool(_IDENTIFIER.search(_text(without_brackets(name))))


def is_total(name: str) -> bool:
    """Return whether a header or a cell says that it is the sum of others."""
    return bool(re.search(r"^(total|sum|suma|soma|all)\b|\b(total|sum)$", _text(name)))


def is_part(name: str) -> bool:
    """Return whether a header names one part of a plant."""
    return bool(re.search(r"\b(inv|string|mppt|turbin|wtg|aerogen)", _text(name)))


def says_air(name: str) -> bool:
    """Return whether a temperature's header says that it is the air's."""
    return bool(re.search(r"\b(air|aire|ar|amb\w*|out\w*|ext\w*|t?2 ?m|dry)\b", _text(name)))


def is_forecast(name: str) -> bool:
    """Return whether a header says that its values are not measured."""
    return bool(_NOT_MEASURED.search(_text(name)))


def says_only_power(name: str) -> bool:
    """Return whether a header leaves open if the power is made or used."""
    text = _text(name)
    return not any(re.search(_MEANINGS[variable], text) for variable in ("pv_power", "load"))


def meaning(name: str, unit: Unit | None) -> tuple[str, float] | None:
    """Return the variable that a header names, and a score by which to choose among several."""
    text = _text(name)
    if text.replace(" ", "_") in GLOSSARY:
        return text.replace(" ", "_"), 10
    set_point = re.search(_SET_POINT, text) and (unit is None or unit.stored == "kW")
    if is_identifier(name) or (
        not set_point and re.search(rf"{_SOMETHING_ELSE.pattern}|limit", text)
    ):
        return None
    if re.search(r"\btemp", text) and is_part(name):
        return None
    score = 2 + bool(_PREFERRED.search(text)) / 2
    if unit:
        score += 2 if unit.kind == "level" else 1
    for variable, pattern in _MEANINGS.items():
        if not re.search(pattern, text) or (unit and unit.stored != GLOSSARY[variable].unit):
            continue
        # In a grid's records, a bare "wind" is a wind farm's power.
        if variable == "wind_speed" and not (unit or re.search("sp(ee)?d|vel|ws", text)):
            return None
        return None if variable == "pv_power" and _OTHER_PLANTS.search(text) else (variable, score)
    if unit and unit.stored == "W/m2":
        return "ghi", score - 2
    is_power = re.search(_ANY_POWER, text) and (unit is None or unit.stored == "kW")
    return ("pv_power", score - 2) if is_power and not _OTHER_PLANTS.search(text) else None
