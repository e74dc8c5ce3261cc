"""What agencies call their columns and their totals, in their languages."""

import re

from stochepi.data.cells import Cell, folded

WEEK_WORDS = (
    "weeks?|wk|ww|woche|kw|cw|semaine|sem|semana|se|settimana|vecka|uke|uge|viikko|vko|tydzie[nń]|t[yý]den|"
    "h[eé]t|hafta|недел[яи]|нед|тиждень|주차?|週別?|周"
)
_UNITS = {
    "day": "days?|dd|tag|jour|d[ií]a|giorno|dag|день|일|日",
    "week": WEEK_WORDS,
    "month": "months?|mm|monat|mois|m[eê]s|mese|maand|m[aå]ned|m[aå]nad|месяц|월|月份?",
    "quarter": "quarter|quartal|trimestre|квартал|분기",
    "year": "years?|yr|yyyy|jahr|ann[eé]e|an|a[nñ]o|anio|anno|jaar|[aå]r|vuosi|rok|год|рік|연도|년도?|年份?",
}
_QUALIFIERS = (
    "iso|mmwr|cdc|epi|epidemiological|[eé]pid[eé]miologique|epidemiol[oó]gica|calendar|kalender|currentmmwr|number|num|"
    "num[eé]ro|nummer|no|nr|of|the|de|del|report|reporting|melde|berichts|onset|notification|statistik|sterbe|номер|"
    "發病|報告|診断|发病"
)
_BESIDE = f"(?:{_QUALIFIERS}|{_UNITS['year']}){{0,3}}"
_UNIT_NAMES = {unit: re.compile(f"{_BESIDE}(?:{words}){_BESIDE}") for unit, words in _UNITS.items()}
_LONGEST_NAME = 40
_DATE_NAMES = re.compile(r"(.*[ _])?(date|.*datum|data|fecha|дата|날짜|일자|日付|日期|年月日)([ _].*)?")
_TIME_NAMES = re.compile(r"(t|time|times|days?|weeks?|months?|years?|tag|zeit|день)( ?\(.*\))?")
_WEEK_STARTS = re.compile(
    r"(week|woche|semaine|semana).*(start|begin|commenc|anfang)|(start|d[eé]but|inicio).*(week|sem)"
)
_ISO_NAMES = re.compile(r"iso|kw|woche|semaine|settimana|vecka|uke|uge|viikko|tydzie|t[yý]den|недел")
_TOTALS = (
    "(grand |national )?(totals?|totale|totaal|totalt|sum|summe|suma|gesamt|insgesamt|итого|всего|all|alle|"
    "tous|todos|overall|ogółem|celkem|합계|총계|소계|계|누적|合計|総数|合计|总计|總計|累計|累计)"
)
_TOTAL_LABELS = re.compile(_TOTALS + "( (ages?|sexes|regions|groups|general|général|national))?")
_CODE_WORDS = {"id", "code", "codes", "codice", "codigo", "código", "cod", "kod", "код", "코드", "コード", "key"}
_PLACES = (
    "dep|dept|d[eé]partement|department|reg|r[eé]gion|regione|state|county|district|province|provincia|prefecture|"
    "canton|kanton|commune|municipality|(?:land)?kreis|bezirk|zone|location|site|geo"
)
_CODE_NAMES = re.compile(
    rf"(.* )?(fips|geoid|nuts ?\d?|ags|gkz|plz|insee)( .*)?|uid|iso ?\d|zip|postcode|({_PLACES})( (no|nr|num|number))?|"
    r"sex|sexe|sexo|gender|geschlecht|age|age ?group|cl age\d*|lat|long?|latitude|longitude"
)


def unit_named(name: Cell) -> str:
    """The unit of time that a column is named for and nothing else, as "MMWR week" or "Meldejahr" are; or ""."""
    letters = re.sub(r"\(.*\)|[\W\d_]", "", folded(name)[: 2 * _LONGEST_NAME])[:_LONGEST_NAME]
    return next((unit for unit, pattern in _UNIT_NAMES.items() if pattern.fullmatch(letters)), "")


def unit_mentioned(name: str) -> str:
    """The unit of time that a column is named for, or else that is one of the words of its name; or ""."""
    units = [unit_named(name), *map(unit_named, _words(name))]
    return next((unit for unit in _UNITS if unit in units), "")


def names_date(name: Cell) -> bool:
    """Whether a column is called a date."""
    return bool(_DATE_NAMES.fullmatch(folded(name)[: 2 * _LONGEST_NAME]))


def names_time(name: Cell) -> bool:
    """Whether a column is called a date, or by one of the names under which plain numbers are times."""
    return names_date(name) or bool(_TIME_NAMES.fullmatch(folded(name)))


def names_week_start(name: str) -> bool:
    """Whether a column's name says that its dates are the first days of weeks."""
    return bool(_WEEK_STARTS.search(folded(name)[: 2 * _LONGEST_NAME]))


def week_system_named(text: str) -> str:
    """The system that a name or a label implies. The countries whose words count here number weeks by ISO alone."""
    words = folded(text)
    return "cdc" if re.search("mmwr|cdc", words) else "iso" if _ISO_NAMES.search(words) else ""


def names_total(cell: Cell) -> bool:
    """Whether a label says no more than that its row is a total, as "Total" and "All ages" do."""
    return bool(_TOTAL_LABELS.fullmatch(folded(cell)))


def begins_summary(cell: Cell) -> bool:
    """Whether a cell begins as those do that mark a total or an average below a table."""
    return bool(re.match(rf"(?:{_TOTALS}|average|mean)\b", folded(cell)))


def names_code(name: str) -> bool:
    """Whether a column's name says that its numbers label rows or places, and count nothing."""
    words = _words(name)
    return bool(words) and bool({words[0], words[-1]} & _CODE_WORDS or _CODE_NAMES.fullmatch(" ".join(words)))


def _words(name: str) -> list[str]:
    """Those of a name such as "region_code" or "BundeslandID"."""
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[: 2 * _LONGEST_NAME])))
