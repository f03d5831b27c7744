"""Time and memory as the mesh grows, and on two ranks."""

from harness import CUBE, heading, row, steps, timed_run

heading(
    "Scaling",
    "mesh",
    "s a step",
    "µs an unknown",
    "peak memory",
    "kB an unknown",
    "2 ranks against 1",
)
timed_run(steps(3), *CUBE, "domain.cells=4", "model.epsilon=0.3")  # fills the cache
libraries = timed_run(steps(3), "domain.cells=8", "model.epsilon=0.2").peak_bytes
for dimension, sizes, parallel in [(2, (128, 512, 1024), 512), (3, (24, 64), 64)]:
    for cells in sizes:
        settings = steps(6), f"domain.cells={cells}", *(CUBE if dimension == 3 else ())
        one, unknowns = timed_run(*settings), 2 * (cells + 1) ** dimension
        two = timed_run(*settings, ranks=2) if cells == parallel else None
        row(
            f"{cells}{'²³'[dimension - 2]}",
            f"{one.per_step:.3f}",
            f"{1e6 * one.per_step / unknowns:.2f}",
            f"{one.peak_bytes / 1e9:.2f} GB",
            f"{(one.peak_bytes - libraries) / unknowns / 1e3:.2f}",
            f"{one.per_step / two.per_step:.2f}×" if two else "",
        )
print(f"\nMemory an unknown leaves out the {libraries / 1e9:.2f} GB that an 8² run takes.")
