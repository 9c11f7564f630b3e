"""The backward induction on a lattice. It is section 4.1 of the paper (Markovian quantization).

With N steps, the gains g, the profit f over a step, its discount D, and the switching costs c:

    v_i(N, x) = max over j of [ g_j(x) - c_ij(x) ]
    C_i(k, x) = E[ f_i + D v_i(k + 1, X_(k+1)) | X_k = x, in regime i ]
    v_i(k, x) = max over j of [ C_j(k, x) - c_ij(x) ]

for each point x of the lattice. On a step that is not one of the problem's `decisions`, v is C. The two
schemes differ only in how they take the expectation: see `transition.py` and `paper.py`.
"""

from typing import Protocol, TypeVar

# A date's values and its continuation values; or, when the steps are tasks, references to them.
V = TypeVar("V")
C = TypeVar("C")


class Steps(Protocol[V, C]):
    """What the induction is made of. `step.Block` does the arithmetic, and `runners.py` says where."""

    def at_horizon(self) -> V:
        """v(N)."""

    def continuation(self, k: int, later: V) -> C:
        """C(k), from v(k + 1)."""

    def switch(self, k: int, continuation: C) -> V:
        """v(k), from C(k)."""


def backward_induction(steps: Steps[V, C], dates: range, later: V | None) -> V:
    """Go back through the dates, from the values of the date after them, or from None if the first is N."""
    if later is None:
        later, dates = steps.at_horizon(), dates[1:]
    for k in dates:
        later = steps.switch(k, steps.continuation(k, later))
    return later
