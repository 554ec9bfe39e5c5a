"""Risks as the methods compute on them: n of one kind, side by side. No grid comes into it.

`base.Family` is the interface, and every other file holds one kind or a piece that they share.
Nothing here checks its input. The classes of `fastfgm.risks` do, and each holds a family of one.
"""
