"""Headers: finding one however it is typed, and what it means in English, Spanish or Portuguese."""

import re
import unicodedata
from fnmatch import fnmatchcase
from functools import lru_cache

from pv_pipeline.core.glossary import DIRECTIONS, GLOSSARY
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
_WIND = r"wind(?!ing|ow)|eol[io]|aerogen|wtg"
_PV = r"solar|fotovolt|photovolt|[ep]?(pv|fv)(\d|\b|pow|ener|gen|prod|yield|out|to)"
_SET_POINT = r"set ?point|consigna|(power|export|pv|wind) limit\b|limite de potencia"
_POWER = "power|pwr|potencia|potenza|puissance|leistung|energy|energia"
# Power that is made, by a plant of any kind.
_MADE = (
    r"prod(u|\b)|gen(era|\b)|gera[cd]|yield|rendim|output|pac\b|p ac\b|ac power|e total|e day"
    r"|e today|tot w\b"
)
# Tried in this order on a header's words, joined by spaces.
_MEANINGS = {
    "poa": r"\b(poa|gti|g i\b|plane|plano|tilted|inclinad|glob (inc|eff))",
    "bhi": r"\bbhi\b|(direct|beam|diret).* horizontal",
    "dni": r"\b([db]ni\b|direct(?!i)|diret|beam|gb n\b)",
    "dhi": r"\b(dhi\b|diffuse|difus|gd h\b)|sw diff",
    "ghi": r"\b(ghi\b|global|glob hor|solar rad|radia[ct](?!or)|pyranom|piranom"
    r"|shortwave|g h\b)|irrad|allsky sfc sw dwn",
    "pv_limit": rf"^(?!.*({_WIND}|load|carga)).*\b({_SET_POINT})",
    "wind_limit": rf"^(?=.*({_WIND})).*\b({_SET_POINT})",
    "wind_power": rf"^(?=.*\b({_WIND})).*\b({_POWER}|[kmg]wh?\b|{_MADE})",
    "wind_direction_100m": r"(wind ?dir|\bwd).*\b100 ?m\b",
    "wind_speed_100m": r"(wind|\bws|vi?ento).*\b100 ?m\b",
    "wind_direction": r"\b(w ?dir|wd ?\d*m?\b|dir ?\d+m)|wind ?dir|dire.* v[i]?ento|v[i]?ento dire",
    "wind_speed": r"\b(ws ?\d*m?\b|wspd|spd ?\d+m|windspeed)|wind(?!ing|ow)|\bvi?ento",
    "relative_humidity": r"\b(rh ?\d*m?\b|hum\b|humid|humed|umid)",
    "temp_air": r"\b(temp(?!o)|t ?2m\b|t ?amb|t ?air|dry ?bulb)",
    "pressure": r"\b(press|presi|baro)",
    "cloud_cover": r"cloud ?cover|nubosidad|nebulosidade",
    "precipitation": r"\b(rain\b|rainfall|precip|lluvia|chuva)",
    "load": r"\b(load|demand|consum|carga|us(e|age)\b)|^(home|house)\b",
    "pv_power": rf"\b({_PV}|inver[st]|{_MADE})",
}
_ANY_POWER = rf"\b({_POWER}|[km]wh?\b|p( avg| mean)?$)"
# Another quantity, or another statistic than the mean.
_SOMETHING_ELSE = re.compile(
    r"\b(hi|low?|min|max|sd|dev|flag|qc|status|dew|wet|dc|mv|smm|toa|k?v|k?var?h?|hz|rpm|a$)\b"
    r"|std\b|\bunits?$"
    r"|\b(clear ?sky|clrsky|m(ax|in)im|deviat|gust|rajada|racha|rafaga|rocio|orvalho|panel|modul"
    r"|cell|celula|bat+er|(dis)?charg|reac?t|cos ?phi|ap+arent|factor|phs|phase|fase"
    r"|tension|corriente|current$|freq|frecuen|angle|zenith|extraterr|reflect|nominal|illum|lumin"
    r"|infrared|capacity|price|precio|cost|rate\b|feels|chill|limit|error|vane|yaw"
    r"|export|import|volt)"
)
# What could have been, or a share of what was.
_NOT_THE_WHOLE = re.compile(
    r"\b(theor|teoric|potential|potencial|poss?ible|psble|avail|disponib|budget|virtual|specific"
    r"|long term|adjusted|loss|lost|perdid|perda|reduc|shed|curtail|self|autoconsum|directly"
    r"|aux|feed ?in|purchas|from (the )?(grid|bat|pv|solar))"
)
# The temperature, pressure or humidity of one of these is not the weather's.
_EQUIPMENT = re.compile(
    r"\b(inv|conver|string|mppt|igbt|heat ?sink|radia[td]or|cabinet|board|control|trafo|transform"
    r"|gen\b|genera|stator|rotor|winding|bear|cojinete|rodamiento|gear|hub|spinner|brake|motor"
    r"|engine|oil|aceite|oleo|hyd|cool|refrig|exhaust|escape|water|agua|soil|suelo|fuel|internal"
    r"|intern[oa]|indoor|inside|room|nac(elle)? temp)"
)
_KINDS = {
    "pv_power": _PV,
    "wind_power": _WIND,
    "hydro": r"hydro|hidr",
    "thermal": r"diesel|thermal|termic|termo|gas\b|fuel|combust|nuclear|coal|biomas"
    r"|geot|oil\b|genset|bunker",
}
_USERS = "consum|load|carga|house|home|casa"
_FLOW = re.compile(
    rf"(.+?) (?:to|a|hacia|para) ?(?:the |la |el |los )?(grid|rede?\b|bat+er|{_USERS})"
)
_GENSET = r"diesel|genset|gen set|generator|generador|gerador|grupo|motor|engine|dg(?=\d|\b)"
_PREFERRED = re.compile(r"\b(air|aire|ar|amb\w*|total|tot|system|ac|ghi|dni|dhi|mean|avg)\b")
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
    """Return whether a header names a numbered part of a plant, such as an inverter or a phase."""
    part = r"\b(inv|string|mppt|turbin|wtg|aerogen|(wt|[ep]?pv|fv|l) ?\d)"
    return bool(re.search(r"\d", name) and re.search(part, _text(name)))


def says_ac(name: str) -> bool:
    """Return whether a header says that its power is measured after the inverter."""
    return bool(re.search(r"\b[ep]?ac\b", _text(name)))


def says_air(name: str) -> bool:
    """Return whether a temperature's header says that it is the air's."""
    air = r"\b(air|aire|ar|t?amb\w*|tair|out(side|door)?|ext(ern\w+|erior)?|t?2 ?m|dry\w*)\b"
    return bool(re.search(air, _text(name)))


def is_of_a_machine(name: str) -> bool:
    """Return whether a header is one that only an inverter's or a turbine's own log has."""
    return bool(re.search(r"\b(mppt|rpm|[uv][ad]c|[vi]pv|(grid|ac|dc) volt)", _text(name)))


def is_of_a_turbine(name: str) -> bool:
    """Return whether a header names a part of a wind turbine."""
    return bool(re.search(r"\b(nacelle|gondola|blade|pitch|yaw|wtg|wind turbine)", _text(name)))


def is_genset(name: str) -> bool:
    """Return whether a header names a genset, like `Diesel 2` or `G3`."""
    numbered = r"(g|ge|gen|u|unit|unidad) ?\d"
    return kind_of_plant(name) in (None, "thermal") and bool(
        re.search(rf"\b({_GENSET}|{numbered})", _text(name))
    )


def kind_of_plant(name: str) -> str | None:
    """Return `pv_power`, `wind_power`, `hydro` or `thermal`, if a header or a cell names one."""
    text = _text(name)
    return next((kind for kind, word in _KINDS.items() if re.search(rf"\b({word})", text)), None)


def flow(name: str) -> tuple[bool, bool] | None:
    """For a header like `PV to grid`: whether it comes from PV, and whether it goes to the load."""
    match = _FLOW.search(_text(name))
    return match and (kind_of_plant(match[1]) == "pv_power", bool(re.match(_USERS, match[2])))


def is_forecast(name: str) -> bool:
    """Return whether a header says that its values are not measured."""
    return bool(_NOT_MEASURED.search(_text(name)))


def says_only_power(name: str) -> bool:
    """Return whether a header leaves open which kind of plant made the power, or if it is used."""
    return not re.search(rf"\b({_PV}|inver[st])|{_MEANINGS['load']}", _text(name))


def may_be_a_reading(name: str) -> bool:
    """Return whether a header is free of words such as `max`, `reactive` and `theoretical`."""
    text = re.sub(_SET_POINT, "", _text(name))
    return not (is_identifier(name) or _SOMETHING_ELSE.search(text) or _NOT_THE_WHOLE.search(text))


def _is_ruled_out(variable: str, name: str, unit: Unit | None) -> bool:
    text = _text(name)
    if variable in ("temp_air", "pressure", "relative_humidity"):
        return bool(_EQUIPMENT.search(text))
    if variable in DIRECTIONS:
        return bool(re.search(r"\brel", text))
    if variable == "wind_speed":  # in a grid's records, a bare "wind" is a wind farm's power
        return not (unit or re.search("sp(ee)?d|vel|ws", text))
    if variable == "load":
        # What a plant consumes is fuel, or power for its own pumps.
        return kind_of_plant(name) is not None and (unit is None or "consum" in text)
    if variable == "pv_power":
        other = unit is None and re.search(r"\b(speed|hours|horas|time|number)\b", text)
        return bool(other) or kind_of_plant(name) not in (None, variable)
    return False


def meaning(name: str, unit: Unit | None) -> tuple[str, float] | None:
    """Return the variable that a header names, and a score by which to choose among several.

    Power of an unnamed kind is given as `pv_power`, which `says_only_power` tells apart.
    """
    text = _text(name)
    if text.replace(" ", "_") in GLOSSARY:
        return text.replace(" ", "_"), 10
    is_power = unit is None or unit.stored == "kW"
    if not may_be_a_reading(name) or flow(name) or (re.search(_SET_POINT, text) and not is_power):
        return None
    score = 2 + bool(_PREFERRED.search(text)) / 2
    if re.search(r"\b(grid|net|red)\b", text):  # what crosses the meter may be only a part
        score -= 0.25
    if unit:
        score += 2 if unit.kind == "level" else 1
    for variable, pattern in _MEANINGS.items():
        if re.search(pattern, text) and (not unit or unit.stored == GLOSSARY[variable].unit):
            return None if _is_ruled_out(variable, name, unit) else (variable, score)
    if unit and unit.stored == "W/m2":
        return "ghi", score - 2
    if is_power and re.search(_ANY_POWER, text) and not kind_of_plant(name):
        return "pv_power", score - 2
    return None
