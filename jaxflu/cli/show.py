"""jaxflu show"""

import io
import sys

from ..model.built_in import BUILT_IN, locate
from .options import ProblemArgument, SetOption, load_problem
from .terminal import standard_output


def command(source: ProblemArgument, settings: SetOption = None) -> None:
    """Print a problem as TOML, to start your own from."""
    from ..model.writing import file_text

    problem = load_problem(source, settings)
    path = locate(source)
    # A built-in file is shown with its comments, which say what was assumed.
    unchanged = path.parent == BUILT_IN and not settings
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The output is a TOML file, which is UTF-8 whatever the locale.
        sys.stdout.reconfigure(encoding="utf-8")
    text = path.read_text("utf-8") if unchanged else file_text(problem)
    with standard_output():
        print(text, end="")
