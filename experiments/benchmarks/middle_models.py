"""Three families of models of any size, as the text of problem files. The values are invented."""

import numpy as np


def by_age(count: int) -> str:
    """A daily supply of vaccine for so many ages, and a budget of school closure."""
    ages = (np.arange(count) + 0.5) * 80 / count
    people = 1000 * np.random.default_rng(count).integers(600, 1400, count).astype(float)
    activity = 1.6 - ages / 80
    mixing = np.exp(-(((ages[:, None] - ages) / 12) ** 2)) + 0.07
    contacts = mixing * np.outer(activity, activity) * people / people.sum()
    contacts *= 13 / np.abs(np.linalg.eigvals(contacts)).max()
    return f"""
horizon = 182
intervals = 26
minimize = "integral(sum(risk*recovery))"

[initial]
S = "0.9999*N"
V = "0*N"
E = "0*N"
I = "0.0001*N"

[parameters]
N = {people.tolist()}
C = {contacts.round(3).tolist()}
q = {1.6 * 0.4 / 13}
risk = {np.geomspace(2e-5, 8e-3, count).tolist()}
pupil = {((ages > 5) & (ages < 25)).astype(int).tolist()}

[definitions]
force = "q*(C @ (I/N) - 0.7*close*pupil*(C @ (pupil*I/N)))"

[controls]
v = {[[0] * count, [0.05] * count]}
close = [0, 1]

[flows]
infection = {{ from = "S", to = "E", rate = "force*S" }}
breakthrough = {{ from = "V", to = "E", rate = "0.4*force*V" }}
onset = {{ from = "E", to = "I", rate = "E/1.5" }}
recovery = {{ from = "I", rate = "0.4*I" }}
vaccination = {{ from = "S", to = "V", rate = "v*S" }}

[constraints]
supply = "sum(vaccination) <= {3000 * count}"
school_days = "integral(close) <= 21"
"""


def written_out(compartments: int) -> str:
    """The susceptible and an illness in stages, each a compartment with a name of its own."""
    stages = [f"I{number}" for number in range(1, compartments)]
    initial = "\n".join(f"{name} = {0.01 * (name == 'I1')}" for name in stages)
    onward = [*(f'to = "{name}", ' for name in stages[1:]), ""]
    flows = "\n".join(
        f'past_{name} = {{ from = "{name}", {to}rate = "pace*{name}" }}'
        for name, to in zip(stages, onward, strict=True)
    )
    return f"""
horizon = 100
intervals = 50
minimize = "integral(u^2)"

[initial]
S = 0.99
{initial}

[parameters]
beta = 0.25
pace = {len(stages) / 8}

[definitions]
I = "{" + ".join(stages)}"

[controls]
u = [0, 0.6]

[flows]
infection = {{ from = "S", to = "I1", rate = "(1 - u)*beta*S*I" }}
{flows}

[constraints]
beds = "I <= 0.1"
"""


def viruses(count: int) -> str:
    """So many viruses that share the beds, each with a treatment of its own."""
    return f"""
horizon = 180
intervals = 60
minimize = "integral(u^2 + 3*sum(w^2))"

[initial]
S = {[0.999] * count}
E = {[0] * count}
I = {(0.001 / np.arange(1, count + 1)).tolist()}
H = {[0] * count}

[parameters]
beta = {np.linspace(0.6, 0.42, count).tolist()}
gamma = {np.linspace(0.35, 0.24, count).tolist()}

[controls]
u = [0, 0.5]
w = {[[0] * count, [0.2] * count]}

[flows]
infection = {{ from = "S", to = "E", rate = "(1 - u)*beta*S*I" }}
onset = {{ from = "E", to = "I", rate = "0.5*E" }}
recovery = {{ from = "I", rate = "(gamma + w)*I" }}
discharge = {{ from = "H", rate = "H/7" }}

[equations]
H = "0.02*gamma*I"

[constraints]
beds = "sum(H) <= {0.00075 * count}"
"""
