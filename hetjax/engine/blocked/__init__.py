"""Block elimination for V = R + Z G Z', where Z is made of grouping factors.

`planning` finds the structure on the host, `crossproducts` reduces rows to sums by group, and
`eliminate` turns those and G into log det V and W'V^-1 W. Nothing inverts G, so values
and derivatives of every order are sound where G is singular.
"""
