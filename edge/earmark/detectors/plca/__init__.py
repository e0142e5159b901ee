"""PLCA with LDS tracking (Benetos, Lafay, Lagrange and Plumbley, 2017). Equations are theirs."""
