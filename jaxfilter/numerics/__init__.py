"""Arrays in, arrays out: linear algebra, roots, quadrature, noise, log weights and resampling."""
