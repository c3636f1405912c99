"""jaxflu show"""

from .options import ProblemArgument, SetOption, load_problem


def command(source: ProblemArgument, settings: SetOption = None) -> None:
    """Print a problem as TOML, to start your own from."""
    from ..model.file import BUILT_IN, locate
    from ..model.writing import file_text

    problem, path = load_problem(source, settings), locate(source)
    # A built-in file is shown with its comments, which say what was assumed.
    unchanged = path.parent == BUILT_IN and not settings
    print(path.read_text("utf-8") if unchanged else file_text(problem), end="")
