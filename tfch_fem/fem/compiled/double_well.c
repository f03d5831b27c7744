/* The double well's terms on affine cells, LANES of them at a time.

   NODES and POINTS count a cell's nodes and quadrature points. `table` has, for each point, its
   weight and then the basis functions there. Fields are measured from the middle of the wells. */

#include <stdint.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(8 * LANES)));

static inline void gather(const int32_t *nodes, const double *field, double centre, lanes *out) {
    for (int j = 0; j < NODES; j++) {
        for (int i = 0; i < LANES; i++) out[j][i] = field[nodes[LANES * j + i]];
        out[j] -= centre;
    }
}

static inline void evaluate(const double *basis, const lanes *nodal, lanes *out) {
    *out = basis[0] * nodal[0];
    for (int j = 1; j < NODES; j++) *out += basis[j] * nodal[j];
}

/* Adds ((a + b)(a^2 + b^2)/4 - gap c, v) to `loads`. Without b and c, both are a. */
void add_loads(int batches, const int32_t *nodes, const double *volumes, const double *table,
               double centre, double gap, const double *a, const double *b, const double *c,
               double *loads) {
    for (int batch = 0; batch < batches; batch++, nodes += LANES * NODES, volumes += LANES) {
        lanes new[NODES], old[NODES], concave[NODES], sums[NODES] = {{0}}, volume, x, y, z;
        gather(nodes, a, centre, new);
        if (b) gather(nodes, b, centre, old), gather(nodes, c, centre, concave);
        for (int q = 0; q < POINTS; q++) {
            const double *basis = table + q * (NODES + 1) + 1;
            evaluate(basis, new, &x);
            if (b) {
                evaluate(basis, old, &y), evaluate(basis, concave, &z);
                x = 0.25 * (x + y) * (x * x + y * y) - gap * z;
            } else
                x *= x * x - gap;
            x *= basis[-1];
            for (int j = 0; j < NODES; j++) sums[j] += basis[j] * x;
        }
        memcpy(&volume, volumes, sizeof volume);
        for (int j = 0; j < NODES; j++) {
            sums[j] *= volume;
            for (int i = 0; i < LANES; i++) loads[nodes[LANES * j + i]] += sums[j][i];
        }
    }
}

/* The integral of (a^2 - gap)^2 over each batch. */
void integrate(int batches, const int32_t *nodes, const double *volumes, const double *table,
               double centre, double gap, const double *a, double *integrals) {
    for (int batch = 0; batch < batches; batch++, nodes += LANES * NODES, volumes += LANES) {
        lanes new[NODES], sum = {0}, x;
        gather(nodes, a, centre, new);
        for (int q = 0; q < POINTS; q++) {
            const double *basis = table + q * (NODES + 1) + 1;
            evaluate(basis, new, &x);
            x = x * x - gap;
            sum += basis[-1] * x * x;
        }
        integrals[batch] = 0;
        for (int i = 0; i < LANES; i++) integrals[batch] += volumes[i] * sum[i];
    }
}
