"""The mathematics, on arrays alone.

Shape comments use one alphabet: N observations, J genes, L factors of which the first T are spatial, P = L padded to
whole vectors, U distinct locations, D dimensions, K neighbors, M inducing points, S sections, B batches.
"""
