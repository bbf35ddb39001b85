"""Mode products, scatters, eigenvectors, the spatial median and batches."""
