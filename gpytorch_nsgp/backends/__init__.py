"""The pair formula on features, in two back ends behind one dispatch point.

A row of features is a point's Q coordinates, the upper triangle of Σ = A⁻¹ row by row, and the
weight w = σ|Σ|^¼. With M = (Σ + Σ′)/2 and h = t − t′,

    k = w w′ |M|^(−½) g(hᵀM⁻¹h).
"""
