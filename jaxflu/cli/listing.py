"""jaxflu list"""

import tomllib

from ..data.writing import strict_json
from ..model.built_in import BUILT_IN, built_in_names
from .options import JsonOption
from .terminal import print_table, standard_output


def command(as_json: JsonOption = False) -> None:
    """List the built-in problems."""
    texts = {name: (BUILT_IN / f"{name}.toml").read_text("utf-8") for name in built_in_names()}
    titles = {name: tomllib.loads(text)["title"] for name, text in texts.items()}
    if as_json:
        with standard_output():
            print(strict_json({"problems": titles}))
    else:
        print_table(("name", "title"), titles.items())
