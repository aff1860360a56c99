"""One model file for the tests of the command and the figures, so that they share its compiled kernels.

x is the cusp normal form: at a = 0 and b = 1 its wells are -1 and 1, and it folds at a = +-FOLD. (u, v) is the Hopf
normal form: it spirals to zero if c < 0, and otherwise to a circle of radius sqrt(c) and period pi.
"""

FOLD = 2 / 27**0.5

TEXT = """
name = "toy"
[parameters]
a = 0
b = 1
c = -1
[equations]
x = "a + b*x - x^3"
u = "c*u - 2*v - u*(u^2 + v^2)"
v = "2*u + c*v - v*(u^2 + v^2)"
[box]
x = [-2, 2]
u = [-2, 2]
v = [-2, 2]
"""
