"""One loss, as the immutable value that a user builds.

A risk checks its arguments once, and holds a family of one row, on which the methods compute. This
folder lies above the methods, since a compound risk's own cdf is an aggregation.
"""
