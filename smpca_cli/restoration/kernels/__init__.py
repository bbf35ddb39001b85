"""The compiled inner loops. Importing any of them imports numba, so everything else does that late."""
