import ast
import re
from datetime import date
from pathlib import Path
from string import Formatter

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pv_pipeline import reports
from pv_pipeline.cleaning import flags
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.forecasting import basis
from pv_pipeline.forecasting.ensemble import FALLBACK_LEVELS
from pv_pipeline.forecasting.grid.actions import Reason
from pv_pipeline.reports.localisation import Translator, catalogue, texts

EN, ES = Translator("en"), Translator("es")
SAME_IN_BOTH = {
    "data.variable",
    "plan.short_heading",
    "control.power_kw",
    "source.open_meteo",
    "training.no",
    "verdict.real",
}


def placeholders(text):
    forms = [text] if isinstance(text, str) else text
    return [sorted(name for _, name, _, _ in Formatter().parse(form) if name) for form in forms]


def test_spanish_lacks_no_text_and_no_placeholder():
    spanish = {message.context: message for message in catalogue("es") if message.context}
    assert {key: message.id for key, message in spanish.items()} == texts()
    assert len(texts()) == len(catalogue("en")), "a key is used twice"
    for key, message in spanish.items():
        forms = message.string if message.pluralizable else [message.string]
        assert all(forms) and not message.fuzzy, key
        assert placeholders(message.string) == placeholders(message.id), key
        assert message.string != message.id or key in SAME_IN_BOTH or key.startswith("format."), key


def test_every_key_written_out_in_the_code_has_a_text():
    files = [p for p in Path(reports.__file__).parent.rglob("*.*") if p.suffix in (".py", ".html")]
    code = "".join(path.read_text(encoding="utf-8") for path in files)
    sections = "|".join({key.partition(".")[0] for key in texts()})
    used = set(re.findall(rf'"((?:{sections})\.\w*[a-z])"', code))
    assert len(used) > 100
    assert {key for key in used if not key.endswith(".html")} <= set(texts())


def test_templates_hold_no_words_of_their_own():
    names = {"pv", "pipeline", "RMSE", "MAE", "SHA", "Open", "Meteo", "com", "CC", "BY", "nbsp"}
    for path in (Path(reports.__file__).parent / "templates").iterdir():
        logic = r"\{\{.*?\}\}|\{%.*?%\}|\{#.*?#\}"
        text = re.sub(logic, " ", path.read_text(encoding="utf-8"), flags=re.S)
        text = re.sub(r'<code>.*?</code>|<[^>]*>| data-\w+="| hidden\b', " ", text)
        assert set(re.findall(r"[A-Za-z]{2,}", text)) <= names, path.name


def test_every_name_that_the_tables_hold_is_translated():
    causes = [v for k, v in vars(basis).items() if k.isupper() and isinstance(v, str)]
    for section, names in {
        "variable": GLOSSARY,
        "basis": basis.BASES,
        "cause": causes,
        "reason": Reason,
        "member": FALLBACK_LEVELS.keys() & basis.BASES,
        "flag": [*flags.KEPT, *flags.REJECTED, *flags.FILLS],
    }.items():
        assert {f"{section}.{name}" for name in names} <= set(texts())


@pytest.mark.parametrize(
    ("value", "english", "spanish"),
    [
        (12345.6, "12,346", "12\xa0346"),
        (3.14159, "3.14", "3,14"),
        (-0.25, "−0.250", "−0,250"),
        (-1e-9, "0.000", "0,000"),
        (0, "0", "0"),
        (1e30, "1" + ",000" * 10, "1" + "\xa0000" * 10),
        (float("inf"), "–", "–"),
        (float("nan"), "–", "–"),
        (None, "–", "–"),
    ],
)
def test_numbers(value, english, spanish):
    assert (EN.number(value), ES.number(value)) == (english, spanish)


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e9, 1e9))
def test_a_spanish_number_reads_back(value):
    written = ES.number(value).replace("\xa0", "").replace(",", ".").replace("−", "-")
    assert float(written) == pytest.approx(value, rel=0.006, abs=0.0006)


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [EN.share(value).replace("\xa0", "") for value in (0, 0.01, 99.99, 100)]
    assert shares == ["0.0%", "<0.1%", ">99.9%", "100.0%"]


@pytest.mark.parametrize(
    ("count", "text"), [(0, "0 redes"), (1, "1 red"), (1200, "1\xa0200 redes")]
)
def test_plurals(count, text):
    assert ES.counted("page.grid_count", count) == text


def test_a_users_text_is_never_read_as_a_placeholder():
    name = "{n} %(n)s <b>|"
    assert EN.counted("fault.has no forecast", 1, names=name).startswith(f"{name} has no forecast")


def test_dates():
    assert EN.day(date(2024, 9, 4), "long") == "Wednesday 4 September 2024"
    assert ES.day(date(2024, 9, 4), "long") == "miércoles, 4 de septiembre de 2024"
    assert (EN.day(date(2024, 9, 4)), ES.day(date(2024, 9, 4))) == ("4 Sep 2024", "4 sept 2024")
    assert ES.day(date(2024, 12, 30), "month_year") == "dic 2024"
    assert ES.moment(pd.Timestamp("2024-05-10 23:30-06:00"), "short") == "vie 10 may, 23:30"


def test_an_unknown_fallback_is_still_told():
    assert ES.basis("guess: fog, not trained") == (
        "El pronóstico se basa en guess. Motivo: fog; no hay ningún modelo entrenado."
    )


@pytest.mark.parametrize(
    ("english", "spanish"),
    [
        (
            "a.csv: Dropped 1,200 duplicates of load.",
            "a.csv: Descartado: 1\xa0200 duplicados de load.",
        ),
        ("Took 1 code such as -9999 as missing.", "Sin dato: 1 código como -9999."),
        (
            "physical does not suit p/load: load has no physical model.",
            "physical no sirve para p/load: load no tiene modelo físico.",
        ),
        ("Every cell of {n} is empty.", "Todas las celdas de {n} están vacías."),
        ("Something new.", "Something new."),
    ],
)
def test_a_stored_message_is_translated_with_its_values(english, spanish):
    assert (EN.message(english), ES.message(english)) == (english, spanish)


def test_the_steps_still_use_the_words_of_each_translated_message():
    trees = (ast.parse(p.read_bytes()) for p in Path(reports.__file__).parents[1].rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    code = " ".join(str(node.value) for node in nodes)
    # These are put together from several strings.
    joined = {"small_gain_beside", "on_line", "on_row", "periods", "misplaced"}
    for key, text in texts().items():
        section, _, name = key.partition(".")
        if section == "message" and isinstance(text, str) and name not in joined:
            longest = max(re.split(r"\{\w+\}|\(first:", text), key=len)
            assert longest.strip(" .").removeprefix("rows") in code, key
