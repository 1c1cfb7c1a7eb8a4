"""Three hierarchical Wiener processes, whose predictions the network weighs against its other estimates.

A unit's reading at age t is a + b L(t) + W(L(t)) + noise. The start a and the rate b are normal across units, W is a
Brownian motion, and the clock L is straight, a power of age, or an exponential. Without W, this is a path model with
random effects (Lu and Meeker 1993).
"""
