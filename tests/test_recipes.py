"""Every recipe of the manual converges, to a policy that a simulation confirms."""

import re
import tomllib
from pathlib import Path

import pytest
import tomli_w

import jaxflu as jf

PAGE = (Path(__file__).parent.parent / "docs" / "recipes.md").read_text("utf-8")
MODEL, *PARTS = re.findall(r"^```toml\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
RECIPES = dict(zip(re.findall(r"^## (.*)", PAGE, re.MULTILINE), PARTS, strict=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a decision lies on its bound")
@pytest.mark.parametrize("question", RECIPES)
def test_a_recipe_solves(question, tmp_path):
    keys = tomllib.loads(MODEL)
    for key, value in tomllib.loads(RECIPES[question]).items():
        keys[key] = keys.get(key, {}) | value if isinstance(value, dict) else value
    (tmp_path / "sir.toml").write_text(tomli_w.dumps(keys))
    problem = jf.load(tmp_path / "sir.toml")
    solution = jf.solve(problem)
    assert solution.converged and (solution.status == "converged" or solution.method == "search")
    free = solution.controls.keys() - keys.get("rules", {})
    policy = {name: solution.controls[name][:-1] for name in free}
    again = jf.simulate(solution.problem, policy)
    assert again.objective == pytest.approx(float(solution.objective), rel=1e-5)
    assert solution.objective != pytest.approx(float(jf.simulate(problem).objective), rel=1e-3)
