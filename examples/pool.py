"""An invented peer-to-peer pool of 120 bicycle owners. No figure is real.

At the year's end each member pays their conditional mean given the pool's total loss. Neighbours
share thieves, so each of the three districts has its own Markov chain.
"""

import numpy as np
from scipy import stats

import fastfgm as fgm

rng = np.random.default_rng(7)
members = {}
for number in range(120):
    value, chance = rng.choice([400, 900, 2500]), rng.uniform(0.03, 0.12)
    claim = fgm.Layer(fgm.Gamma.from_moments(mean=0.6 * value, variance=0.1 * value**2), 50, value)
    members[f"member {number}"] = fgm.Compound(stats.bernoulli(chance), claim)

pool = fgm.Portfolio(members, fgm.Blocks([fgm.Markov(40, alpha) for alpha in (0.8, 0.5, 0.2)]))
total = pool.aggregate(span=10, discretization="unbiased")

if __name__ == "__main__":
    years = {"a quiet year": 0.1, "a usual year": 0.5, "a bad year": 0.99}
    for label, level in years.items():
        loss = total.value_at_risk(level)
        bills = total.conditional_means(loss)
        print(f"{label}: a loss of {loss:,.0f}, bills from {bills.min():.2f} to {bills.max():.2f}")
    print(total.summary(0.99).nlargest(5, "allocated_tvar").round(2))
