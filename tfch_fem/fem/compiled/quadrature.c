/* Integrates any formulas against the basis functions, and fluxes against their gradients, on LANES
   cells or facets at a time.

   loops.py defines these for each set of formulas:
     NODES, CORNERS, POINTS  a cell's numbers of field nodes, coordinate nodes and quadrature points
     FIELDS, AXES            the numbers of input fields and of coordinates (0 if none is used)
     CELLWISE                the number of inputs that are constant on each cell
     OUTPUTS, SUMS           the number of formulas, and whether only their integrals are wanted
     SIZES                   1 if a cell's Jacobian is constant, and POINTS if not
     RANK, DIMENSION         a cell's dimension and the space's, or 0 if no gradient is used
     IS_SLOPED, HAS_FLUX     flags: each field's gradient is read; each formula has a flux beside it
     UNIFORM, VARYING        statements that need `numbers` alone, and those from `in` to `out`

   The fields' gradients come last in `in`, and the fluxes last in `out`. */

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t masks __attribute__((vector_size(8 * LANES)));

#define ALL(number) ((lanes){0} + (double)(number))
#define TRUTH(comparison) ((lanes)((masks)(comparison) & (masks)ALL(1)))

static inline lanes choose(lanes condition, lanes a, lanes b) {
    const masks holds = (masks)(condition != 0);
    return (lanes)((holds & (masks)a) | (~holds & (masks)b));
}

/* Applies a scalar function to each lane. It is written as a loop so that the compiler calls the
   C library's vector functions. */
#define EACH(call, first, second)                                                 \
    ({                                                                            \
        double a[LANES], b[LANES], values[LANES];                                 \
        lanes operands[2] = {first, second}, result;                              \
        memcpy(a, operands, sizeof a), memcpy(b, operands + 1, sizeof b);         \
        _Pragma("omp simd") for (int i = 0; i < LANES; i++) values[i] = call;     \
        memcpy(&result, values, sizeof result);                                   \
        result;                                                                   \
    })

typedef struct {
    int64_t batches;
    const int32_t *nodes, *corners;
    const int32_t *materials; /* each cell's index into the inputs that are constant on it */
    const int32_t *kinds; /* each batch's table: its facets all have one local facet number */
    const double *sizes;  /* the Jacobian determinants */
    const double *tables; /* for each point, its weight and the values of both bases */
    const double *slopes; /* for each point and reference axis, the basis functions' derivatives */
    const double *inverses; /* the inverse Jacobians, by reference axis and then by axis */
} Cells;

#define VALUES (FIELDS + AXES + CELLWISE)
static const int is_sloped[] = {IS_SLOPED}, has_flux[] = {HAS_FLUX};

static inline void gather(const int32_t *nodes, int count, const double *field, int stride,
                          lanes *out) {
    for (int j = 0; j < count; j++)
        for (int i = 0; i < LANES; i++) out[j][i] = field[(int64_t)stride * nodes[LANES * j + i]];
}

/* Subtracts the first node's value from the others, so that a constant is interpolated exactly. */
static inline void from_first(int count, lanes *nodal) {
    for (int j = 1; j < count; j++) nodal[j] -= nodal[0];
}

static inline lanes evaluate(const double *basis, int count, const lanes *nodal) {
    lanes value = nodal[0];
    for (int j = 1; j < count; j++) value += basis[j] * nodal[j];
    return value;
}

static inline void differentiate(const double *slopes, const lanes *inverse, const lanes *nodal,
                                 lanes *gradient) {
    for (int a = 0; a < DIMENSION; a++) gradient[a] = ALL(0);
    for (int r = 0; r < RANK; r++) {
        lanes slope = ALL(0);
        for (int j = 1; j < NODES; j++) slope += slopes[r * NODES + j] * nodal[j];
        for (int a = 0; a < DIMENSION; a++) gradient[a] += inverse[r * DIMENSION + a] * slope;
    }
}

/* Adds to `sums` the product of a flux with each basis function's gradient, times `size`. */
static inline void add_flux(const double *slopes, const lanes *inverse, const lanes *flux,
                            lanes size, lanes *sums) {
    for (int r = 0; r < RANK; r++) {
        lanes along = ALL(0);
        for (int a = 0; a < DIMENSION; a++) along += inverse[r * DIMENSION + a] * flux[a];
        along *= size;
        for (int j = 0; j < NODES; j++) sums[j] += slopes[r * NODES + j] * along;
    }
}

/* Adds to `outputs`: a load for each node, or with SUMS an integral for each batch. */
void integrate(const Cells *cells, const double *const *inputs, const double *numbers,
               double *const *outputs) {
    UNIFORM
    for (int64_t batch = 0; batch < cells->batches; batch++) {
        const int32_t *nodes = cells->nodes + batch * LANES * NODES;
        const double *table = cells->tables + cells->kinds[batch] * POINTS * (1 + NODES + CORNERS);
        const double *sizes = cells->sizes + batch * LANES * SIZES;
        lanes fields[FIELDS + 1][NODES], corners[AXES + 1][CORNERS];
        lanes sums[OUTPUTS][SUMS ? 1 : NODES] = {{{0}}}, size;
        for (int k = 0; k < FIELDS; k++) {
            gather(nodes, NODES, inputs[k], 1, fields[k]);
            from_first(NODES, fields[k]);
        }
        for (int k = 0; k < AXES; k++) {
            gather(cells->corners + batch * LANES * CORNERS, CORNERS, inputs[FIELDS] + k, AXES,
                   corners[k]);
            from_first(CORNERS, corners[k]);
        }
        lanes cellwise[CELLWISE + 1];
        for (int k = 0; k < CELLWISE; k++)
            gather(cells->materials + batch * LANES, 1, inputs[FIELDS + (AXES > 0) + k], 1,
                   cellwise + k);
        for (int q = 0; q < POINTS; q++, table += 1 + NODES + CORNERS) {
            lanes in[VALUES + FIELDS * DIMENSION + 1], out[OUTPUTS * (1 + DIMENSION)];
            lanes inverse[RANK * DIMENSION + 1];
            const int64_t row = cells->kinds[batch] * POINTS + q;
            const int64_t jacobian = batch * SIZES + (SIZES > 1 ? q : 0);
            const double *slopes = cells->slopes + row * RANK * NODES;
            for (int k = 0; k < RANK * DIMENSION; k++)
                memcpy(inverse + k, cells->inverses + (jacobian * RANK * DIMENSION + k) * LANES,
                       sizeof(lanes));
            for (int k = 0; k < FIELDS; k++)
                if (is_sloped[k])
                    differentiate(slopes, inverse, fields[k], in + VALUES + k * DIMENSION);
            for (int k = 0; k < FIELDS; k++) in[k] = evaluate(table + 1, NODES, fields[k]);
            for (int k = 0; k < AXES; k++)
                in[FIELDS + k] = evaluate(table + 1 + NODES, CORNERS, corners[k]);
            for (int k = 0; k < CELLWISE; k++) in[FIELDS + AXES + k] = cellwise[k];
            VARYING
            memcpy(&size, sizes + (SIZES > 1 ? q * LANES : 0), sizeof size);
            size *= table[0];
            for (int k = 0; k < OUTPUTS; k++) {
                const lanes weighted = size * out[k];
                if (SUMS)
                    sums[k][0] += weighted;
                else
                    for (int j = 0; j < NODES; j++) sums[k][j] += table[1 + j] * weighted;
                if (has_flux[k])
                    add_flux(slopes, inverse, out + OUTPUTS + k * DIMENSION, size, sums[k]);
            }
        }
        for (int k = 0; k < OUTPUTS; k++) {
            double *restrict output = outputs[k];
            for (int j = 0; j < (SUMS ? 1 : NODES); j++)
                for (int i = 0; i < LANES; i++)
                    output[SUMS ? batch : nodes[LANES * j + i]] += sums[k][j][i];
        }
    }
}
