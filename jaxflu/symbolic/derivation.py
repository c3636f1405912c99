"""The mathematics of a problem, as a paper would print it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

from ..analysis.frozen import require_concrete
from ..model.base import require_whole
from ..model.problem import Problem, require_problem, spec_of
from .conditions import Conditions
from .document import Paragraph, Section, as_latex_file, as_notebook_latex
from .statement import Statement, in_notebook
from .threshold import Threshold
from .writer import Derived, Writer

_MOST_NAMED = 12
# How to speak of each kind of result that may be missing.
_DESCRIPTIONS = {
    "equations": "the equation of",
    "definitions": "the definition of",
    "events": "the event",
    "objective": "the objective",
    "horizon": "the horizon",
    "bounds": "the bounds of",
    "constraints": "the constraint",
    "hamiltonian": "the Hamiltonian",
    "costates": "the costate equation of",
    "final_conditions": "the final costate of",
    "jumps": "the costate's jump at",
    "stationarity": "the Hamiltonian's slope in",
    "control_laws": "the control law of",
    "multipliers": "the multiplier of",
    "decisions": "the best value of",
    "disease_free": "the disease-free value of",
    "r0": "a formula for R0",
}


@dataclass(frozen=True, eq=False, repr=False)
class Derivation:
    """The result of `derive`. A notebook shows it typeset, and `latex` is a whole document.

    Each formula is a string in the problem file's language, with the attributes `sympy` and
    `latex`. It may use the problem's `definitions`, and `costate_S` for the costate of S.

    - `equations`, `costates`: dX/dt and dλ/dt, by compartment.
    - `hamiltonian`: the running cost, plus each costate times its rate of change, plus the
      constraints at their `multipliers`, whose names are given by constraint.
    - `final_conditions`: each costate at the horizon. `jumps` has, for each event, the costate
      just before it less the costate just after it.
    - `control_laws`: each control's best value, within its bounds. `stationarity` has the slope of
      the Hamiltonian in each control, and `switching_functions` those of the linear ones.
    - `r0`: with the controls off. It may use `disease_free_S`, whose value is in `disease_free`.
    - `omitted`: the reason for whatever is missing, under keys such as "control_laws.u".
    - `notes`: where the formulas hold, if not everywhere.
    """

    problem: Problem
    equations: dict[str, Derived]
    definitions: dict[str, Derived]
    hamiltonian: Derived | None
    costates: dict[str, Derived]
    final_conditions: dict[str, Derived]
    jumps: dict[str, dict[str, Derived]]
    stationarity: dict[str, Derived]
    control_laws: dict[str, Derived]
    switching_functions: dict[str, Derived]
    multipliers: dict[str, str]
    r0: Derived | None
    disease_free: dict[str, Derived]
    omitted: dict[str, str]
    notes: tuple[str, ...]
    # The statement of the problem, what follows from it, and the tables of symbols.
    _stated: list[Section] = field(kw_only=True)
    _derived: list[Section] = field(kw_only=True)
    _symbols: Section = field(kw_only=True)

    @property
    def latex(self) -> str:
        """A LaTeX document with every formula, and a table of the parameters."""
        source = spec_of(self.problem).source
        credit = [Section("Source", [Paragraph([source])])] if source else []
        return as_latex_file(self.problem.title, [*self._sections, self._symbols, *credit])

    @property
    def _sections(self) -> list[Section]:
        return [*self._stated, *self._derived]

    def _summary(self) -> dict[str, object]:
        names = (each.name for each in fields(self) if each.name[0] != "_")
        shown = {name: getattr(self, name) for name in names if name != "problem"}
        return {"title": self.problem.title} | shown

    def __repr__(self) -> str:
        return f"Derivation({self.problem.title!r}, omitted={list(self.omitted)})"

    def __str__(self) -> str:
        groups: dict[str, Sequence[str]] = {
            "Equations": _lines("d{}/dt", self.equations) + _lines("{}", self.definitions),
            "Hamiltonian": [self.hamiltonian] if self.hamiltonian else [],
            "Costates": _lines("d costate_{}/dt", self.costates),
            "At the horizon": _lines("costate_{}", self.final_conditions),
            **{
                f"Jumps at the time of {event}": _lines("costate_{} before - after", jumps)
                for event, jumps in self.jumps.items()
            },
            "Control laws": _lines("{}", self.control_laws),
            "Switching functions": _lines("dH/d{}", self.switching_functions),
            "Slopes of the Hamiltonian": _lines(
                "dH/d{}", {n: x for n, x in self.stationarity.items() if n not in self.control_laws}
            ),
            "Multipliers": [f"{symbol} for {name}" for name, symbol in self.multipliers.items()],
            "Basic reproduction number": ([f"R0 = {self.r0}"] if self.r0 else [])
            + _lines("disease_free_{}", self.disease_free),
            "Notes": list(self.notes),
            "Not derived": _omissions(self.omitted),
        }
        parts = ["\n  ".join([title, *lines]) for title, lines in groups.items() if lines]
        return "\n\n".join(filter(None, [self.problem.title, *parts]))

    def _repr_html_(self) -> str:
        return in_notebook(self.problem.title, self._sections)

    def _repr_latex_(self) -> str:
        return as_notebook_latex(self._sections)


def derive(problem: Problem) -> Derivation:
    """The problem's equations, Hamiltonian, costate equations, control laws and R0, as formulas.

    Whatever cannot be derived is named in the result's `omitted`, and the rest is still given.
    """
    require_problem(problem)
    require_whole(problem, "derive")
    require_concrete("derive", problem)
    writer = Writer(problem)
    statement = Statement(writer)
    conditions = Conditions(writer)
    threshold = Threshold(writer)
    derived = [*conditions.sections, *threshold.sections]
    if writer.omitted:
        sentences = [Paragraph([each]) for each in _omissions(writer.omitted)]
        derived.append(Section("Not derived", sentences))
    return Derivation(
        problem=problem,
        equations=writer.by_spelling(statement.equations),
        definitions=writer.by_spelling(statement.definitions),
        hamiltonian=conditions.hamiltonian,
        costates=writer.by_spelling(conditions.costates),
        final_conditions=writer.by_spelling(conditions.final_conditions),
        jumps={name: writer.by_spelling(each) for name, each in conditions.jumps.items()},
        stationarity=conditions.stationarity,
        control_laws=conditions.control_laws,
        switching_functions=conditions.switching_functions,
        multipliers=conditions.multipliers,
        r0=threshold.r0,
        disease_free=writer.by_spelling(threshold.disease_free),
        omitted=writer.omitted,
        notes=(*statement.notes, *conditions.notes),
        _stated=statement.sections,
        _derived=derived,
        _symbols=statement.symbols(),
    )


def _lines(left: str, formulas: dict[str, Derived]) -> list[str]:
    return [f"{left.format(name)} = {formula}" for name, formula in formulas.items()]


def _omissions(omitted: dict[str, str]) -> list[str]:
    """One sentence for all the results of a kind that are missing for the same reason."""
    groups = defaultdict(list)
    for key, reason in omitted.items():
        kind, _, name = key.partition(".")
        groups[kind, reason].append(name)
    sentences = []
    for (kind, reason), names in groups.items():
        listed = names if len(names) <= _MOST_NAMED else [*names[:3], f"{len(names) - 3} more"]
        subject = f"{_DESCRIPTIONS[kind]} {', '.join(listed)}".strip()
        sentences.append(f"{subject[0].upper()}{subject[1:]}: {reason}.")
    return sentences
