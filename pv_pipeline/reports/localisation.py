"""Texts, numbers and dates in the reader's language.

`locale/report.pot` holds the English texts, and `locale/LANGUAGE.po` their translations. A text's
key is its gettext context, because many keys are built from the values in a table."""

import io
import math
import re
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import cache, lru_cache
from pathlib import Path
from string import Formatter
from typing import Any

import pandas as pd
from babel import Locale, dates, lists, numbers
from babel.messages import Catalog, mofile, pofile
from babel.support import Translations

from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.forecasting.basis import read_basis
from pv_pipeline.forecasting.grid.actions import Action

LANGUAGES = {"en": "English", "es": "Español"}
UNKNOWN = "–"

_SPACE = "\N{NO-BREAK SPACE}"
_COUNT = r"\d[\d,]*"
_SIGNS = {"W/m2": "W/m²", "degC": "°C", "deg": "°"}


@cache
def catalogue(language: str) -> Catalog:
    """The gettext catalogue of a language. For English it is the template."""
    name = "report.pot" if language == "en" else f"{language}.po"
    with (Path(__file__).with_name("locale") / name).open("rb") as file:
        return pofile.read_po(file, abort_invalid=True)


@cache
def texts() -> dict[str, Any]:
    """The English text of each key. A text that has a plural is a pair of strings."""
    return {message.context: message.id for message in catalogue("en") if message.context}


@cache
def _message_patterns() -> list[tuple[str, re.Pattern[str]]]:
    """Each message's key and pattern, longest first. It may follow a place, such as `a.csv: `."""

    def pattern(text: str) -> re.Pattern[str]:
        pieces = (
            re.escape(words) + (f"(?P<{name}>{_COUNT if name == 'n' else '.+?'})" if name else "")
            for words, name, _, _ in Formatter().parse(text)
        )
        return re.compile(f"(?P<_place>[^:]+: )??{''.join(pieces)}")

    forms = [
        (key, form)
        for key, text in texts().items()
        if key.startswith("message.")
        for form in ([text] if isinstance(text, str) else text)
    ]
    return [(key, pattern(form)) for key, form in sorted(forms, key=lambda each: -len(each[1]))]


def unit_of(variable: str) -> str:
    """The unit of a variable as it is printed, such as `W/m²`. Net load is in kW."""
    unit = GLOSSARY[variable].unit if variable in GLOSSARY else "kW"
    return _SIGNS.get(unit, unit)


def decimals_for(size: float, most: int = 3) -> int:
    """How many decimals give three significant figures to a number of this size."""
    if not size or not math.isfinite(size):
        return 0
    return min(most, max(0, 2 - math.floor(math.log10(abs(size)))))


class Translator:
    """Writes plain text, never markup, in one language. A text with no translation is English."""

    def __init__(self, language: str) -> None:
        self.language, self._locale = language, Locale.parse(language)
        # Compiled in memory, so that there is no build step.
        mofile.write_mo(compiled := io.BytesIO(), catalogue(language))
        self._translations = Translations(io.BytesIO(compiled.getvalue()))
        self._thousands = self("format.thousands").strip("10")
        self._signs = str.maketrans(dict(zip(".,-", [*self.separators, "−"], strict=True)))

    def __call__(self, key: str, **values: object) -> str:
        """The text of a key, with its placeholders filled."""
        return str(self._translations.pgettext(key, texts()[key])).format(**values)

    @property
    def separators(self) -> str:
        """The decimal mark and then the thousands mark, as plotly takes them."""
        return numbers.get_decimal_symbol(self._locale) + self._thousands

    def term(self, section: str, name: str) -> str:
        """The text for a value from the tables, or the value itself if it has no text."""
        return self(f"{section}.{name}") if f"{section}.{name}" in texts() else name

    def counted(self, key: str, count: int, **values: object) -> str:
        """The singular or plural form of a text, with `count` in place of `{n}`."""
        one, many = texts()[key]
        text = str(self._translations.npgettext(key, one, many, count))
        return text.format(n=self.number(count, 0), **values)

    def message(self, english: str) -> str:
        """A step's message in this language, or as it is if no text under `message` fits it.

        The tables hold messages in English, with their values already filled in. So a message is
        matched with the English texts, and its values, which may be phrases, are translated too.
        """
        for key, pattern in _message_patterns() if self.language != "en" else ():
            if found := pattern.fullmatch(english):
                values = {name: self.message(value) for name, value in found.groupdict("").items()}
                place, count = values.pop("_place"), int(values.pop("n", "0").replace(",", ""))
                if isinstance(texts()[key], str):
                    return place + self(key, n=self.number(count, 0), **values)
                return place + self.counted(key, count, **values)
        return english

    def number(self, value: float | None, decimals: int | None = None) -> str:
        """A number, by default with three significant figures. A missing one is a dash."""
        if value is None or not math.isfinite(value):
            return UNKNOWN
        decimals = decimals_for(value) if decimals is None else decimals
        # As a float, the error of a model that diverged would end in meaningless digits.
        number = Decimal(str(value)) if abs(value) > 1e15 else float(value)
        return f"{number:z,.{decimals}f}".translate(self._signs)

    def percent(self, value: float | None, decimals: int = 0) -> str:
        """A percentage, from a value between 0 and 100."""
        return _with_unit(self.number(value, decimals), "%")

    def share(self, value: float) -> str:
        """A percentage with one decimal, which is never rounded to 0 or to 100."""
        if 0 < value < 0.1 or 99.9 < value < 100:
            return f"<{self.percent(0.1, 1)}" if value < 1 else f">{self.percent(99.9, 1)}"
        return self.percent(value, 1)

    def chance(self, value: float) -> str:
        """A probability in whole per cent, which is never called impossible or certain."""
        bound = "<" if value < 1 else ">" if value > 99 else ""
        return bound + self.percent(min(max(value, 1), 99))

    def level(self, value: float) -> str:
        """A percentage from a setting, with only the decimals that it has."""
        return self.percent(value, len(f"{value:g}".partition(".")[2]))

    def p_value(self, value: float) -> str:
        """A p-value with three decimals, or a bound if it is smaller than that."""
        return f"p < {self.number(0.001)}" if value < 0.001 else f"p = {self.number(value, 3)}"

    def amount(self, value: float | None, variable: str) -> str:
        """A value of a variable, with its unit."""
        return _with_unit(self.number(value), unit_of(variable))

    def energy(self, value: float | None, variable: str) -> str:
        """An energy in kWh, MWh or kWh/m². `value` is in the variable's unit times hours."""
        if value is None:
            return UNKNOWN
        if unit_of(variable) != "kW":
            return _with_unit(self.number(value / 1000), "kWh/m²")
        size, unit = (1000, "MWh") if abs(value) >= 1000 else (1, "kWh")
        return _with_unit(self.number(value / size), unit)

    def duration(self, length: timedelta) -> str:
        """A length of time in hours, or in minutes if it is not a whole number of hours."""
        minutes = round(length.total_seconds() / 60)
        return f"{minutes}{_SPACE}min" if minutes % 60 else f"{minutes // 60}{_SPACE}h"

    def delay(self, seconds: float) -> str:
        """A delay in days if it is a whole number of them, and else as `duration` writes it."""
        if seconds % 86400:
            return self.duration(timedelta(seconds=float(seconds)))
        return self.counted("errors.day_count", int(seconds // 86400))

    def member(self, name: str) -> str:
        """A member of an ensemble. One such as `ridge.weather_only` is for a fallback level."""
        model, _, level = name.partition(".")
        return f"{model} ({self.term('member', level)})" if level else name

    def hours(self, count: float) -> str:
        """A number of hours, with a decimal only if it is not whole."""
        return _with_unit(self.number(count, 0 if count % 1 == 0 else 1), "h")

    def place(self, latitude: float, longitude: float) -> str:
        """Coordinates in degrees, such as `0.70° S 90.33° W`."""
        north, south, east, west = self("format.compass").split()
        sides = (south if latitude < 0 else north, west if longitude < 0 else east)
        angles = (self.number(abs(angle), 2) for angle in (latitude, longitude))
        return " ".join(
            f"{angle}°{_SPACE}{side}" for angle, side in zip(angles, sides, strict=True)
        )

    def day(self, day: date, form: str = "date") -> str:
        """A date, in the pattern that the text `format.FORM` gives."""
        return _written_day(self.language, day.toordinal(), form)

    def moment(self, moment: datetime, form: str = "date") -> str:
        """A date and a 24-hour time, in the time zone that `moment` has."""
        return UNKNOWN if pd.isna(moment) else f"{self.day(moment, form)}, {moment:%H:%M}"

    def times(self, times: Iterable[time]) -> str:
        """Times of day as a list in a sentence, such as `06:00 and 18:00`."""
        return self.listed(f"{at:%H:%M}" for at in times)

    def listed(self, items: Iterable[object]) -> str:
        """Several things in a sentence, such as `1 and 3`."""
        return lists.format_list([str(item) for item in items], locale=self._locale)

    def money(self, amount: float, currency: str) -> str:
        """A whole amount of money, with the currency as the user wrote it."""
        return _with_unit(self.number(amount, 0), currency)

    def figure(self, value: float, unit: str) -> str:
        """A figure of a statement, with its unit and with no digit rounded away that counts."""
        decimals = {"%": 1, "h": 1, "kWh/L": 2}.get(unit, 0 if abs(value) >= 100 else 1)
        return _with_unit(self.number(value, decimals), unit)

    def units(self, running: dict[str, int]) -> str:
        """Numbers of gensets by name, such as `G1 and 2 × G2`."""
        names = [f"{n}{_SPACE}× " * (n > 1) + name for name, n in running.items() if n]
        return self.listed(names) if names else self("shift.none")

    def action(self, action: Action, units: int) -> str:
        """An order that cannot be misread. `units` is how many gensets have that name."""

        def word(count: int) -> str:
            words = self("format.counts").split()
            return words[count - 1] if count <= len(words) else str(count)

        if units == 1:
            return self(f"action.{action.kind}", name=action.unit)
        some = {"name": action.unit, "count": word(action.count)}
        if action.kind == "stop" and action.staying:
            left = self.counted("action.staying", action.staying, count_word=word(action.staying))
            return f"{self('action.stop_some', **some)}; {left}"
        if action.kind == "stop":
            return f"{self('action.stop_some', **some)}; {self('action.none_stays', **some)}"
        if action.staying:
            return self("action.start_more", total=word(action.staying + action.count), **some)
        return self("action.start_some", **some)

    def basis(self, basis: str) -> str:
        """Sentences that say what a forecast is based on, and why."""
        fallback, causes = read_basis(basis)
        text = self("forecast.made_from", basis=self.term("basis", fallback))
        why = "; ".join(self.term("cause", cause) for cause in causes)
        return f"{text} {self('forecast.because', causes=why)}" if causes else text


@cache
def translator(language: str) -> Translator:
    """The translator of a language, made once."""
    return Translator(language)


@lru_cache(maxsize=10_000)
def _written_day(language: str, ordinal: int, form: str) -> str:
    pattern = translator(language)(f"format.{form}")
    return dates.format_date(date.fromordinal(ordinal), pattern, language)


def _with_unit(number: str, unit: str) -> str:
    return number if number == UNKNOWN else f"{number}{_SPACE}{unit}"
