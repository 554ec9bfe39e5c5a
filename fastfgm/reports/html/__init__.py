"""The report, as one self-contained page with no script.

page           its sections in order
capital        its first screen, and its tables that fold by segment
figures        its plots
markup         tables as HTML
style.css      its look on a desktop, on a phone and in print
"""
