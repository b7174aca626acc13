"""Algorithms 1 to 3 of "Fair Center Clustering in Sliding Windows", line by line, and Corollary 2.

Slow on purpose, and it shares no code with the sketch. A point is its arrival time, so the least
point has the least TTL. The paper's quotas are positive; here a colour whose quota is 0 keeps one
representative, or its points would go uncovered.
"""

import math


class Guess:
    """The sets of one γ. RV and R are the unions of repV and repsC, which outlive their keys."""

    def __init__(self, gamma):
        self.gamma = gamma
        self.AV, self.repV = set(), {}
        self.A, self.repsC = set(), {}

    @property
    def RV(self):
        return set().union(*self.repV.values())

    @property
    def R(self):
        return set().union(*self.repsC.values())

    def remove_before(self, t):
        """From A, RV and R."""
        self.A = {a for a in self.A if a >= t}
        for reps in (self.repV, self.repsC):
            for attractor in list(reps):
                reps[attractor] = {q for q in reps[attractor] if q >= t}
                if not reps[attractor]:
                    del reps[attractor]


class Paper:
    """`d(p, q)` is the distance, `colour[p]` a colour and `quotas[i]` its k_i."""

    def __init__(self, d, colour, quotas, n, delta, beta, dmin, dmax):
        self.d, self.colour, self.quotas, self.n, self.delta = d, colour, quotas, n, delta
        self.k = sum(quotas.values())
        low, high = math.floor(math.log(dmin, 1 + beta)), math.ceil(math.log(dmax, 1 + beta))
        self.guesses = [Guess((1 + beta) ** i) for i in range(low, high + 1)]

    def update(self, p):
        """Algorithm 1."""
        x = p - self.n
        for g in self.guesses:
            g.AV.discard(x)
            g.remove_before(x + 1)
            EV = [v for v in sorted(g.AV) if self.d(p, v) <= 2 * g.gamma]
            E = [a for a in sorted(g.A) if self.d(p, a) <= self.delta * g.gamma / 2]
            if not EV:
                g.AV.add(p)
                g.repV[p] = {p}
                self.cleanup(g)
            else:
                self.represent_v(g, EV[0], p)
            self.assign_c(g, E, p)

    def represent_v(self, g, psi, p):
        g.repV[psi] = {p}

    def assign_c(self, g, E, p):
        if not E:
            g.A.add(p)
            g.repsC[p] = {p}
        else:
            # E predates Cleanup, which may since have emptied a set in it.
            phi = min(E, key=lambda a: len(self.like(p, g.repsC.get(a, ()))))
            self.add_newest(g.repsC.setdefault(phi, set()), p)

    def like(self, p, points):
        return [q for q in points if self.colour[q] == self.colour[p]]

    def add_newest(self, reps, p):
        reps.add(p)
        if len(self.like(p, reps)) > max(self.quotas.get(self.colour[p], 0), 1):
            reps.remove(min(self.like(p, reps)))

    def cleanup(self, g):
        """Algorithm 2."""
        if len(g.AV) == self.k + 2:
            g.AV.remove(min(g.AV))
        if len(g.AV) == self.k + 1:
            g.remove_before(min(g.AV))

    def query(self, algorithm):
        """Algorithm 3: the guess that it settles on, and `algorithm`'s centers."""
        for g in self.guesses:
            if len(g.AV) > self.k:
                continue
            C = []
            for q in sorted(g.RV):
                if not C or min(self.d(q, c) for c in C) > 2 * g.gamma:
                    C.append(q)
                if len(C) > self.k:
                    break
            if len(C) <= self.k:
                return g, algorithm(set().union(*self.cells(g).values()))
        raise ValueError("dmax is under a distance of the stream")

    def cells(self, g):
        """The representatives that a query solves, by attractor."""
        return g.repsC


class CompactPaper(Paper):
    """Corollary 2: no coreset points, and repV(v) is the newest maximal independent set."""

    def represent_v(self, g, psi, p):
        self.add_newest(g.repV[psi], p)

    def assign_c(self, g, E, p):
        """There are no c-attractors."""

    def cells(self, g):
        return g.repV
