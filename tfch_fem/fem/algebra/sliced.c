/* Products with a sparse matrix that is laid out as slices.py describes. */

#include <stdint.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(8 * LANES)));

typedef struct {
    int64_t rows;
    const int64_t *starts;     /* of each slice's groups */
    const int32_t *sources;    /* a group's first column, or else -1 - its row of `columns` */
    const int32_t *value_rows; /* a group's row of `values` */
    const int32_t *columns;
    const double *values;
} Matrix;

static inline lanes at(const double *x, int64_t first, int64_t count) {
    lanes values = {0};
    memcpy(&values, x + first, count * sizeof *x);
    return values;
}

static inline lanes slice_product(const Matrix *a, int64_t slice, const double *x) {
    lanes sum = {0}, entries, operands;
    for (int64_t k = a->starts[slice]; k < a->starts[slice + 1]; k++) {
        const int64_t source = a->sources[k];
        memcpy(&entries, a->values + (int64_t)LANES * a->value_rows[k], sizeof entries);
        if (source >= 0)
            memcpy(&operands, x + source, sizeof operands);
        else
            for (int i = 0; i < LANES; i++) operands[i] = x[a->columns[LANES * ~source + i]];
        sum += entries * operands;
    }
    return sum;
}

#define STORE_SLICE(length, expression)                                     \
    {                                                                       \
        const int64_t count = length;                                       \
        const lanes product = slice_product(&matrix, first / LANES, x);     \
        const lanes result = expression;                                    \
        memcpy(out + first, &result, count * sizeof *out);                  \
    }

/* The last slice stands apart, so that the others' length is known when compiling. */
#define FOR_EACH_SLICE(expression)                                          \
    {                                                                       \
        const Matrix matrix = *a;                                           \
        int64_t first = 0;                                                  \
        for (; first + LANES <= matrix.rows; first += LANES)                \
            STORE_SLICE(LANES, expression)                                  \
        if (first < matrix.rows) STORE_SLICE(matrix.rows - first, expression) \
    }

/* out = factor A x + offset. The offset may be NULL, or `out` itself. */
void multiply(const Matrix *a, const double *x, double factor, const double *offset, double *out) {
    if (offset)
        FOR_EACH_SLICE(factor * product + at(offset, first, count))
    else
        FOR_EACH_SLICE(factor * product)
}

/* out = x + factor weights (load - A x) */
void relax(const Matrix *a, const double *x, double factor, const double *weights,
           const double *load, double *restrict out) {
    FOR_EACH_SLICE(at(x, first, count) +
                   factor * at(weights, first, count) * (at(load, first, count) - product))
}
