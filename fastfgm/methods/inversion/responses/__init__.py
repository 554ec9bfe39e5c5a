"""How one VaR or TVaR responds to a change, by inverting the difference of two transforms.

The sum's transform is linear in each risk's factors. So a risk's cotangents, put against the
factors of a *substitute*, give the exact transform of the sum with that one risk replaced. Each
substitute is measured from its own mean. A change is then a shift of the whole sum, which needs no
inversion, and a difference of two laws that has no mass and no mean. Each of these imports only
from those below it.

probe        the questions that can be put to a solved sum
margins      all that quotes need of one
pooled       the reverse pass of a sum whose small rows are pooled
substitutes  risks that stand in for a book's own, and their readings against cotangents
reader       the series that a difference is read from, and what its readings mean for the measure
"""
