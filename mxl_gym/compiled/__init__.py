"""The numba layer: compilation and caching, SIMD packs, and small-matrix algebra on them."""
