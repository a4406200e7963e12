"""Finds conditions under which a formula keeps its digits in floating point, by a running error bound.

Products, quotients and sums of terms of one sign add a few roundings to a relative error, which are counted here, once.
A difference d = a - b multiplies the errors of a and b by about b/d, which depends on the point. So each error is a
constant plus multiples of such *condition numbers*, and the program only has to test that each of those is small
enough. It also tests the signs that the bound assumes, and that no product can leave the range of floats.

Sample points choose among bounds that are all valid, so they affect the speed and never the result. The bound is of
the first order, as in N. J. Higham, Accuracy and Stability of Numerical Algorithms, section 3.3.
"""
