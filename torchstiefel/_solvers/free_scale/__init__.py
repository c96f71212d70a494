"""The search for a free scale s > 0 together with W, as in a fit of sXW to Y.

With A = XᴴX and B = XᴴY, the problem is to

    minimise s²·tr(WᴴAW) − 2s·Re tr(WᴴB)   subject to   WᴴW = I.

At a fixed s, the best W solves the usual problem for the matrices (A, B/s). What remains is a
function of one variable, called the profile, whose derivative is 2s·tr(Λ) for the multiplier Λ of
that problem. Evaluating the profile takes a whole solve, which is called a probe. The profile can
have several local minima, so the search combines descent in s with bounds that rule out ranges of
s. docs/alignment.md describes the method for users.

- profile.py evaluates the profile and its derivatives, and has the start and the bounds.
- steps.py chooses the next scale from the probes so far.
- search.py runs the solves, keeps the best one and verifies it.
"""
