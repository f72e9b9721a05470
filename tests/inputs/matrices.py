"""Multiplies matrices of whole numbers, which floating point does exactly in any order, and prints as it goes."""

import numpy as np

factor = np.arange(300.0 * 300).reshape(300, 300) % 13
product = factor
for step in range(60):
    product = (product @ factor + step) % 1009
    print(step, int(product.sum()), flush=True)
