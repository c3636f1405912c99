"""Draw the figures of all four papers: python experiments/papers"""

import h1n1_vaccination
import imperfect_vaccine
import pandemic_mitigation
import swine_quarantine

for paper in (h1n1_vaccination, pandemic_mitigation, swine_quarantine, imperfect_vaccine):
    paper.main()
