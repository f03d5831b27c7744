"""The solvers of one step's nonlinear equations, which all run under PETSc's SNES."""
