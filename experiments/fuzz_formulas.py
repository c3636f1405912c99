"""Seeded fuzzing of the formula parser and the problem file: only InputError may come out.

python experiments/fuzz_formulas.py [CASES]
"""

import random
import resource
import sys
import time

import jaxflu as jf
from jaxflu.model.file import built_in_names, loads, locate

PIECES = (
    *"+-*/^@()[],:<>=!.'\"{}#\n\t\\ 0179eE−×≤β²\0",
    *("**", "<=", "==", "1e308", "1e-400", "nan", "inf", "true", "[]", "{}", "[[1]]", "9" * 400),
    *("S", "I", "u", "t", "pi", "C", "N", "beta", "infection", "[0]", "[-9]", "[1:]", "(" * 70),
    *("exp(", "log(", "sum(", "max(", "where(", "integral(", "final(", "peak(", "[labels]"),
    *("1979-05-27", "{ file = 3 }", '{ file = "." }', "__class__", "lambda", "[flows.x]"),
)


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
    loaded, slowest = 0, 0.0
    for _ in range(cases):
        text, start = mutated(rng.choice(seeds), rng), time.process_time()
        try:
            loads(text)
            loaded += 1
        except jf.InputError as error:
            # Any other exception while a formula is evaluated is wrapped, but is still a fault.
            if "evaluating it raised" in error.cause:
                raise AssertionError(text) from error
        except Exception as error:
            raise AssertionError(text) from error
        slowest = max(slowest, time.process_time() - start)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{cases} cases: {loaded} loaded, the rest refused clearly")
    print(f"slowest {slowest:.2f} s, peak memory {memory:.0f} MB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30_000)
