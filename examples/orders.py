"""Plot a history's VaR and TVaR against the order of its Bernstein copula.

python examples/orders.py LOSSES.csv orders.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import fastfgm as fgm

LEVEL = 0.99
SPAN = 0.05  # for the Danish losses, which are in millions of kroner
ORDERS = 2 ** np.arange(1, 9)

history, picture = sys.argv[1:]
totals = [
    fgm.Portfolio.from_losses(history, "bernstein", order=order).aggregate(span=SPAN)
    for order in ORDERS
]
figure = Figure((6, 3.6), layout="constrained")
ax = figure.subplots()
ax.plot(ORDERS, [total.tvar(LEVEL) for total in totals], marker="o", label="TVaR")
ax.plot(ORDERS, [total.value_at_risk(LEVEL) for total in totals], marker="o", label="VaR")
ax.set_xscale("log", base=2)
ax.set_xticks(ORDERS, ["2 (FGM)", *map(str, ORDERS[1:])])
ax.set(xlabel="order", ylabel=f"capital at {LEVEL}", ylim=(0, None))
ax.grid(alpha=0.3)
ax.legend()
figure.savefig(picture, dpi=110)
