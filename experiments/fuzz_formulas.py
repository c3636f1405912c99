"""Seeded fuzzing of the formula parser and the problem file: only InputError may come out,
and whatever loads must save and load again unchanged.

python experiments/fuzz_formulas.py [CASES]
"""

import random
import resource
import sys
import time
import warnings

import jaxflu as jf
from jaxflu.model.file import built_in_names, loads, locate
from jaxflu.model.problem import spec_of
from jaxflu.model.writing import file_text

PIECES = (
    *"+-*/^@()[],:<>=!.'\"{}#\n\t\\ 0179eE−×≤β²\0",
    *("**", "<=", "==", "1e308", "1e-400", "nan", "inf", "true", "[]", "{}", "[[1]]", "9" * 400),
    *("S", "I", "u", "t", "pi", "C", "N", "beta", "infection", "[0]", "[-9]", "[1:]", "(" * 70),
    *("exp(", "log(", "sum(", "max(", "where(", "integral(", "final(", "peak(", "[labels]"),
    *("1979-05-27", "{ file = 3 }", '{ file = "." }', "__class__", "lambda", "[flows.x]"),
    *("%", "floor(", "eventual(", "lag(", "lag(I,", "steps(t,", "interp(t,[1,2],", "transpose("),
    *(",age)", ",place)", "t==3", "first", "levels=", "hold=", "rate=", "axes=", "values="),
    *("[groups]", "[history]", "[decisions]", "[events]", "[priors]", '["age"]', "header=true"),
)

# What the built-in problems leave out, on two axes of one length.
EVERYTHING = """horizon = "T"
minimize = "sum(peak(I)) + T + integral(sum(u) + w) - eventual(sum(S))"
[groups]
place = ["north", "south"]
age = ["young", "old"]
[initial]
S = "N - I"
I = { values = 1, axes = ["place", "age"] }
[parameters]
N = [[10, 20], [30, 40]]
C = { values = [[2, 1], [1, 3]], axes = ["age", "age"] }
risk = { values = [1, 2], axes = ["age"] }
days = [0, 5, 9]
T = 20
delay = 2
[decisions]
T = [5, 30]
[controls]
u = { bounds = [0, 1], rate = 0.1, axes = ["place"] }
w = { levels = [0, 0.5, 1], hold = 3 }
[history]
I = 0
[definitions]
beta = "interp(t, days, [1, 2, 1])*steps(t % 7, [0, 5], [1, 0.5])*(floor(t) != 3)"
[flows]
infection = { from = "S", to = "I", rate = "beta*(1 - u)*S*(lag(I, delay)/N @ transpose(C))" }
recovery = { from = "I", rate = "(1 + w)*risk*I" }
[events]
first = { at = [1, "delay"], from = "S", amount = "S/10" }
[constraints]
doses = "sum(first, age) <= 9"
beds = "peak(sum(I, place)) <= 30*risk"
[outcomes]
cases = "integral(infection)"
[observe]
tests = { mean = "I[0]/N[0]", noise = "binomial", column = ["a", "b"], trials = "n" }
[priors]
delay = "normal(2, 1)"
"""


def mutated(text: str, rng: random.Random) -> str:
    for _ in range(rng.randint(1, 3)):
        added = "".join(rng.choices(PIECES, k=rng.randint(0, 6)))
        if rng.random() < 0.3:
            lines = text.split("\n")
            index = rng.randrange(len(lines))
            value = rng.choice([added, f'"{added}"', rng.choice(lines).partition("=")[2]])
            lines[index] = f"{lines[index].partition('=')[0]}= {value}"
            text = "\n".join(lines)
        else:
            quotes = [index for index, character in enumerate(text) if character == '"'] or [0]
            start = rng.choice(quotes) + rng.randint(0, 12)
            text = text[:start] + added + text[start + rng.choice([0, 0, 1, 4]) :]
    return text


def main(cases: int) -> None:
    rng = random.Random(0)
    seeds = [locate(name).read_text("utf-8") for name in built_in_names()]
    seeds += [EVERYTHING] * (len(seeds) // 2)
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    loads(EVERYTHING)
    loaded, slowest = 0, 0.0
    for _ in range(cases):
        text, start = mutated(rng.choice(seeds), rng), time.process_time()
        try:
            problem = loads(text)
            loaded += 1
        except jf.InputError as error:
            # Any other exception while a formula is evaluated is wrapped, but is still a fault.
            if "evaluating it raised" in error.cause:
                raise AssertionError(text) from error
        except Exception as error:
            raise AssertionError(text) from error
        else:
            if spec_of(loads(file_text(problem))) != spec_of(problem):
                raise AssertionError(f"saving changed this problem:\n{text}")
        slowest = max(slowest, time.process_time() - start)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{cases} cases: {loaded} loaded, the rest refused clearly")
    print(f"slowest {slowest:.2f} s, peak memory {memory:.0f} MB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30_000)
