"""What the name of a column says, word by word: "episode" does not say "ISO"."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


DATE = _set("date dates datum fecha data dato dt ending дата 日期 日付")
DAY = _set("day days tag tage jour jours dia dias giorno dag день")
WEEK = _set(
    "week weeks wk yw woche wochen kw semaine semana settimana vecka uke uge viikko tydzien tyden "
    "hafta неделя 週 周 주"
)
MONTH = _set("month months monat mois mes mese maand месяц")
YEAR = _set("year yr jahr annee ano anno jaar ar vuosi rok год 年")
SEASON = _set("season saison temporada stagione seizoen sasong sesong sezon epoca сезон")
TIME = _set("t time zeit temps tiempo tempo tijd")
NUMBER = _set("n no nr num number nummer numero")
CALENDAR = _set("iso mmwr cdc epi calendar kalender")
AGE = _set("age alter edad eta idade leeftijd")
IDENTIFIER = _set("id identifier uid uuid")
TOTAL = _set(
    "total totals totale totales totali totaux totais totaal totalt sum summe suma "
    "gesamt insgesamt gesamtbevolkerung zusammen samtliga ialt yhteensa razem ogolem "
    "celkem osszesen toplam всего итого 合計 合计 総数 総計 總計 总计 計 계 합계 전체"
)
ALL = _set("all overall alle alla ensemble tous toutes tout todos todas tutti tutte kaikki все")
# What a total is taken over, as in "All ages" and "Total de la population".
WHOLE_OF = AGE | _set(
    "grand general generale geral of the de des du la le les las los as os i en both combined "
    "ages aged group groups band bands categories persons people population usual residents sexes "
    "regions areas states weeks altersgruppen altersklassen personen bevolkerung confondus groupes "
    "edades grupos poblacion idades faixas etarias populacao popolazione leeftijden bevolking "
    "aldrar aldre возрасты население"
)

_RELEASE = re.compile(
    r"\b(as ?(of|at)|releas\w*|issued?|vintage|version|snapshot|publi(shed|cation)"
    r"|datenstand|stand)\b"
)
_REPORT = _set("report reported reporting update updated revised revision notified notification")

_STARTS = _set(
    "start starts starting begin begins beginning commencing commence commenced beginn anfang "
    "debut inicio inizio"
)
_ENDS = _set("end ends ending ended ende fin fim einde eind")
# These have other meanings too, so they count only beside words of the calendar.
_FROM = _set("from since first wc von vom ab du depuis desde del dal da de van vanaf fra fran od")
_TO = _set("to until till through thru last we bis au hasta al a ate fine tot til do")
_PLAIN = (
    DATE | DAY | WEEK | MONTH | TIME | CALENDAR | _set("of the period periode report reporting")
)

# Words that are written together with others, as in "isoweekstartdate" and "Meldewoche".
_JOINED = re.compile(
    r"((?:date|week|month)(?:s$)?|datum|wochen?|monat|year|jahr|season|saison|period(?:e$)?"
    r"|^(?:day|tag|time)(?=n(?:o|r|um|umber|ummer)?$)|mmwr|yw$|^(?:cdc|iso)(?=epi|wk)|epi(?=week|wk|year)|wk)"
)
# "Epidemiological" in the languages above, also as in "semanaepi" and "sem_epi".
_EPIDEMIOLOGICAL = re.compile(
    r"epidemiolog(?:ical|ic[oa]?|ique|ische?|iske?)s?|(?<![a-z])epid(?:em)?(?![a-z])"
)
_EPI_WEEK = re.compile(r"(?<![a-z])sem(?:ana|aine)?[\W_]*epi(?![a-z])")
_WHOLE = re.compile(r"(up|candi|man|vali|se|accommo)date[sd]?|.*(ly|weekdays?|wochentag|years)")


def without_accents(text: str) -> str:
    letters = (c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    return unicodedata.normalize("NFKC", "".join(letters))


@lru_cache(maxsize=2**14)
def words(name: str) -> tuple[str, ...]:
    """The words of a name in lower case, without a remark in brackets at its end."""
    text = re.sub(r"(?<=\w)\s*[(\[](?!iso|mmwr|cdc|start|end).*", "", name[:200], flags=re.I)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_accents(text)).casefold()
    text = _EPI_WEEK.sub("semana epi", _EPIDEMIOLOGICAL.sub(" epi ", text))
    tokens = re.findall(r"[^\W\d_]+|\d+", re.sub(r"\bw/([ce])\b", r"w\1", text))
    split = ([token] if _WHOLE.fullmatch(token) else _JOINED.split(token) for token in tokens)
    return tuple(word for parts in split for word in parts if word)


def says(name: str, meaning: frozenset[str]) -> bool:
    return not meaning.isdisjoint(words(name))


def says_only(name: str, meaning: frozenset[str]) -> bool:
    """Whether the name has this meaning and no other, as "ISO week no." has."""
    return says(name, meaning) and set(words(name)) <= meaning | NUMBER | CALENDAR


def names_release(name: str, *, surely: bool = False) -> bool:
    """Whether the name is like "as_of" or "issue". One like "report_date" only may be that."""
    return bool(_RELEASE.search(" ".join(words(name)))) or (not surely and says(name, _REPORT))


def edge(name: str) -> Literal["first", "last"] | None:
    """Which day of a period the name announces, if either."""
    found = words(name)
    others = set(found) - _PLAIN
    if says(name, _STARTS):
        return "first"
    if says(name, _ENDS) or (others and others <= _TO):
        return "last"
    return "first" if (others and others <= _FROM) or found[-2:] == ("week", "of") else None


def is_plain_edge(name: str) -> bool:
    """Whether the name is like "from" or "end_day", and not like "age_end"."""
    return edge(name) is not None and set(words(name)) <= _PLAIN | _STARTS | _ENDS | _FROM | _TO
