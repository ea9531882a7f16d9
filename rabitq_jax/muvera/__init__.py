"""MUVERA: sets of token vectors, their Chamfer similarity, and single-vector encodings of them."""
