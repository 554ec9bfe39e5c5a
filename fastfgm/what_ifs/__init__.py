"""Derivatives and what-ifs of a solved portfolio.

Each is first put to a `methods.responses.Probe`, which gives all the items from one reverse pass.
An item that this leaves in doubt, such as a risk that is most of the book, is then found by solving
the changed book again. Each of these imports only from those below it.

analysis                            what a `Distribution` holds of its portfolio
sensitivities, incremental, quotes  the three questions
differences, listing                derivatives from whole runs; all of them as one table
kinds                               the inputs of one name
steps                               how far each input is moved, and which way
rises                               finite changes, from a probe and then from whole runs
subject                             the portfolio, and the two ways of asking about it
"""
