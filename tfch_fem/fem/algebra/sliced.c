/* Products with a sparse matrix whose rows are stored in slices of LANES, entry by entry. */

#include <stdint.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(8 * LANES)));

typedef struct {
    int64_t rows;
    const int64_t *starts; /* of each slice's groups of LANES entries */
    const int32_t *runs;   /* a group's first column if the others follow it, or else -1 */
    const int32_t *columns;
    const double *values;
} Matrix;

static inline void slice_product(const Matrix *a, int64_t slice, const double *x, double *sums) {
    lanes sum = {0}, entries, operands;
    for (int64_t k = a->starts[slice]; k < a->starts[slice + 1]; k++) {
        memcpy(&entries, a->values + LANES * k, sizeof entries);
        if (a->runs[k] >= 0)
            memcpy(&operands, x + a->runs[k], sizeof operands);
        else
            for (int i = 0; i < LANES; i++) operands[i] = x[a->columns[LANES * k + i]];
        sum += entries * operands;
    }
    memcpy(sums, &sum, sizeof sum);
}

#define FOR_EACH_ROW(statement)                                                  \
    for (int64_t first = 0; first < a->rows; first += LANES) {                   \
        double sums[LANES];                                                      \
        slice_product(a, first / LANES, x, sums);                                \
        if (first + LANES <= a->rows)                                            \
            for (int64_t i = 0, row = first; i < LANES; i++, row++) statement;   \
        else                                                                     \
            for (int64_t i = 0, row = first; row < a->rows; i++, row++) statement; \
    }

/* out = factor A x + offset. The offset may be NULL, or `out` itself. */
void multiply(const Matrix *a, const double *x, double factor, const double *offset, double *out) {
    if (offset)
        FOR_EACH_ROW(out[row] = factor * sums[i] + offset[row])
    else
        FOR_EACH_ROW(out[row] = factor * sums[i])
}

/* out = x + factor weights (load - A x) */
void relax(const Matrix *a, const double *x, double factor, const double *weights,
           const double *load, double *restrict out) {
    FOR_EACH_ROW(out[row] = x[row] + factor * weights[row] * (load[row] - sums[i]))
}
