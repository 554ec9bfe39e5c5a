"""The net and the ceded side of a stop loss, each of which is a rising function g of the total S.

terms        g for each side
law          its distribution, and its members
shares       each risk's part in it, E[X_k g(S) / S; S > x]
integrals    areas under the total's curves, for its premiums and its variance
"""
