"""The sum of any risks, by inverting its Laplace transform with a Fourier series.

A query is answered in a loop of four steps, which `solve` holds.

1. Plan.      `planner` chooses a `plan`: the rules for the risks, a contour, and a number of terms.
2. Evaluate.  `evaluate` computes the sum's transform there, and gives an `expansion`.
3. Read.      One of the `queries` reads its values from that, and `estimate` gives their errors.
4. Refine.    If they are too large, `refine` gives a better plan or says why there is none.

`law` is the way in. Each of these imports only from those on the lines below it.

    law, sweep, standalone   one sum; one book under many copulas; many compound risks' own TVaRs
    responses/               derivatives and what-ifs, from the reverse pass
    queries/                 values, quantiles, shares, and a price's shares
    solve                    the loop, with its `cache` of expansions and its `trace`
    planner, refine          the first plan and the next, with `contours` and `lengths`
    evaluate, estimate       from a plan to an expansion, and from that to values with errors
    expansion, spectrum      an evaluated plan, and the transform along its contour
    problem, pilot           the sum, and what is found out about it before any series
    small_choice, pool/      the rows that are taken by their moments, and their sum in each state
    state_integral/          the transform as an integral over a common state
    plan, cumulants          the choices, and the Chernoff bounds that they rest on
    transform                the contraction of the risks' transforms, and its reverse pass
    errors/                  the record of errors by kind, and the models of ripples and grain
    rows/                    each kind of row, as its transform in each hidden state
    atoms/                   the likeliest outcomes, enumerated
    memory                   the shares of the memory limit
"""
